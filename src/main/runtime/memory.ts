import { Signal } from '../../shared/util/signal.ts';
import { MINUTE_MS } from '../../shared/util/time.ts';
import { Capacity } from './capacity.ts';
import type { Clock } from './clock.ts';
import type { Log } from './log.ts';

export const ACCOUNTS = [
  'cells',
  'links',
  'circuits',
  'streams',
  'buffers',
  'reorder',
  'handshakes',
  'directory',
  'hsdir',
  'dns',
  'addresses',
  'control',
] as const;
export type AccountName = (typeof ACCOUNTS)[number];
/** These count against MaxMemInConnections, and the others against MaxMemInQueues. */
const CONNECTION_ACCOUNTS: readonly AccountName[] = ['links', 'circuits', 'streams'];

/** Something that holds queued data for a peer, and can be closed to free it. */
export interface Holder {
  /** When its oldest queued byte arrived, on the monotonic clock. Infinity if it holds nothing. */
  oldestDataMs(): number;
  /** Closes it, and releases its charges before returning. */
  shed(): void;
}

interface Shedding {
  /** Bytes freed from each account. */
  readonly freed: Readonly<Record<AccountName, number>>;
  readonly closed: number;
}

const PRESSURE_FRACTION = 0.75;
const PRESSURE_LASTS_MS = 30 * MINUTE_MS;
const SHED_TO_FRACTION = 0.8;
/** Freeing takes time, in which nobody is served. */
const MOST_SHED_BYTES = 32 << 20;
const CACHE_FRACTION = 0.2;
const ALL_CACHES_FRACTION = 0.4;

export class Account {
  #bytes = 0;
  readonly #onChange: (delta: number) => void;

  constructor(onChange: (delta: number) => void) {
    this.#onChange = onChange;
  }

  get bytes(): number {
    return this.#bytes;
  }

  /** Never closes anything itself: shedding waits until the caller has returned. */
  charge(bytes: number): void {
    this.#bytes += bytes;
    this.#onChange(bytes);
  }

  release(bytes: number): void {
    this.charge(-bytes);
  }
}

/** The accounts of everything that a peer can make grow, and the shedding that keeps queues and caches in bounds. */
export class Memory {
  readonly accounts: Readonly<Record<AccountName, Account>>;
  readonly shed = new Signal<Shedding>();
  readonly capacity: Capacity;
  /** MaxMemInQueues. */
  limit = Number.POSITIVE_INFINITY;
  #total = 0;
  #connectionBytes = 0;
  #checkIsDue = false;
  #pressureEndsMs = Number.NEGATIVE_INFINITY;
  readonly #caches = new Set<{ account: Account; trim: (targetBytes: number) => void }>();
  readonly #holders = new Set<() => Iterable<Holder>>();
  readonly #clock: Clock;
  readonly #log: Log;

  constructor(clock: Clock, log: Log) {
    this.#clock = clock;
    this.#log = log;
    this.capacity = new Capacity({ clock, log, usedBytes: () => this.#connectionBytes });
    const ofQueues = (delta: number): void => this.#changed(delta);
    const ofConnections = (delta: number): void => {
      this.#connectionBytes += delta;
      if (delta > 0) this.capacity.check();
    };
    this.accounts = perAccount((name) => new Account(CONNECTION_ACCOUNTS.includes(name) ? ofConnections : ofQueues));
  }

  /** What queues and caches hold. */
  get total(): number {
    return this.#total;
  }

  /** True from 75% of the limit until half an hour after use last stood there. */
  get underPressure(): boolean {
    return this.#clock.monotonicMs() < this.#pressureEndsMs;
  }

  /** `trim` must bring the account down to the target. Returns the function that unregisters. */
  addCache(name: AccountName, trim: (targetBytes: number) => void): () => void {
    const cache = { account: this.accounts[name], trim };
    this.#caches.add(cache);
    return () => this.#caches.delete(cache);
  }

  /** `list` is called only when shedding. Returns the function that unregisters. */
  addHolders(list: () => Iterable<Holder>): () => void {
    this.#holders.add(list);
    return () => this.#holders.delete(list);
  }

  /** Sheds if use is at either limit. Call it only where closing a circuit or link is safe. */
  enforce(): void {
    this.capacity.enforce();
    if (this.#total < this.limit) return;
    const totalBefore = this.#total;
    const before = perAccount((name) => this.accounts[name].bytes);
    this.#trimCaches();
    const closed = this.#closeOldest(Math.max(this.limit * SHED_TO_FRACTION, this.limit - MOST_SHED_BYTES));
    this.#log.limited(
      'low on memory',
      1,
      'notice',
      'mm',
      `We're low on memory (${totalBefore} bytes in use, MaxMemInQueues is ${this.limit}). `,
      `Freed ${totalBefore - this.#total} bytes by trimming caches and closing the ${closed} circuits and `,
      'connections with the oldest queued data.',
    );
    this.shed.emit({ closed, freed: perAccount((name) => Math.max(0, before[name] - this.accounts[name].bytes)) });
  }

  /** Caches that each stayed under their part could otherwise leave no room for any circuit's data. */
  #trimCaches(): void {
    const caches = [...this.#caches].sort((a, b) => b.account.bytes - a.account.bytes);
    for (const { account, trim } of caches) {
      const together = caches.reduce((sum, cache) => sum + cache.account.bytes, 0);
      if (account.bytes > this.limit * CACHE_FRACTION || together > this.limit * ALL_CACHES_FRACTION)
        trim((this.limit * CACHE_FRACTION) / 2);
    }
  }

  #closeOldest(targetBytes: number): number {
    if (this.#total <= targetBytes) return 0;
    const candidates: { holder: Holder; sinceMs: number }[] = [];
    for (const list of this.#holders) {
      for (const holder of list()) {
        const sinceMs = holder.oldestDataMs();
        if (sinceMs < Number.POSITIVE_INFINITY) candidates.push({ holder, sinceMs });
      }
    }
    let closed = 0;
    for (const { holder } of candidates.sort((a, b) => a.sinceMs - b.sinceMs)) {
      if (this.#total <= targetBytes) break;
      holder.shed();
      closed++;
    }
    return closed;
  }

  #changed(delta: number): void {
    this.#total += delta;
    if (delta <= 0 || this.#checkIsDue || this.#total < this.limit * PRESSURE_FRACTION) return;
    this.#checkIsDue = true;
    this.#clock.soon(() => {
      this.#checkIsDue = false;
      this.#pressureEndsMs = this.#clock.monotonicMs() + PRESSURE_LASTS_MS;
      this.enforce();
    });
  }
}

function perAccount<T>(make: (name: AccountName) => T): Record<AccountName, T> {
  return Object.fromEntries(ACCOUNTS.map((name) => [name, make(name)])) as Record<AccountName, T>;
}
