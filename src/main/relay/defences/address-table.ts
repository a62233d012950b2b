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
  readonly #connected = new Map<string, AddressRecord>();
  /** In the order in which their last connections closed. */
  readonly #idle = new Map<string, AddressRecord>();
  readonly #account: Account;

  constructor(account: Account) {
    this.#account = account;
  }

  get(ip: string): AddressRecord | undefined {
    return this.#connected.get(ip) ?? this.#idle.get(ip);
  }

  /** Counts a connection. `record` is the one that `get` gave, or a new one. */
  open(ip: string, record: AddressRecord): void {
    if (record.connections++ > 0) return;
    if (!this.#idle.delete(ip)) this.#account.charge(RECORD_BYTES);
    this.#connected.set(ip, record);
  }

  close(ip: string, nowMs: number): void {
    const record = this.#connected.get(ip);
    if (!record || --record.connections > 0) return;
    this.#connected.delete(ip);
    this.#idle.set(ip, record);
    if (this.#idle.size > MAX_IDLE_ADDRESSES) this.#shrinkTo(0.9 * MAX_IDLE_ADDRESSES, nowMs);
  }

  /** Forgets the unmarked idle addresses that `isSpent` picks. */
  sweep(nowMs: number, isSpent: (record: AddressRecord) => boolean): void {
    for (const [ip, record] of this.#idle) if (!isMarked(record, nowMs) && isSpent(record)) this.#forget(ip);
  }

  trim(targetBytes: number, nowMs: number): void {
    const excess = Math.ceil((this.#account.bytes - targetBytes) / RECORD_BYTES);
    this.#shrinkTo(this.#idle.size - excess, nowMs);
  }

  clear(): void {
    this.#account.release((this.#connected.size + this.#idle.size) * RECORD_BYTES);
    this.#connected.clear();
    this.#idle.clear();
  }

  /** Marked addresses go last, so that a crowd of new ones cannot wash a mark away. */
  #shrinkTo(size: number, nowMs: number): void {
    for (const sparesMarked of [true, false]) {
      for (const [ip, record] of this.#idle) {
        if (this.#idle.size <= size) return;
        if (!sparesMarked || !isMarked(record, nowMs)) this.#forget(ip);
      }
    }
  }

  #forget(ip: string): void {
    this.#idle.delete(ip);
    this.#account.release(RECORD_BYTES);
  }
}

function isMarked(record: AddressRecord, nowMs: number): boolean {
  return nowMs < Math.max(record.connectsRefusedUntilMs, record.createsRefusedUntilMs);
}
