/** So few deleted keys are not worth a sweep. */
const FEW = 16;
/** V8 hashes a string that spells an array index as that integer, with no seed. */
const MAX_INDEX_DIGITS = 10;

/**
 * A map for strings that a peer chooses, and can have added and deleted at will. V8 leaves a deleted entry in its bucket
 * until the table fills, so one key that comes and goes would make its own look-ups walk thousands. Here a deleted key
 * keeps its entry, to be used again, until a sweep.
 */
export class StringMap<Value extends NonNullable<unknown>> {
  size = 0;
  #entries = new Map<string, Value | undefined>();

  get(key: string): Value | undefined {
    return this.#entries.get(seeded(key));
  }

  has(key: string): boolean {
    return this.get(key) !== undefined;
  }

  set(key: string, value: Value): void {
    if (!this.has(key)) this.size++;
    this.#entries.set(seeded(key), value);
  }

  delete(key: string): boolean {
    if (!this.has(key)) return false;
    this.#entries.set(seeded(key), undefined);
    this.size--;
    if (this.#entries.size > this.size + Math.max(FEW, this.size / 4)) this.#sweep();
    return true;
  }

  /** In no particular order. Entries may be deleted meanwhile. */
  *values(): IterableIterator<Value> {
    for (const key of this.#entries.keys()) {
      const value = this.#entries.get(key);
      if (value !== undefined) yield value;
    }
  }

  #sweep(): void {
    const live = new Map<string, Value | undefined>();
    for (const [key, value] of this.#entries) if (value !== undefined) live.set(key, value);
    this.#entries = live;
  }
}

/** The prefix is no Latin-1 character, so no other key that came from a peer's bytes can equal the result. */
function seeded(key: string): string {
  return key.length <= MAX_INDEX_DIGITS ? `\u0100${key}` : key;
}
