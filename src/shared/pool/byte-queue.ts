import { read16, write16 } from '../bytes/unchecked.ts';
import { CELL_BODY_BYTES } from '../cells/constants.ts';
import { type CellPool, offsetOf } from './cell-pool.ts';
import { CellQueue, type Chargeable } from './cell-queue.ts';
import { SLOT_BODY_AT, SLOT_CELL_AT } from './layout.ts';

// A slot of stream data has no circuit id, so that field holds where its data starts and ends within the slot.
const START_AT = SLOT_CELL_AT;
const END_AT = SLOT_CELL_AT + 2;
const BODY_END = SLOT_BODY_AT + CELL_BODY_BYTES;

/** The bytes that wait for a stream's reader, kept in pool slots so that they are counted exactly and leave no garbage. */
export class ByteQueue {
  readonly #pool: CellPool;
  readonly #slots: CellQueue;
  #length = 0;

  constructor(pool: CellPool, account: Chargeable) {
    this.#pool = pool;
    this.#slots = new CellQueue(pool, account);
  }

  get length(): number {
    return this.#length;
  }

  append(source: Buffer, from: number, length: number, nowMs: number): void {
    for (let done = 0; done < length; ) {
      if (this.#roomInTail() === 0) this.#keep(this.#pool.allocate(), SLOT_BODY_AT, 0, nowMs);
      const count = Math.min(length - done, this.#roomInTail());
      const tail = this.#slots.tail;
      const end = this.#field(tail, END_AT);
      this.#pool.kernel.copyIn(tail, end, source, from + done, count);
      this.#setField(tail, END_AT, end + count);
      this.#length += count;
      done += count;
    }
  }

  /** Takes the data that lies `at` bytes into a loose slot. Small pieces are copied, so that slots stay well filled. */
  adopt(slot: number, at: number, length: number, nowMs: number): void {
    if (length > this.#roomInTail()) this.#keep(slot, at, length, nowMs);
    else this.append(this.#pool.bytesOf(slot), offsetOf(slot) + at, length, nowMs);
  }

  /** Moves up to `limit` bytes to the start of `target`, and returns how many. */
  take(target: Buffer, limit: number): number {
    const total = Math.min(limit, this.#length);
    const { parts, kernel } = this.#pool;
    for (let done = 0; done < total; ) {
      const to = done;
      let filled = 0;
      for (; done < total && filled < parts.length; filled += 3) {
        const head = this.#slots.head;
        const start = this.#field(head, START_AT);
        const held = this.#field(head, END_AT) - start;
        const count = Math.min(held, total - done);
        parts[filled] = head;
        parts[filled + 1] = start;
        parts[filled + 2] = count;
        // A released slot keeps its bytes until it is next allocated, which is after the copy.
        if (count === held) this.#pool.release(this.#slots.shift());
        else this.#setField(head, START_AT, start + count);
        done += count;
      }
      kernel.copyOut(parts, filled / 3, target, to);
    }
    this.#length -= total;
    return total;
  }

  clear(): void {
    this.#slots.clear();
    this.#length = 0;
  }

  oldestMs(nowMs: number): number {
    return this.#slots.oldestMs(nowMs);
  }

  #keep(slot: number, at: number, length: number, nowMs: number): void {
    this.#setField(slot, START_AT, at);
    this.#setField(slot, END_AT, at + length);
    this.#slots.push(slot, nowMs);
    this.#length += length;
  }

  #roomInTail(): number {
    return this.#slots.length === 0 ? 0 : BODY_END - this.#field(this.#slots.tail, END_AT);
  }

  #field(slot: number, at: number): number {
    return read16(this.#pool.bytesOf(slot), offsetOf(slot) + at);
  }

  #setField(slot: number, at: number, value: number): void {
    write16(this.#pool.bytesOf(slot), offsetOf(slot) + at, value);
  }
}
