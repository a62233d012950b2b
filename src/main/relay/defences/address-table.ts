import type { Account } from '../../runtime/memory.ts';
import type { TokenBucket } from '../../runtime/token-bucket.ts';

const MAX_IDLE_ADDRESSES = 50_000;
const RECORD_BYTES = 400;

export interface AddressRecord {
  connections: number;
  overflows: number;
  readonly connects: TokenBucket;
  readonly creates: TokenBucket;
  /** On the monotonic clock. */
  connectsRefusedUntilMs: number;
  createsRefusedUntilMs: number;
}

/** What the defences know of each address. An address with a connection open is never forgotten. */
export class AddressTable {
  /** Oldest first. A record stays put as its connections come and go: V8 would keep every old entry in its bucket. */
  readonly #records = new Map<string, AddressRecord>();
  #idleCount = 0;
  readonly #account: Account;

  constructor(account: Account) {
    this.#account = account;
  }

  get(ip: string): AddressRecord | undefined {
    return this.#records.get(ip);
  }

  /** Counts a connection. `record` is the one that `get` gave, or a new one. */
  open(ip: string, record: AddressRecord): void {
    if (record.connections++ > 0) return;
    if (this.#records.has(ip)) this.#idleCount--;
    else this.#account.charge(RECORD_BYTES);
    this.#records.set(ip, record);
  }

  close(ip: string, nowMs: number): void {
    const record = this.#records.get(ip);
    if (!record || --record.connections > 0) return;
    if (++this.#idleCount > MAX_IDLE_ADDRESSES) this.#shrinkTo(0.9 * MAX_IDLE_ADDRESSES, nowMs);
  }

  /** Forgets the unmarked idle addresses that `isSpent` picks. */
  sweep(nowMs: number, isSpent: (record: AddressRecord) => boolean): void {
    for (const [ip, record] of this.#records)
      if (record.connections === 0 && !isMarked(record, nowMs) && isSpent(record)) this.#forget(ip);
  }

  trim(targetBytes: number, nowMs: number): void {
    const excess = Math.ceil((this.#account.bytes - targetBytes) / RECORD_BYTES);
    this.#shrinkTo(this.#idleCount - excess, nowMs);
  }

  clear(): void {
    this.#account.release(this.#records.size * RECORD_BYTES);
    this.#records.clear();
    this.#idleCount = 0;
  }

  /** Marked addresses go last, so that a crowd of new ones cannot wash a mark away. */
  #shrinkTo(size: number, nowMs: number): void {
    for (const sparesMarked of [true, false]) {
      for (const [ip, record] of this.#records) {
        if (this.#idleCount <= size) return;
        if (record.connections === 0 && (!sparesMarked || !isMarked(record, nowMs))) this.#forget(ip);
      }
    }
  }

  #forget(ip: string): void {
    this.#records.delete(ip);
    this.#idleCount--;
    this.#account.release(RECORD_BYTES);
  }
}

function isMarked(record: AddressRecord, nowMs: number): boolean {
  return nowMs < Math.max(record.connectsRefusedUntilMs, record.createsRefusedUntilMs);
}
