export const NOT_IN_HEAP = -1;

export interface HeapItem {
  /** Lowest first. */
  priority: number;
  heapIndex: number;
}

/** A binary min-heap whose items know their place, so that any of them can be moved or removed in O(log n). */
export class Heap<T extends HeapItem> {
  readonly #items: T[] = [];

  get size(): number {
    return this.#items.length;
  }

  get first(): T | undefined {
    return this.#items.length > 0 ? this.#items[0] : undefined;
  }

  /** The first item stays first for as long as its priority is at most this. */
  get secondPriority(): number {
    const items = this.#items;
    if (items.length < 2) return Number.POSITIVE_INFINITY;
    const { priority } = items[1] as T;
    return items.length > 2 ? Math.min(priority, (items[2] as T).priority) : priority;
  }

  /** Adds the item, or moves it after its priority has changed. */
  place(item: T): void {
    this.#sift(item, item.heapIndex === NOT_IN_HEAP ? this.#items.push(item) - 1 : item.heapIndex);
  }

  remove(item: T): void {
    const index = item.heapIndex;
    if (index === NOT_IN_HEAP) return;
    item.heapIndex = NOT_IN_HEAP;
    const last = this.#items.pop() as T;
    if (last !== item) this.#sift(last, index);
  }

  #sift(item: T, from: number): void {
    const items = this.#items;
    let index = from;
    while (index > 0) {
      const parent = (index - 1) >> 1;
      if ((items[parent] as T).priority <= item.priority) break;
      this.#put(items[parent] as T, index);
      index = parent;
    }
    for (let child = 2 * index + 1; child < items.length; child = 2 * index + 1) {
      if (child + 1 < items.length && (items[child + 1] as T).priority < (items[child] as T).priority) child++;
      if ((items[child] as T).priority >= item.priority) break;
      this.#put(items[child] as T, index);
      index = child;
    }
    this.#put(item, index);
  }

  #put(item: T, index: number): void {
    this.#items[index] = item;
    item.heapIndex = index;
  }
}
