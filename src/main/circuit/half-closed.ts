import { PeerError } from '../../shared/errors.ts';
import type { Account } from '../runtime/memory.ts';

const ENTRY_BYTES = 80;
const MAX_ENTRIES = 4096;
/** Longer than any circuit's round trip that is still worth using. */
const LINGER_MS = 120_000;

/** Streams that we ended, whose peer may not know it yet. Their ids are not reused, and their windows still bind. */
export class HalfClosedStreams {
  readonly #account: Account;
  readonly #entries = new Map<number, { cellsAllowed: number; untilMs: number }>();

  constructor(account: Account) {
    this.#account = account;
  }

  add(id: number, cellsAllowed: number, nowMs: number): void {
    for (const [oldId, { untilMs }] of this.#entries) {
      if (untilMs > nowMs && this.#entries.size < MAX_ENTRIES) break;
      this.delete(oldId);
    }
    this.delete(id);
    this.#entries.set(id, { cellsAllowed, untilMs: nowMs + LINGER_MS });
    this.#account.charge(ENTRY_BYTES);
  }

  has(id: number): boolean {
    return this.#entries.has(id);
  }

  countData(id: number): void {
    const entry = this.#entries.get(id);
    if (entry && --entry.cellsAllowed < 0) throw new PeerError('DATA beyond the window of a closed stream');
  }

  delete(id: number): void {
    if (this.#entries.delete(id)) this.#account.release(ENTRY_BYTES);
  }

  clear(): void {
    this.#account.release(this.#entries.size * ENTRY_BYTES);
    this.#entries.clear();
  }
}
