import type { DescriptorSummary } from '../../../shared/onion/descriptor/outer.ts';
import { Shares } from '../../../shared/util/shares.ts';
import { StringMap } from '../../../shared/util/string-map.ts';
import { MINUTE_MS } from '../../../shared/util/time.ts';
import type { Clock } from '../../runtime/clock.ts';
import type { Account } from '../../runtime/memory.ts';

/** The entry, its key, its Buffer and its places in the tables. */
const ENTRY_BYTES = 1536;
const TIERS = 16;
/** A service uploads one descriptor on a circuit, or one for each of two time periods. */
const USUAL_PER_CIRCUIT = 2;
/** Uploads come through thousands of relays, so one that has brought this share of the bytes is being used for a flood. */
const FLOOD_FRACTION = 1 / 8;

/** All that is known of who sent a descriptor: the relay before us, and which circuit. */
export interface Uploader {
  readonly relay: string;
  readonly circuit: symbol;
}

interface Entry extends Uploader {
  readonly key: string;
  readonly text: Buffer;
  readonly revision: bigint;
  readonly expiresMs: number;
  downloads: number;
}

/** The descriptors that an HSDir holds, by blinded key. They stay in memory only, as with tor. */
export class DescriptorStore {
  readonly #entries = new StringMap<Entry>();
  /** By the logarithm of their downloads, then by age, so that eviction never has to sort. */
  readonly #tiers = Array.from({ length: TIERS }, () => new Set<Entry>());
  readonly #byCircuit = new Shares<Entry>();
  /** In bytes, under each relay and then each tier. */
  readonly #byRelay = new Shares<Entry>();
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
    const tier = tierOf(entry);
    entry.downloads++;
    this.#byCircuit.touch(entry);
    if (tierOf(entry) === tier) return entry.text;
    this.#tiers[tier]?.delete(entry);
    this.#rank(entry);
    return entry.text;
  }

  /** False unless its revision counter is above that of the one held. It keeps `text`, which must own its memory. */
  put(text: Buffer, { blindedKey, revision, lifetimeMinutes }: DescriptorSummary, from: Uploader): boolean {
    const key = blindedKey.toString('latin1');
    const old = this.#live(key);
    if (old && old.revision >= revision) return false;
    if (old) this.#remove(old);
    const expiresMs = this.#clock.monotonicMs() + lifetimeMinutes * MINUTE_MS;
    const entry = {
      key,
      text,
      relay: from.relay,
      circuit: from.circuit,
      revision,
      expiresMs,
      downloads: old?.downloads ?? 0,
    };
    this.#entries.set(key, entry);
    this.#byCircuit.add(entry, [from.circuit]);
    this.#rank(entry);
    this.#charge(text.length + ENTRY_BYTES);
    this.#nextExpiryMs = Math.min(this.#nextExpiryMs, expiresMs);
    return true;
  }

  /**
   * Whoever has uploaded far more than others loses first. Where nobody stands out, the least downloaded go: a flood of
   * uploads that nobody asks for pushes out only its own kind.
   */
  trim(targetBytes: number): void {
    while (this.#bytes > targetBytes) {
      const entry = this.#ofFloodingCircuit() ?? this.#ofFloodingRelay();
      if (!entry) break;
      this.#remove(entry);
    }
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

  #ofFloodingCircuit(): Entry | undefined {
    const entry = this.#byCircuit.ofHeaviest('oldest');
    return entry && this.#byCircuit.heldBy(entry.circuit) > USUAL_PER_CIRCUIT ? entry : undefined;
  }

  #ofFloodingRelay(): Entry | undefined {
    const relay = this.#byRelay.ofHeaviest('oldest')?.relay;
    if (this.#byRelay.heldBy(relay) <= this.#bytes * FLOOD_FRACTION) return undefined;
    const lowest = this.#tiers.findIndex((_, tier) => this.#byRelay.heldBy(relay, tier) > 0);
    return this.#byRelay.oldestOf(relay, lowest);
  }

  #rank(entry: Entry): void {
    this.#tiers[tierOf(entry)]?.add(entry);
    this.#byRelay.add(entry, [entry.relay, tierOf(entry)], entry.text.length + ENTRY_BYTES);
  }

  #remove(entry: Entry): void {
    this.#entries.delete(entry.key);
    this.#tiers[tierOf(entry)]?.delete(entry);
    this.#byCircuit.delete(entry);
    this.#byRelay.delete(entry);
    this.#charge(-entry.text.length - ENTRY_BYTES);
  }

  #charge(bytes: number): void {
    this.#bytes += bytes;
    this.#account.charge(bytes);
  }
}

function tierOf({ downloads }: Entry): number {
  return Math.min(Math.ceil(Math.log2(downloads + 1)), TIERS - 1);
}
