import { Heap, type HeapItem, NOT_IN_HEAP } from '../../shared/util/heap.ts';
import type { ChannelQueue } from './channel-queue.ts';

/** Its priority is the time at which it ends. */
interface Hold extends HeapItem {
  readonly queue: ChannelQueue;
}

/** Channels that have used up their KIST limit, and when to look at each again. */
export class HeldChannels {
  readonly #holds = new Map<ChannelQueue, Hold>();
  readonly #byTime = new Heap<Hold>();

  get size(): number {
    return this.#byTime.size;
  }

  add(queue: ChannelQueue, untilMs: number): void {
    const hold = { queue, priority: untilMs, heapIndex: NOT_IN_HEAP };
    this.delete(queue);
    this.#holds.set(queue, hold);
    this.#byTime.place(hold);
  }

  delete(queue: ChannelQueue): void {
    const hold = this.#holds.get(queue);
    if (hold) this.#byTime.remove(hold);
    this.#holds.delete(queue);
  }

  takeDue(nowMs: number): ChannelQueue | undefined {
    const hold = this.#byTime.first;
    if (!hold || hold.priority > nowMs) return undefined;
    this.delete(hold.queue);
    return hold.queue;
  }
}
