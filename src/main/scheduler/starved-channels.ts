import { NOT_IN_HEAP } from '../../shared/util/heap.ts';
import type { ChannelQueue } from './channel-queue.ts';

const PATIENCE_MS = 100;

/**
 * Channels that wait for bandwidth. Those that have long had cells waiting get every second cell, in turn. A new
 * circuit has the best priority, so a peer with thousands of them could otherwise stop every other link.
 */
export class StarvedChannels {
  /** In the order of their turns, each with the time since which it has had cells waiting. */
  readonly #sinceMs = new Map<ChannelQueue, number>();
  #hasNextCell = false;

  get size(): number {
    return this.#sinceMs.size;
  }

  add(queue: ChannelQueue, nowMs: number): void {
    if (!this.#sinceMs.has(queue)) this.#sinceMs.set(queue, nowMs);
  }

  delete(queue: ChannelQueue): void {
    this.#sinceMs.delete(queue);
  }

  /** The pending channel to take the next cell from: one of these, or else the `best` by priority. */
  choose(best: ChannelQueue, nowMs: number): ChannelQueue {
    const [next] = this.#hasNextCell ? this.#sinceMs : [];
    if (!next || nowMs - next[1] < PATIENCE_MS) return best;
    const [queue] = next;
    if (queue.heapIndex !== NOT_IN_HEAP) return queue;
    // One that waits for anything but bandwidth would hold up the others.
    if (!queue.isHeld) this.#sendToBack(queue);
    return best;
  }

  served(queue: ChannelQueue, byPriority: boolean): void {
    this.#sendToBack(queue);
    this.#hasNextCell = byPriority;
  }

  #sendToBack(queue: ChannelQueue): void {
    const sinceMs = this.#sinceMs.get(queue);
    this.#sinceMs.delete(queue);
    if (sinceMs !== undefined && queue.hasCells) this.#sinceMs.set(queue, sinceMs);
  }
}
