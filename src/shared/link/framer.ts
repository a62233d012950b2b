import { NO_BYTES } from '../bytes/encoding.ts';
import { CELL_BODY_BYTES, CELL_BYTES } from '../cells/constants.ts';
import { isVariableLength } from '../cells/link-cells.ts';
import type { Chargeable } from '../pool/cell-queue.ts';

export interface CellReceiver {
  /** The width of the next cell's circuit id. It changes after VERSIONS. */
  readonly idBytes: number;
  /** A whole cell lies at `at`, for the length of this call. Returns false to stop. */
  cell(bytes: Buffer, at: number, length: number): boolean;
}

/** Cuts a link's bytes into cells where they lie. Only a cell that straddles two reads is copied. */
export class Framer {
  readonly #receiver: CellReceiver;
  readonly #account: Chargeable;
  #partial = NO_BYTES;
  #held = 0;

  constructor(receiver: CellReceiver, account: Chargeable) {
    this.#receiver = receiver;
    this.#account = account;
  }

  /** True while it holds more than one ordinary cell's worth. The most is 65,542 bytes. */
  get holdsLongCell(): boolean {
    return this.#partial.length > CELL_BYTES;
  }

  /** Returns where it stopped: at `end`, unless the receiver said so. */
  feed(bytes: Buffer, end: number, at = 0): number {
    while (this.#held > 0) {
      const needed = this.#lengthAt(this.#partial, 0, this.#held);
      if (needed === this.#held) {
        const cell = this.#partial;
        this.#held = 0;
        if (this.holdsLongCell) this.clear();
        if (!this.#receiver.cell(cell, 0, needed)) return at;
      } else if (at < end) {
        at += this.#hold(bytes, at, Math.min(needed - this.#held, end - at), needed);
      } else {
        return end;
      }
    }
    while (at < end) {
      const needed = this.#lengthAt(bytes, at, end);
      if (needed > end - at) {
        this.#hold(bytes, at, end - at, needed);
        return end;
      }
      if (!this.#receiver.cell(bytes, at, needed)) return at + needed;
      at += needed;
    }
    return end;
  }

  clear(): void {
    this.#account.release(this.#partial.length);
    this.#partial = NO_BYTES;
    this.#held = 0;
  }

  /** The cell's length, or the length of as much of its header as is needed to learn more. */
  #lengthAt(bytes: Buffer, at: number, end: number): number {
    const commandAt = this.#receiver.idBytes;
    if (end - at <= commandAt) return commandAt + 1;
    if (!isVariableLength(bytes[at + commandAt] as number)) return commandAt + 1 + CELL_BODY_BYTES;
    return commandAt + 3 + (end - at < commandAt + 3 ? 0 : bytes.readUInt16BE(at + commandAt + 1));
  }

  #hold(bytes: Buffer, at: number, count: number, needed: number): number {
    if (needed > this.#partial.length) {
      const grown = Buffer.alloc(Math.max(needed, CELL_BYTES));
      this.#partial.copy(grown, 0, 0, this.#held);
      this.#account.charge(grown.length - this.#partial.length);
      this.#partial = grown;
    }
    bytes.copy(this.#partial, this.#held, at, at + count);
    this.#held += count;
    return count;
  }
}
