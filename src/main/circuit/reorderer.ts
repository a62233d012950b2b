import { PeerError } from '../../shared/errors.ts';
import { offsetOf } from '../../shared/pool/cell-pool.ts';
import { CellQueue } from '../../shared/pool/cell-queue.ts';
import { SLOT_BODY_AT, SLOT_BYTES, SLOT_CELL_AT } from '../../shared/pool/layout.ts';
import type { CircuitContext } from './context.ts';
import type { Hop } from './hop.ts';
import { opensStream, type StreamGroup } from './stream-group.ts';

/** Further ahead than any leg can honestly be, and small enough that the low 32 bits tell waiting numbers apart. */
const MAX_GAP = 2 ** 30;

/**
 * Puts a conflux set's messages back in order. Each leg's own come in order, so one queue for each leg is enough. A
 * waiting slot keeps its sequence number where a cell has its circuit id.
 */
export class Reorderer {
  delivered = 0;
  readonly #context: CircuitContext;
  readonly #streams: StreamGroup;
  /** A queue outlives its leg until it is empty. */
  readonly #queues = new Map<Hop, CellQueue>();
  readonly #resume: () => void;
  #waiting = 0;

  /** `resume` is called in a later turn if there was no time for all that is in order. It must `drain`. */
  constructor(context: CircuitContext, streams: StreamGroup, resume: () => void) {
    this.#context = context;
    this.#streams = streams;
    this.#resume = resume;
  }

  receive(hop: Hop, sequence: number, slot: number, nowMs: number): void {
    const gap = sequence - this.delivered;
    if (gap < 1 || gap > MAX_GAP) throw new PeerError('conflux sequence number out of range');
    if (gap > 1) {
      this.#hold(hop, sequence, slot, nowMs);
      return;
    }
    this.delivered++;
    this.#streams.deliver(slot, hop.format, nowMs);
    this.drain(nowMs);
  }

  drain(nowMs: number): void {
    while (this.#waiting > 0 && this.#deliverWaiting(nowMs));
  }

  oldestMs(): number {
    const nowMs = this.#context.clock.monotonicMs();
    return Math.min(...Array.from(this.#queues.values(), (queue) => queue.oldestMs(nowMs)));
  }

  clear(): void {
    for (const queue of this.#queues.values()) queue.clear();
    this.#queues.clear();
    this.#waiting = 0;
  }

  #hold(hop: Hop, sequence: number, slot: number, nowMs: number): void {
    const { pool, memory, tuning } = this.#context;
    let queue = this.#queues.get(hop);
    if (
      (this.#waiting + 1) * SLOT_BYTES > tuning.maxReorderBytes ||
      (!queue && this.#queues.size >= 2 * tuning.maxLegs)
    ) {
      throw new PeerError('too much is waiting to be put in order');
    }
    if (!queue) {
      queue = new CellQueue(pool, memory.accounts.reorder);
      this.#queues.set(hop, queue);
    }
    pool.bytesOf(slot).writeInt32BE(sequence | 0, offsetOf(slot) + SLOT_CELL_AT);
    queue.push(slot, nowMs);
    this.#waiting++;
  }

  /** Delivers the next message if it is here, and need not wait its turn. */
  #deliverWaiting(nowMs: number): boolean {
    const { pool, heldRequests } = this.#context;
    for (const [hop, queue] of this.#queues) {
      const gap = (pool.bytesOf(queue.head).readInt32BE(offsetOf(queue.head) + SLOT_CELL_AT) - this.delivered) | 0;
      if (gap < 1) throw new PeerError('conflux sequence number used twice');
      if (gap > 1) continue;
      const command = hop.format.command(pool.bytesOf(queue.head), offsetOf(queue.head) + SLOT_BODY_AT);
      if (opensStream(command) && !heldRequests.take(this.#resume)) return false;
      const slot = queue.shift();
      if (queue.length === 0) this.#queues.delete(hop);
      this.#waiting--;
      this.delivered++;
      try {
        this.#streams.deliver(slot, hop.format, nowMs);
      } finally {
        pool.settle(slot);
      }
      return true;
    }
    return false;
  }
}
