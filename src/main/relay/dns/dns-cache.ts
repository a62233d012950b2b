import { Shares } from '../../../shared/util/shares.ts';
import { StringMap } from '../../../shared/util/string-map.ts';
import { SECOND_MS } from '../../../shared/util/time.ts';
import type { Clock } from '../../runtime/clock.ts';
import type { Account } from '../../runtime/memory.ts';
import type { Asker } from './lookups.ts';

const MAX_CACHE_BYTES = 16 * 2 ** 20;
/** The entry, the answer and its addresses, and its place in the share of a circuit that may have no other. */
const ENTRY_BYTES = 640;

interface Entry<T> {
  readonly name: string;
  readonly answer: T;
  readonly expiresMs: number;
  readonly bytes: number;
}

/** Answers by name. When it is full, the oldest go of the circuit that has put most in, from the peer that has. */
export class DnsCache<T> {
  readonly #byName = new StringMap<Entry<T>>();
  readonly #entries = new Shares<Entry<T>>();
  readonly #clock: Clock;
  readonly #account: Account;

  constructor(clock: Clock, account: Account) {
    this.#clock = clock;
    this.#account = account;
  }

  get bytes(): number {
    return this.#entries.heldBy();
  }

  get(name: string): T | undefined {
    const entry = this.#byName.get(name);
    return entry && entry.expiresMs > this.#clock.monotonicMs() ? entry.answer : undefined;
  }

  /** `textBytes` is the size of any name that the answer holds. */
  set(name: string, answer: T, ttl: number, textBytes: number, asker: Asker): void {
    this.#delete(this.#byName.get(name));
    const bytes = ENTRY_BYTES + name.length + textBytes;
    const entry = { name, answer, bytes, expiresMs: this.#clock.monotonicMs() + ttl * SECOND_MS };
    this.#byName.set(name, entry);
    this.#entries.add(entry, asker, bytes);
    this.#account.charge(bytes);
    this.trim(MAX_CACHE_BYTES);
  }

  trim(targetBytes: number): void {
    while (this.bytes > Math.max(0, targetBytes)) this.#delete(this.#entries.ofHeaviest('oldest'));
  }

  dropExpired(): void {
    const nowMs = this.#clock.monotonicMs();
    for (const entry of this.#entries) if (entry.expiresMs <= nowMs) this.#delete(entry);
  }

  #delete(entry: Entry<T> | undefined): void {
    if (!entry) return;
    this.#byName.delete(entry.name);
    this.#entries.delete(entry);
    this.#account.release(entry.bytes);
  }
}
