import type { DescriptorSummary } from '../../../shared/onion/descriptor/outer.ts';
import { MINUTE_MS } from '../../../shared/util/time.ts';
import type { Clock } from '../../runtime/clock.ts';
import type { Account } from '../../runtime/memory.ts';

/** The entry, its key, its Buffer and its places in the tables. */
const ENTRY_BYTES = 512;
const TIERS = 16;

interface Entry {
  readonly key: string;
  readonly text: Buffer;
  readonly revision: bigint;
  readonly expiresMs: number;
  downloads: number;
}

/** The descriptors that an HSDir holds, by blinded key. They stay in memory only, as with tor. */
export class DescriptorStore {
  readonly #entries = new Map<string, Entry>();
  /** By the logarithm of their downloads, then by age, so that eviction never has to sort. */
  readonly #tiers = Array.from({ length: TIERS }, () => new Set<Entry>());
  readonly #clock: Clock;
  readonly #account: Account;
  #bytes = 0;
  #nextExpiryMs = Number.POSITIVE_INFINITY;

  constructor(clock: Clock, account: Account) {
    this.#clock = clock;
    this.#account = account;
  }

  get bytes(): number {
    return this.#bytes;
  }

  /** Counts as a download. */
  fetch(blindedKey: Buffer): Buffer | undefined {
    const entry = this.#live(blindedKey.toString('latin1'));
    if (!entry) return undefined;
    this.#tierOf(entry)?.delete(entry);
    entry.downloads++;
    this.#tierOf(entry)?.add(entry);
    return entry.text;
  }

  /** False unless its revision counter is above that of the one held. It keeps `text`, which must own its memory. */
  put(text: Buffer, { blindedKey, revision, lifetimeMinutes }: DescriptorSummary): boolean {
    const key = blindedKey.toString('latin1');
    const old = this.#live(key);
    if (old && old.revision >= revision) return false;
    if (old) this.#remove(old);
    const expiresMs = this.#clock.monotonicMs() + lifetimeMinutes * MINUTE_MS;
    const entry = { key, text, revision, expiresMs, downloads: old?.downloads ?? 0 };
    this.#entries.set(key, entry);
    this.#tierOf(entry)?.add(entry);
    this.#charge(text.length + ENTRY_BYTES);
    this.#nextExpiryMs = Math.min(this.#nextExpiryMs, expiresMs);
    return true;
  }

  /** The least downloaded go first: a flood of uploads that nobody asks for pushes out only its own kind. */
  trim(targetBytes: number): void {
    for (const tier of this.#tiers) {
      for (const entry of tier) {
        if (this.#bytes <= targetBytes) return;
        this.#remove(entry);
      }
    }
  }

  dropExpired(): void {
    const nowMs = this.#clock.monotonicMs();
    if (nowMs < this.#nextExpiryMs) return;
    this.#nextExpiryMs = Number.POSITIVE_INFINITY;
    for (const entry of this.#entries.values()) {
      if (entry.expiresMs <= nowMs) this.#remove(entry);
      else this.#nextExpiryMs = Math.min(this.#nextExpiryMs, entry.expiresMs);
    }
  }

  #live(key: string): Entry | undefined {
    const entry = this.#entries.get(key);
    if (!entry || entry.expiresMs > this.#clock.monotonicMs()) return entry;
    this.#remove(entry);
    return undefined;
  }

  #tierOf({ downloads }: Entry): Set<Entry> | undefined {
    return this.#tiers[Math.min(Math.ceil(Math.log2(downloads + 1)), TIERS - 1)];
  }

  #remove(entry: Entry): void {
    this.#entries.delete(entry.key);
    this.#tierOf(entry)?.delete(entry);
    this.#charge(-entry.text.length - ENTRY_BYTES);
  }

  #charge(bytes: number): void {
    this.#bytes += bytes;
    this.#account.charge(bytes);
  }
}
