import type { Account } from '../runtime/memory.ts';

const ENTRY_BYTES = 80;
/** CONNECTED, END, and a window's worth of SENDMEs or XONs. */
const OTHER_CELLS = 32;
const MAX_ENTRIES = 4096;
/** Longer than any circuit's round trip that is still worth using. */
const LINGER_MS = 120_000;

/** Streams that have ended, for which cells may still cross the END. Their ids are not reused, and their windows still bind. */
export class HalfClosedStreams {
  readonly #account: Account;
  readonly #entries = new Map<number, { cellsAllowed: number; othersAllowed: number; untilMs: number }>();

  constructor(account: Account) {
    this.#account = account;
  }

  add(id: number, cellsAllowed: number, nowMs: number): void {
    for (const [oldId, { untilMs }] of this.#entries) {
      if (untilMs > nowMs && this.#entries.size < MAX_ENTRIES) break;
      this.delete(oldId);
    }
    this.delete(id);
    this.#entries.set(id, { cellsAllowed, othersAllowed: OTHER_CELLS, untilMs: nowMs + LINGER_MS });
    this.#account.charge(ENTRY_BYTES);
  }

  has(id: number, nowMs: number): boolean {
    return nowMs < (this.#entries.get(id)?.untilMs ?? nowMs);
  }

  /** False once the peer has sent more than it could have without knowing of the end. */
  admits(id: number, isData: boolean, nowMs: number): boolean {
    const entry = this.#entries.get(id);
    return entry !== undefined && nowMs < entry.untilMs && (isData ? --entry.cellsAllowed : --entry.othersAllowed) >= 0;
  }

  delete(id: number): void {
    if (this.#entries.delete(id)) this.#account.release(ENTRY_BYTES);
  }

  clear(): void {
    this.#account.release(this.#entries.size * ENTRY_BYTES);
    this.#entries.clear();
  }
}
