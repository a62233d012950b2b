import { MINUTE_MS } from '../../../shared/util/time.ts';
import type { Clock, Timer } from '../../runtime/clock.ts';

export const DEFAULT_STALL_MS = 5 * MINUTE_MS;

/** Fires once when nothing has moved for `stallMs`, or `totalMs` after its start. Feeding it resets no timer. */
export class Watchdog {
  #fedMs: number;
  #timer: Timer;
  readonly #clock: Clock;

  constructor(clock: Clock, stallMs: number, totalMs: number, onExpiry: () => void) {
    this.#clock = clock;
    this.#fedMs = clock.monotonicMs();
    const endMs = this.#fedMs + totalMs;
    const check = (): void => {
      const leftMs = Math.min(this.#fedMs + stallMs, endMs) - clock.monotonicMs();
      if (leftMs > 0) this.#timer = clock.after(leftMs, check);
      else onExpiry();
    };
    this.#timer = clock.after(Math.min(stallMs, totalMs), check);
  }

  get fedMs(): number {
    return this.#fedMs;
  }

  feed(): void {
    this.#fedMs = this.#clock.monotonicMs();
  }

  cancel(): void {
    this.#timer.cancel();
  }
}
