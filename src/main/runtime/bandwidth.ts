import type { Options } from '../../shared/options/options.ts';
import { isIpv6, isPrivateIp } from '../../shared/policy/address.ts';
import type { Live } from '../../shared/util/signal.ts';
import { Signal } from '../../shared/util/signal.ts';
import type { Clock, Timer } from './clock.ts';
import type { NetworkParams } from './params.ts';
import { TokenBucket } from './token-bucket.ts';

type Settings = Pick<
  Options,
  | 'BandwidthRate'
  | 'BandwidthBurst'
  | 'RelayBandwidthRate'
  | 'RelayBandwidthBurst'
  | 'PerConnBWRate'
  | 'PerConnBWBurst'
  | 'CountPrivateBandwidth'
>;

type Side = 'read' | 'write';

const UNLIMITED = 2 ** 40;
const WAKE_INTERVAL_MS = 10;
/** What a connection is expected to move once woken. Waking all at once would run the bucket deep into debt. */
const TURN_BYTES = 16_384;

/** One direction of the node's traffic: its buckets, its totals and the connections that wait for tokens. */
class Direction {
  readonly all: TokenBucket;
  readonly relayed: TokenBucket;
  bytes = 0;
  ipv6Bytes = 0;
  /** How often the node's own limit has been reached. */
  exhaustions = 0;
  readonly #waiting = new Map<Allowance, { wake: () => void; turnBytes: number }>();
  readonly #clock: Clock;
  readonly #onExhausted: () => void;
  #timer: Timer | undefined;

  constructor(clock: Clock, onExhausted: () => void) {
    this.all = new TokenBucket(UNLIMITED, UNLIMITED, clock.monotonicMs());
    this.relayed = new TokenBucket(UNLIMITED, UNLIMITED, clock.monotonicMs());
    this.#clock = clock;
    this.#onExhausted = onExhausted;
  }

  available(nowMs: number): number {
    return Math.min(this.all.available(nowMs), this.relayed.available(nowMs));
  }

  wait(allowance: Allowance, wake: () => void, turnBytes: number): void {
    if (this.#waiting.size === 0 && this.available(this.#clock.monotonicMs()) < TURN_BYTES) {
      this.exhaustions++;
      this.#onExhausted();
    }
    this.#waiting.set(allowance, { wake, turnBytes });
    this.#timer ??= this.#clock.every(WAKE_INTERVAL_MS, () => this.#wakeSome());
  }

  forget(allowance: Allowance): void {
    this.#waiting.delete(allowance);
    if (this.#waiting.size > 0) return;
    this.#timer?.cancel();
    this.#timer = undefined;
  }

  #wakeSome(): void {
    const nowMs = this.#clock.monotonicMs();
    let promised = 0;
    for (const [allowance, { wake, turnBytes }] of [...this.#waiting]) {
      if (allowance.available(nowMs) <= 0 || (turnBytes > 0 && allowance.availableToAll(nowMs) <= promised)) continue;
      promised += turnBytes;
      this.forget(allowance);
      wake();
    }
  }
}

/** What one connection may move in one direction. */
export class Allowance {
  /** Whether RelayBandwidthRate applies as well as BandwidthRate. */
  isRelayed = false;
  own: TokenBucket | undefined;
  readonly #direction: Direction | undefined;
  readonly #isIpv6: boolean;

  /** Without a direction, the connection is neither limited nor counted. */
  constructor(direction: Direction | undefined, isIpv6: boolean) {
    this.#direction = direction;
    this.#isIpv6 = isIpv6;
  }

  available(nowMs: number): number {
    const shared = this.availableToAll(nowMs);
    return this.own ? Math.min(shared, this.own.available(nowMs)) : shared;
  }

  availableToAll(nowMs: number): number {
    if (!this.#direction) return UNLIMITED;
    return this.isRelayed ? this.#direction.available(nowMs) : this.#direction.all.available(nowMs);
  }

  /** Takes tokens for bytes that have moved. Returns false if the connection must now wait. */
  spend(nowMs: number, bytes: number): boolean {
    const direction = this.#direction;
    if (!direction) return true;
    direction.bytes += bytes;
    if (this.#isIpv6) direction.ipv6Bytes += bytes;
    direction.all.spend(nowMs, bytes);
    if (this.isRelayed) direction.relayed.spend(nowMs, bytes);
    this.own?.spend(nowMs, bytes);
    return this.available(nowMs) > 0;
  }

  /** Calls `wake` once, when it is this connection's turn. */
  wait(wake: () => void, turnBytes = TURN_BYTES): void {
    this.#direction?.wait(this, wake, turnBytes);
  }

  cancelWait(): void {
    this.#direction?.forget(this);
  }
}

export type Meter = Readonly<Record<Side, Allowance>>;

/** BandwidthRate and its relatives, and the traffic totals. TLS records count in full; TCP's headers and TLS's handshake do not. */
export class Bandwidth {
  readonly exhausted = new Signal<Side>();
  readonly read: Direction;
  readonly write: Direction;
  readonly #clock: Clock;
  readonly #options: Live<Settings>;
  readonly #params: NetworkParams;

  constructor(deps: { clock: Clock; options: Live<Settings>; params: NetworkParams }) {
    this.#clock = deps.clock;
    this.#options = deps.options;
    this.#params = deps.params;
    this.read = new Direction(deps.clock, () => this.exhausted.emit('read'));
    this.write = new Direction(deps.clock, () => this.exhausted.emit('write'));
    this.#configure();
    deps.options.changed.on(() => this.#configure());
  }

  /** For a connection to or from `address`; a Unix socket has none. */
  meter(address: string | undefined, isRelayed: boolean): Meter {
    const counts = address !== undefined && (this.#options.current.CountPrivateBandwidth || !isPrivateIp(address));
    const allowance = (direction: Direction): Allowance =>
      Object.assign(new Allowance(counts ? direction : undefined, counts && isIpv6(address)), { isRelayed });
    return { read: allowance(this.read), write: allowance(this.write) };
  }

  /** Sets or lifts PerConnBWRate, which applies to links from clients and unknown relays. */
  limitConnection(meter: Meter, applies: boolean): void {
    const { PerConnBWRate, PerConnBWBurst, BandwidthRate, BandwidthBurst } = this.#options.current;
    const rate = PerConnBWRate || this.#params.get('perconnbwrate', BandwidthRate, 1);
    const burst = PerConnBWBurst || this.#params.get('perconnbwburst', BandwidthBurst, 1);
    for (const allowance of [meter.read, meter.write]) {
      if (!applies || (rate >= BandwidthRate && burst >= BandwidthBurst)) allowance.own = undefined;
      else if (allowance.own) allowance.own.configure(rate, burst);
      else allowance.own = new TokenBucket(rate, burst, this.#clock.monotonicMs());
    }
  }

  #configure(): void {
    const { BandwidthRate, BandwidthBurst, RelayBandwidthRate, RelayBandwidthBurst } = this.#options.current;
    for (const { all, relayed } of [this.read, this.write]) {
      all.configure(BandwidthRate, BandwidthBurst);
      relayed.configure(
        RelayBandwidthRate || RelayBandwidthBurst || UNLIMITED,
        RelayBandwidthBurst || RelayBandwidthRate || UNLIMITED,
      );
    }
  }
}
