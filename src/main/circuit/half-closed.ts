import { IntMap } from '../../shared/util/int-map.ts';
import type { Claimant } from '../runtime/claim.ts';
import { Share } from '../runtime/share.ts';
import type { CircuitContext, Expiring } from './context.ts';

/** Resident, with the room that V8 leaves around objects that come and go. */
const ENTRY_BYTES = 256;
/** CONNECTED, END, and a window's worth of SENDMEs or XONs. */
const OTHER_CELLS = 32;
const MAX_ENTRIES = 4096;
/** Longer than any circuit's round trip that is still worth using. */
const LINGER_MS = 120_000;

interface Entry {
  readonly id: number;
  readonly untilMs: number;
  cellsAllowed: number;
  othersAllowed: number;
}

/** Streams that have ended, for which cells may still cross the END. Their ids are not reused, and their windows still bind. */
export class HalfClosedStreams implements Claimant, Expiring {
  lastActiveMs = 0;
  readonly #context: CircuitContext;
  readonly #owner: Share;
  readonly #share: Share;
  #entries = new IntMap<Entry>();
  readonly #oldestFirst = new Set<Entry>();

  constructor(context: CircuitContext, owner: Share) {
    this.#context = context;
    this.#owner = owner;
    this.#share = new Share(owner, this);
  }

  add(id: number, cellsAllowed: number, nowMs: number): void {
    const { accounts, capacity } = this.#context.memory;
    this.delete(id);
    // Otherwise the streams that are refused for want of memory would push out other people's.
    if (this.#entries.size >= MAX_ENTRIES || capacity.refuses(this.#owner, 'memory', ENTRY_BYTES)) {
      const [oldest] = this.#oldestFirst;
      if (oldest) this.delete(oldest.id);
    }
    const entry = { id, cellsAllowed, othersAllowed: OTHER_CELLS, untilMs: Math.floor(nowMs) + LINGER_MS };
    this.#entries.set(id, entry);
    this.#oldestFirst.add(entry);
    this.lastActiveMs = nowMs;
    this.#share.charge(accounts.streams, ENTRY_BYTES);
    this.#context.expireLater(this);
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
    const entry = this.#entries.get(id);
    if (!entry) return;
    this.#entries.delete(id);
    this.#oldestFirst.delete(entry);
    this.#share.release(this.#context.memory.accounts.streams, ENTRY_BYTES);
  }

  expire(nowMs: number): void {
    for (const { id, untilMs } of this.#oldestFirst) {
      if (untilMs > nowMs) break;
      this.delete(id);
    }
    if (this.#entries.size === 0) this.#context.stopExpiring(this);
  }

  shed(): void {
    this.#share.release(this.#context.memory.accounts.streams, this.#entries.size * ENTRY_BYTES);
    this.#entries = new IntMap();
    this.#oldestFirst.clear();
    this.#context.stopExpiring(this);
  }
}
