import type { Kernel } from '../native/kernel.ts';
import { MAX_SLABS, SLAB_BITS, SLAB_BYTES, SLAB_SLOTS, SLOT_BYTES, SLOT_GUARD_AT } from './layout.ts';

export const NO_SLOT = -1;

const PLACE_MASK = SLAB_SLOTS - 1;
const GUARD = 0xa5;

const FREE = 0;
/** Allocated, and held only by the call that allocated it. */
const LOOSE = 1;
const QUEUED = 2;

class Slab {
  readonly memory = new SharedArrayBuffer(SLAB_BYTES);
  readonly bytes = Buffer.from(this.memory);
  inUse = 0;
  /** A bit for each free place. No word before `#firstWord` has one. */
  readonly #free = new Int32Array(SLAB_SLOTS / 32).fill(-1);
  #firstWord = 0;
  /** Places from here on have never been used, so their pages are not yet resident. */
  #untouchedFrom = 0;

  /** The lowest free place. Cells that come together then lie together, and the CPU can fetch ahead. */
  take(): number {
    let word = this.#firstWord;
    while (this.#free[word] === 0) word++;
    const bits = this.#free[word] as number;
    const place = 32 * word + 31 - Math.clz32(bits & -bits);
    this.#free[word] = bits & (bits - 1);
    this.#firstWord = word;
    this.inUse++;
    if (place === this.#untouchedFrom) this.bytes[this.#untouchedFrom++ * SLOT_BYTES + SLOT_GUARD_AT] = GUARD;
    return place;
  }

  giveBack(place: number): void {
    const word = place >> 5;
    this.#free[word] = (this.#free[word] as number) | (1 << (place & 31));
    if (word < this.#firstWord) this.#firstWord = word;
    this.inUse--;
  }
}

/**
 * Fixed-size slots in shared memory, known by number. Whoever allocates a slot calls `settle` when done with it, and
 * only a queue can keep it beyond that. So no error path can leak one.
 */
export class CellPool {
  readonly kernel: Kernel;
  /** Room for the parts of one `copyOut`, to be filled just before it: enough for a full write of DATA cells. */
  readonly parts = new Int32Array(3 * 144);
  readonly #slabs: (Slab | undefined)[] = [];
  /** Filling the lowest slab first lets the higher ones empty, so that they can be given back. */
  #lowestWithRoom = 0;
  // By slot number. Kept apart from the slots, where following a queue would miss the cache at every step.
  #states = new Uint8Array(0);
  #next = new Int32Array(0);
  #queuedAt = new Int32Array(0);

  constructor(kernel: Kernel) {
    this.kernel = kernel;
  }

  get slotsInUse(): number {
    return this.#slabs.reduce((sum, slab) => sum + (slab?.inUse ?? 0), 0);
  }

  get reservedBytes(): number {
    return this.#slabs.filter(Boolean).length * SLAB_BYTES;
  }

  allocate(): number {
    let slab = this.#slabs[this.#lowestWithRoom];
    if (slab === undefined || slab.inUse === SLAB_SLOTS) slab = this.#findRoom();
    const slot = (this.#lowestWithRoom << SLAB_BITS) | slab.take();
    this.#states[slot] = LOOSE;
    return slot;
  }

  /** Frees the slot unless a queue has taken it. */
  settle(slot: number): void {
    if (this.#states[slot] === LOOSE) this.release(slot);
  }

  release(slot: number): void {
    if (this.bytesOf(slot)[offsetOf(slot) + SLOT_GUARD_AT] !== GUARD) throw misuse(slot, 'was overrun');
    this.discard(slot);
  }

  /** Frees a slot without a look at its guard, which for a long queue would miss the cache at every step. */
  discard(slot: number): void {
    const slab = this.#slabOf(slot);
    if (this.#states[slot] !== LOOSE) throw misuse(slot, 'released twice, or while queued');
    this.#states[slot] = FREE;
    slab.giveBack(slot & PLACE_MASK);
    if (slot >> SLAB_BITS < this.#lowestWithRoom) this.#lowestWithRoom = slot >> SLAB_BITS;
  }

  /** The buffer in which the slot lies, from `offsetOf(slot)` on. */
  bytesOf(slot: number): Buffer {
    return this.#slabOf(slot).bytes;
  }

  /** For queues: takes a loose slot and links it after `tail`. */
  link(tail: number, slot: number, nowMs: number): void {
    if (this.#states[slot] !== LOOSE) throw misuse(slot, 'is free or already queued');
    this.#states[slot] = QUEUED;
    this.#next[slot] = NO_SLOT;
    this.#queuedAt[slot] = nowMs;
    if (tail !== NO_SLOT) this.#next[tail] = slot;
  }

  /** For queues: makes the head slot loose again, and returns the one after it. */
  unlink(head: number): number {
    if (this.#states[head] !== QUEUED) throw misuse(head, 'is not queued');
    this.#states[head] = LOOSE;
    return this.#next[head] as number;
  }

  /** Times are kept modulo 2^32 ms, which is right for anything queued for less than 24 days. */
  queuedAtMs(slot: number, nowMs: number): number {
    return Math.floor(nowMs) - ((nowMs - (this.#queuedAt[slot] as number)) | 0);
  }

  /** Gives empty slabs back to the system, but for the first `keep`. True if it stopped at the `most` it may give. */
  trim(keep = 1, most = Number.POSITIVE_INFINITY): boolean {
    let given = 0;
    for (let index = this.#slabs.length - 1; index >= keep && given < most; index--) {
      if (this.#slabs[index]?.inUse !== 0) continue;
      this.kernel.detachSlab(index);
      this.#slabs[index] = undefined;
      given++;
    }
    this.#slabs.length = this.#slabs.findLastIndex(Boolean) + 1;
    if (4 * this.#slabs.length * SLAB_SLOTS <= this.#states.length) this.#resizeTables(this.#slabs.length);
    return given === most;
  }

  #findRoom(): Slab {
    while (this.#slabs[this.#lowestWithRoom]?.inUse === SLAB_SLOTS) this.#lowestWithRoom++;
    const index = this.#lowestWithRoom;
    let slab = this.#slabs[index];
    if (slab === undefined) {
      if (index >= MAX_SLABS) throw new RangeError('the cell pool is full');
      if (index * SLAB_SLOTS >= this.#states.length) this.#resizeTables(2 * index + 1);
      slab = new Slab();
      this.kernel.attachSlab(index, slab.memory);
      this.#slabs[index] = slab;
    }
    return slab;
  }

  #resizeTables(slabs: number): void {
    const copied = <Table extends Uint8Array | Int32Array>(table: Table, old: Table): Table => {
      table.set(old.subarray(0, table.length));
      return table;
    };
    this.#states = copied(new Uint8Array(slabs * SLAB_SLOTS), this.#states);
    this.#next = copied(new Int32Array(slabs * SLAB_SLOTS), this.#next);
    this.#queuedAt = copied(new Int32Array(slabs * SLAB_SLOTS), this.#queuedAt);
  }

  #slabOf(slot: number): Slab {
    const slab = this.#slabs[slot >> SLAB_BITS];
    if (slab === undefined) throw misuse(slot, 'is not in the pool');
    return slab;
  }
}

export function offsetOf(slot: number): number {
  return (slot & PLACE_MASK) * SLOT_BYTES;
}

/** Apart from its callers, where V8 would turn the number into text on every call and not only on failure. */
function misuse(slot: number, what: string): Error {
  return new RangeError(`slot ${slot} ${what}`);
}
