import { NOT_IN_HEAP } from '../../shared/util/heap.ts';
import type { ChannelQueue } from './channel-queue.ts';

const PATIENCE_MS = 100;

/**
 * Channels that wait for bandwidth. Those that have long had cells waiting get every second cell, in turn. A new
 * circuit has the best priority, so a peer with thousands of them could otherwise stop every other link.
 */
export class StarvedChannels {
  /** Oldest first, each with the time since which it has had cells waiting. */
  readonly #patient = new Map<ChannelQueue, number>();
  /** In the order of their turns. */
  readonly #starved = new Set<ChannelQueue>();
  #hasNextCell = false;

  get size(): number {
    return this.#patient.size + this.#starved.size;
  }

  add(queue: ChannelQueue, nowMs: number): void {
    if (!this.#patient.has(queue) && !this.#starved.has(queue)) this.#patient.set(queue, nowMs);
  }

  delete(queue: ChannelQueue): void {
    this.#patient.delete(queue);
    this.#starved.delete(queue);
  }

  /** The pending channel to take the next cell from: one of these, or else the `best` by priority. */
  choose(best: ChannelQueue, nowMs: number): ChannelQueue {
    if (!this.#hasNextCell) return best;
    for (const [queue, sinceMs] of this.#patient) {
      if (nowMs - sinceMs < PATIENCE_MS) break;
      this.#patient.delete(queue);
      this.#starved.add(queue);
    }
    const [next] = this.#starved;
    if (!next) return best;
    if (next.heapIndex !== NOT_IN_HEAP) return next;
    // One that waits for anything but bandwidth would hold up the others.
    if (!next.isHeld) this.#sendToBack(next);
    return best;
  }

  served(queue: ChannelQueue, byPriority: boolean): void {
    this.#sendToBack(queue);
    this.#hasNextCell = byPriority;
  }

  #sendToBack(queue: ChannelQueue): void {
    if (!queue.hasCells) this.delete(queue);
    else if (this.#starved.delete(queue)) this.#starved.add(queue);
  }
}
