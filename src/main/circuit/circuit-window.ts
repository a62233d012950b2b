import { secretsEqual } from '../../shared/bytes/encoding.ts';
import { PeerError } from '../../shared/errors.ts';
import type { Vegas } from './vegas.ts';

export const FIXED_INCREMENT = 100;

/** Counts one hop's DATA cells both ways, and checks that each SENDME proves the cell that it acknowledges. */
export class CircuitWindow {
  readonly increment: number;
  /** Undefined with fixed windows. */
  readonly vegas: Vegas | undefined;
  readonly #fixedSize: number;
  readonly #awaited: { tag: Buffer; sentMs: number }[] = [];
  #inFlight = 0;
  #received = 0;

  constructor(increment: number, size: Vegas | number) {
    this.increment = increment;
    this.vegas = typeof size === 'number' ? undefined : size;
    this.#fixedSize = typeof size === 'number' ? size : 0;
  }

  get inFlight(): number {
    return this.#inFlight;
  }

  get hasRoom(): boolean {
    return this.#inFlight < (this.vegas ? this.vegas.window : this.#fixedSize);
  }

  /** True if the peer will acknowledge this very cell: the caller must then call `expect`. */
  sent(): boolean {
    return ++this.#inFlight % this.increment === 0;
  }

  expect(tag: Buffer, nowMs: number): void {
    this.#awaited.push({ tag, sentMs: nowMs });
  }

  /** True if this cell is due a SENDME. */
  received(): boolean {
    if (++this.#received < this.increment) return false;
    this.#received = 0;
    return true;
  }

  /** `tag` is undefined for a version 0 SENDME that the caller has chosen to accept. */
  acknowledged(tag: Buffer | undefined, nowMs: number, isBlocked: boolean): void {
    const awaited = this.#awaited.shift();
    if (!awaited) throw new PeerError('SENDME for cells that were not sent');
    // A kept tag lies on V8's heap, and moving it off for the comparison would cost more than a pooled copy.
    if (tag && !secretsEqual(tag, Buffer.from(awaited.tag))) throw new PeerError('SENDME with the wrong tag');
    this.vegas?.acknowledged(nowMs - awaited.sentMs, this.#inFlight, isBlocked);
    this.#inFlight -= this.increment;
  }
}
