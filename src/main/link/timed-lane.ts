import type { Clock } from '../runtime/clock.ts';
import { Lane } from './lane.ts';

/** The cells that one circuit's lanes have sent, and how long in all those were queued. */
export interface QueueTimes {
  cells: number;
  waitedMs: number;
}

/** Takes a Lane's place while CellStatistics is on, so that otherwise no cell pays for it. */
export class TimedLane extends Lane {
  readonly #times: QueueTimes;
  readonly #clock: Clock;

  constructor(times: QueueTimes, clock: Clock, ...lane: ConstructorParameters<typeof Lane>) {
    super(...lane);
    this.#times = times;
    this.#clock = clock;
  }

  override shift(): number {
    // A closed lane is dropping its cells.
    if (this.isOpen) {
      const nowMs = this.#clock.monotonicMs();
      this.#times.cells++;
      this.#times.waitedMs += Math.floor(nowMs) - this.oldestMs(nowMs);
    }
    return super.shift();
  }
}
