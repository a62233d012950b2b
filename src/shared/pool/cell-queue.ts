import { type CellPool, NO_SLOT } from './cell-pool.ts';
import { SLOT_BYTES } from './layout.ts';

export interface Chargeable {
  charge(bytes: number): void;
  release(bytes: number): void;
}

/** Slots in order of arrival, linked through the pool, and charged to an account while they wait. */
export class CellQueue {
  readonly #pool: CellPool;
  readonly #account: Chargeable;
  #head = NO_SLOT;
  #tail = NO_SLOT;
  #length = 0;

  constructor(pool: CellPool, account: Chargeable) {
    this.#pool = pool;
    this.#account = account;
  }

  get length(): number {
    return this.#length;
  }

  get head(): number {
    return this.#head;
  }

  get tail(): number {
    return this.#tail;
  }

  push(slot: number, nowMs: number): void {
    this.#pool.link(this.#tail, slot, nowMs);
    if (this.#length++ === 0) this.#head = slot;
    this.#tail = slot;
    this.#account.charge(SLOT_BYTES);
  }

  /** The caller must release or settle the slot. */
  shift(): number {
    const slot = this.#head;
    this.#head = this.#pool.unlink(slot);
    if (--this.#length === 0) this.#tail = NO_SLOT;
    this.#account.release(SLOT_BYTES);
    return slot;
  }

  clear(): void {
    while (this.#length > 0) this.#pool.discard(this.shift());
  }

  /** When the first slot was queued; Infinity if there is none. */
  oldestMs(nowMs: number): number {
    return this.#length === 0 ? Number.POSITIVE_INFINITY : this.#pool.queuedAtMs(this.#head, nowMs);
  }
}
