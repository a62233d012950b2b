import type { Options } from '../../shared/options/options.ts';
import { isIpv6, isPrivateIp } from '../../shared/policy/address.ts';
import type { Live } from '../../shared/util/signal.ts';
import { Signal } from '../../shared/util/signal.ts';
import { Allowance } from './allowance.ts';
import type { Clock } from './clock.ts';
import { Direction, UNLIMITED } from './direction.ts';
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

export type Meter = Readonly<Record<Side, Allowance>>;

/** BandwidthRate and its relatives, and the traffic totals. TLS counts in full, and TCP's headers do not. */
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

  /**
   * For a connection to or from `address`; a Unix socket has none. A link has no `owner`. Sockets with the same owner,
   * such as one circuit's streams, take their turns as one.
   */
  meter(address: string | undefined, isRelayed: boolean, owner?: object): Meter {
    const counts = address !== undefined && (this.#options.current.CountPrivateBandwidth || !isPrivateIp(address));
    const allowance = (direction: Direction): Allowance =>
      new Allowance(counts ? direction.user(isRelayed, owner) : undefined, counts && isIpv6(address));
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
