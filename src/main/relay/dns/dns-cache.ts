import { SECOND_MS } from '../../../shared/util/time.ts';
import type { Clock } from '../../runtime/clock.ts';
import type { Account } from '../../runtime/memory.ts';

const MAX_CACHE_BYTES = 16 * 2 ** 20;
/** The map's slot, the entry, the answer and its addresses. */
const ENTRY_BYTES = 320;

/** Answers by name. The oldest go first when it is full. */
export class DnsCache<T> {
  readonly #entries = new Map<string, { answer: T; expiresMs: number; bytes: number }>();
  readonly #clock: Clock;
  readonly #account: Account;
  #bytes = 0;

  constructor(clock: Clock, account: Account) {
    this.#clock = clock;
    this.#account = account;
  }

  get bytes(): number {
    return this.#bytes;
  }

  get(name: string): T | undefined {
    const entry = this.#entries.get(name);
    return entry && entry.expiresMs > this.#clock.monotonicMs() ? entry.answer : undefined;
  }

  /** `textBytes` is the size of any name that the answer holds. */
  set(name: string, answer: T, ttl: number, textBytes: number): void {
    this.#delete(name);
    const bytes = ENTRY_BYTES + name.length + textBytes;
    // A tenth at a time: a Map is slow to find its first entry after many deletions.
    if (this.#bytes + bytes > MAX_CACHE_BYTES) this.trim(0.9 * MAX_CACHE_BYTES);
    this.#entries.set(name, { answer, bytes, expiresMs: this.#clock.monotonicMs() + ttl * SECOND_MS });
    this.#bytes += bytes;
    this.#account.charge(bytes);
  }

  trim(targetBytes: number): void {
    for (const name of this.#entries.keys()) {
      if (this.#bytes <= targetBytes) return;
      this.#delete(name);
    }
  }

  dropExpired(): void {
    const nowMs = this.#clock.monotonicMs();
    for (const [name, { expiresMs }] of this.#entries) if (expiresMs <= nowMs) this.#delete(name);
  }

  #delete(name: string): void {
    const bytes = this.#entries.get(name)?.bytes ?? 0;
    this.#entries.delete(name);
    this.#bytes -= bytes;
    this.#account.release(bytes);
  }
}
