/** Items by small whole numbers, which it chooses, and uses again once they are free. */
export class Table<T> {
  readonly #items: (T | undefined)[] = [];
  readonly #free: number[] = [];

  get size(): number {
    return this.#items.length - this.#free.length;
  }

  /** The number that the next item will get. */
  get nextId(): number {
    return this.#free.at(-1) ?? this.#items.length;
  }

  get(id: number): T | undefined {
    return this.#items[id];
  }

  add(item: T): number {
    const id = this.#free.pop() ?? this.#items.length;
    this.#items[id] = item;
    return id;
  }

  remove(id: number): void {
    if (this.#items[id] === undefined) return;
    this.#items[id] = undefined;
    this.#free.push(id);
  }

  /** A copy, so the table may change meanwhile. */
  values(): T[] {
    return this.#items.filter((item) => item !== undefined);
  }
}
