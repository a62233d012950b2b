import { MINUTE_MS } from '../../../shared/util/time.ts';
import type { Clock, Timer } from '../../runtime/clock.ts';

/** Short enough that the wall clock cannot drift far meanwhile. */
const LONGEST_SLEEP_MS = 5 * MINUTE_MS;

/** Runs a step when woken, and again after the delay that the step returns. Infinity waits to be woken. */
export class Alarm {
  #timer: Timer | undefined;
  #isClosed = false;
  readonly #clock: Clock;
  readonly #step: () => number;

  constructor(clock: Clock, step: () => number) {
    this.#clock = clock;
    this.#step = step;
  }

  wake(): void {
    this.#set(0);
  }

  close(): void {
    this.#isClosed = true;
    this.#timer?.cancel();
  }

  #set(delayMs: number): void {
    this.#timer?.cancel();
    if (this.#isClosed || delayMs === Number.POSITIVE_INFINITY) return;
    this.#timer = this.#clock.after(Math.min(delayMs, LONGEST_SLEEP_MS), () => this.#set(this.#step()));
  }
}
