import type { Random } from '../../../shared/util/random.ts';
import type { Live } from '../../../shared/util/signal.ts';
import { MINUTE_MS } from '../../../shared/util/time.ts';
import type { Clock } from '../../runtime/clock.ts';
import type { Memory } from '../../runtime/memory.ts';
import type { NetworkParams } from '../../runtime/params.ts';
import { TokenBucket } from '../../runtime/token-bucket.ts';
import { type AddressRecord, AddressTable } from './address-table.ts';
import { Defence, type DosOptions, type DosSettings, dosSettings } from './dos-settings.ts';

interface DosDefencesDeps {
  readonly clock: Clock;
  readonly memory: Memory;
  readonly params: NetworkParams;
  readonly random: Random;
  readonly options: Live<DosOptions>;
}

export interface StreamLimiter {
  /** For each BEGIN and RESOLVE: go on, refuse that stream, or close the circuit. */
  admit(): 'accept' | 'refuse' | 'close';
}

/** Limits on what one address, or one circuit, may open. */
export class DosDefences {
  /** Keyed by the `type` labels of tor's DoS metric. */
  readonly counts = {
    circuit_rejected: 0,
    marked_address: 0,
    marked_address_maxq: 0,
    conn_rejected: 0,
    concurrent_conn_rejected: 0,
    single_hop_refused: 0,
    stream_rejected: 0,
  };
  readonly #deps: DosDefencesDeps;
  readonly #table: AddressTable;
  readonly #stops: (() => void)[];
  #settings: DosSettings;

  constructor(deps: DosDefencesDeps) {
    const { clock, memory, options, params } = deps;
    this.#deps = deps;
    this.#table = new AddressTable(memory.accounts.addresses);
    this.#settings = dosSettings(options.current, params);
    const configure = (): void => {
      this.#settings = dosSettings(options.current, params);
    };
    const sweep = clock.every(MINUTE_MS, () => this.#sweep());
    this.#stops = [
      () => sweep.cancel(),
      options.changed.on(configure),
      params.changed.on(configure),
      memory.addCache('addresses', (targetBytes) => this.#table.trim(targetBytes, clock.monotonicMs())),
    ];
  }

  get settings(): DosSettings {
    return this.#settings;
  }

  /** For each accepted connection, before TLS. Undefined means close it; otherwise call the result when it closes. */
  admitConnection(ip: string): (() => void) | undefined {
    const { connections, circuits } = this.#settings;
    if (!connections.enabled && !circuits.enabled) return () => {};
    const { clock } = this.#deps;
    const record = this.#table.get(ip) ?? this.#newRecord();
    if (connections.enabled && this.#isOverConnectionLimit(record) && connections.defence === Defence.REFUSE) {
      return undefined;
    }
    this.#table.open(ip, record);
    let isOpen = true;
    return () => {
      if (isOpen) this.#table.close(ip, clock.monotonicMs());
      isOpen = false;
    };
  }

  /** For each create cell from a client's link. False means DESTROY with reason RESOURCELIMIT. */
  admitCreate(ip: string): boolean {
    const { circuits } = this.#settings;
    const record = circuits.enabled ? this.#table.get(ip) : undefined;
    if (!record) return true;
    const nowMs = this.#deps.clock.monotonicMs();
    if (!take(record.creates, circuits, nowMs) && record.connections >= circuits.minConnections) {
      if (nowMs >= record.createsRefusedUntilMs) this.counts.marked_address++;
      record.createsRefusedUntilMs = this.#endOfMark(circuits.markMs);
    }
    if (nowMs >= record.createsRefusedUntilMs) return true;
    this.counts.circuit_rejected++;
    return circuits.defence !== Defence.REFUSE;
  }

  /** A client's circuit was closed for overflowing its outbound queue. */
  noteQueueOverflow(ip: string): void {
    const { enabled, maxOverflows, markMs } = this.#settings.circuits;
    const record = enabled && maxOverflows > 0 ? this.#table.get(ip) : undefined;
    if (!record || this.#deps.clock.monotonicMs() < record.createsRefusedUntilMs) return;
    if (++record.overflows < maxOverflows) return;
    record.overflows = 0;
    record.createsRefusedUntilMs = this.#endOfMark(markMs);
    this.counts.marked_address_maxq++;
  }

  /** One for each circuit. */
  newStreamLimiter(): StreamLimiter {
    let bucket: TokenBucket | undefined;
    return {
      admit: () => {
        const { streams } = this.#settings;
        if (!streams.enabled) return 'accept';
        const nowMs = this.#deps.clock.monotonicMs();
        bucket ??= new TokenBucket(streams.rate, streams.burst, nowMs);
        if (take(bucket, streams, nowMs)) return 'accept';
        this.counts.stream_rejected++;
        if (streams.defence === Defence.CLOSE_CIRCUIT) return 'close';
        return streams.defence === Defence.REFUSE ? 'refuse' : 'accept';
      },
    };
  }

  /** For an ESTABLISH_RENDEZVOUS from a client's link. False means drop it in silence. */
  admitSingleHopRendezvous(): boolean {
    if (!this.#settings.refuseSingleHopRendezvous) return true;
    this.counts.single_hop_refused++;
    return false;
  }

  close(): void {
    for (const stop of this.#stops) stop();
    this.#table.clear();
  }

  #isOverConnectionLimit(record: AddressRecord): boolean {
    const { connections } = this.#settings;
    const nowMs = this.#deps.clock.monotonicMs();
    if (nowMs >= record.connectsRefusedUntilMs) {
      if (record.connections >= connections.maxConcurrent) {
        this.counts.concurrent_conn_rejected++;
        return true;
      }
      if (take(record.connects, connections, nowMs)) return false;
      record.connectsRefusedUntilMs = this.#endOfMark(connections.markMs);
    }
    this.counts.conn_rejected++;
    return true;
  }

  /** Up to half as long again, so that the marked cannot time their return. */
  #endOfMark(markMs: number): number {
    const { clock, random } = this.#deps;
    return clock.monotonicMs() + markMs * (1 + random() / 2);
  }

  #newRecord(): AddressRecord {
    const { connections, circuits } = this.#settings;
    const nowMs = this.#deps.clock.monotonicMs();
    return {
      connections: 0,
      overflows: 0,
      connects: new TokenBucket(connections.rate, connections.burst, nowMs),
      creates: new TokenBucket(circuits.rate, circuits.burst, nowMs),
      connectsRefusedUntilMs: Number.NEGATIVE_INFINITY,
      createsRefusedUntilMs: Number.NEGATIVE_INFINITY,
    };
  }

  /** Clients' addresses are kept no longer than it takes their buckets to refill. */
  #sweep(): void {
    const { connections, circuits } = this.#settings;
    const nowMs = this.#deps.clock.monotonicMs();
    const isFull = (bucket: TokenBucket, { rate, burst }: Limit): boolean => {
      bucket.configure(rate, burst);
      return bucket.available(nowMs) >= burst;
    };
    this.#table.sweep(nowMs, (record) => isFull(record.connects, connections) && isFull(record.creates, circuits));
  }
}

interface Limit {
  readonly rate: number;
  readonly burst: number;
}

function take(bucket: TokenBucket, { rate, burst }: Limit, nowMs: number): boolean {
  bucket.configure(rate, burst);
  return bucket.tryTake(nowMs);
}
