import { createHash, randomBytes } from 'node:crypto';
import type { Random } from '../../../shared/util/random.ts';
import type { Account } from '../../runtime/memory.ts';

const BIN = 8;
const MAX_DISTINCT = 100_000;
const DISTINCT_ENTRY_BYTES = 32;

export function roundUp(count: number, bin = BIN): number {
  return Math.ceil(count / bin) * bin;
}

/** A count in the form of the onion-service statistics: binned, with Laplace noise, and its parameters. */
export function obfuscate(random: Random, count: number, deltaF: number, bin: number): string {
  const epsilon = 0.3;
  const size = (-deltaF / epsilon) * Math.log(1 - random());
  const noisy = roundUp(count, bin) + Math.trunc(random() < 0.5 ? -size : size);
  return `${noisy} delta_f=${deltaF} epsilon=${epsilon.toFixed(2)} bin_size=${bin}`;
}

/** Counts by label, which come out only rounded up to eights. The labels are few, and never a peer's choice. */
export class Tally {
  readonly #counts = new Map<string, number>();

  /** `labels` appear even when nothing was counted under them. */
  constructor(labels: readonly string[] = []) {
    for (const label of labels) this.#counts.set(label, 0);
  }

  add(label: string): void {
    this.#counts.set(label, (this.#counts.get(label) ?? 0) + 1);
  }

  /** Sorted after rounding, so that the order tells no more than the figures. */
  format(order: 'largest first' | 'by label' | 'as declared'): string {
    const rows = [...this.#counts].map(([label, count]) => ({ label, count: roundUp(count) }));
    if (order !== 'as declared') rows.sort((a, b) => (a.label < b.label ? -1 : 1));
    if (order === 'largest first') rows.sort((a, b) => b.count - a.count);
    return rows.map(({ label, count }) => `${label}=${count}`).join(',');
  }
}

/** Tells new things from those seen before. It holds only short hashes under a key that is never stored. */
export class Distinct {
  readonly #hashes = new Set<number>();
  readonly #account: Account;
  #key = randomBytes(16);

  constructor(account: Account) {
    this.#account = account;
  }

  get size(): number {
    return this.#hashes.size;
  }

  /** True if it is new. Once the set is full, nothing is. */
  add(item: string | Uint8Array): boolean {
    if (this.#hashes.size >= MAX_DISTINCT) return false;
    const hash = createHash('sha256').update(this.#key).update(item).digest().readInt32BE(0) >> 1;
    if (this.#hashes.has(hash)) return false;
    this.#hashes.add(hash);
    this.#account.charge(DISTINCT_ENTRY_BYTES);
    return true;
  }

  clear(): void {
    this.#account.release(this.#hashes.size * DISTINCT_ENTRY_BYTES);
    this.#hashes.clear();
    this.#key = randomBytes(16);
  }
}
