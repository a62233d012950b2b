import { randomInt } from 'node:crypto';

const MIN_SLOTS = 8;

/**
 * A map for 32-bit integers that a peer chooses, such as circuit and stream ids. A Map will not do: V8 hashes integers
 * with no seed, and leaves a deleted entry in its bucket, so a peer can make every look-up walk the whole table.
 * Most hold three entries at most, and those lie in the object itself.
 */
export class IntMap<Value extends NonNullable<unknown>> {
  size = 0;
  #keyA = 0;
  #valueA: Value | undefined;
  #keyB = 0;
  #valueB: Value | undefined;
  #keyC = 0;
  #valueC: Value | undefined;
  #rest: Table<Value> | undefined;

  get(key: number): Value | undefined {
    if (key === this.#keyA && this.#valueA !== undefined) return this.#valueA;
    if (key === this.#keyB && this.#valueB !== undefined) return this.#valueB;
    if (key === this.#keyC && this.#valueC !== undefined) return this.#valueC;
    return this.#rest?.get(key);
  }

  has(key: number): boolean {
    return this.get(key) !== undefined;
  }

  set(key: number, value: Value): void {
    this.delete(key);
    this.size++;
    if (this.#valueA === undefined) {
      this.#keyA = key;
      this.#valueA = value;
    } else if (this.#valueB === undefined) {
      this.#keyB = key;
      this.#valueB = value;
    } else if (this.#valueC === undefined) {
      this.#keyC = key;
      this.#valueC = value;
    } else {
      this.#rest ??= new Table();
      this.#rest.add(key, value);
    }
  }

  delete(key: number): boolean {
    if (key === this.#keyA && this.#valueA !== undefined) this.#valueA = undefined;
    else if (key === this.#keyB && this.#valueB !== undefined) this.#valueB = undefined;
    else if (key === this.#keyC && this.#valueC !== undefined) this.#valueC = undefined;
    else if (!this.#rest?.delete(key)) return false;
    else if (this.#rest.size === 0) this.#rest = undefined;
    this.size--;
    return true;
  }

  /** A copy, in no particular order. */
  keys(): number[] {
    const keys: number[] = [];
    if (this.#valueA !== undefined) keys.push(this.#keyA);
    if (this.#valueB !== undefined) keys.push(this.#keyB);
    if (this.#valueC !== undefined) keys.push(this.#keyC);
    this.#rest?.listKeys(keys);
    return keys;
  }

  /** Entries may be deleted meanwhile. Even the first value costs a pass over the whole table. */
  *values(): IterableIterator<Value> {
    for (const key of this.keys()) {
      const value = this.get(key);
      if (value !== undefined) yield value;
    }
  }

  /** How many slots a look-up of this key examines, besides the three. */
  probes(key: number): number {
    return this.#rest?.probes(key) ?? 0;
  }
}

/** Linear probing, at most half full, from a hash under a secret of its own. A deletion leaves nothing behind. */
class Table<Value> {
  size = 0;
  /** A key and then its value, for each of a power of two of slots. */
  #slots: (number | Value | undefined)[] = [];
  #multiplier = 0;
  #shift = 0;

  get(key: number): Value | undefined {
    return this.#slots[this.#find(key) + 1] as Value | undefined;
  }

  add(key: number, value: Value): void {
    if (4 * ++this.size > this.#slots.length) this.#resize(Math.max(MIN_SLOTS, this.#slots.length));
    this.#put(key, value);
  }

  delete(key: number): boolean {
    const slots = this.#slots;
    const mask = slots.length - 1;
    let hole = this.#find(key);
    if (slots[hole] === undefined) return false;
    // Entries that had to step past the deleted one move back.
    for (let at = (hole + 2) & mask; slots[at] !== undefined; at = (at + 2) & mask) {
      if (((at - this.#home(slots[at] as number)) & mask) < ((at - hole) & mask)) continue;
      slots[hole] = slots[at];
      slots[hole + 1] = slots[at + 1];
      hole = at;
    }
    slots[hole] = undefined;
    slots[hole + 1] = undefined;
    if (16 * --this.size < slots.length && slots.length > 2 * MIN_SLOTS) this.#resize(slots.length / 4);
    return true;
  }

  listKeys(keys: number[]): void {
    const slots = this.#slots;
    for (let at = 0; at < slots.length; at += 2) if (slots[at] !== undefined) keys.push(slots[at] as number);
  }

  probes(key: number): number {
    return ((this.#find(key) - this.#home(key)) & (this.#slots.length - 1)) / 2 + 1;
  }

  #home(key: number): number {
    const product = Math.imul(key, this.#multiplier);
    return (Math.imul(product ^ (product >>> 15), 0x85ebca6b) >>> this.#shift) << 1;
  }

  /** Where the key is, or where it would go. */
  #find(key: number): number {
    const slots = this.#slots;
    let at = this.#home(key);
    while (slots[at] !== undefined && slots[at] !== key) at = (at + 2) & (slots.length - 1);
    return at;
  }

  #put(key: number, value: Value): void {
    const at = this.#find(key);
    this.#slots[at] = key;
    this.#slots[at + 1] = value;
  }

  #resize(count: number): void {
    const old = this.#slots;
    this.#slots = new Array(2 * count).fill(undefined);
    this.#multiplier = randomInt(2 ** 32) | 1;
    this.#shift = Math.clz32(count - 1);
    for (let at = 0; at < old.length; at += 2)
      if (old[at] !== undefined) this.#put(old[at] as number, old[at + 1] as Value);
  }
}
