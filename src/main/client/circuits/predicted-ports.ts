import { HOUR_MS } from '../../../shared/util/time.ts';
import type { Clock } from '../../runtime/clock.ts';

const MAX_PORTS = 16;
export const PREDICTION_MS = HOUR_MS;

/** The ports that applications have used within the hour, and so may use again. Port 0 stands for look-ups. */
export class PredictedPorts {
  readonly #clock: Clock;
  /** Least recently used first. */
  readonly #usedMs = new Map<number, number>();

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** Most recently used first. */
  get ports(): number[] {
    const sinceMs = this.#clock.monotonicMs() - PREDICTION_MS;
    return [...this.#usedMs].flatMap(([port, usedMs]) => (usedMs > sinceMs ? port : [])).reverse();
  }

  note(port: number): void {
    this.#usedMs.delete(port);
    const [oldest = port] = this.#usedMs.keys();
    if (this.#usedMs.size >= MAX_PORTS) this.#usedMs.delete(oldest);
    this.#usedMs.set(port, this.#clock.monotonicMs());
  }

  forget(port: number): void {
    this.#usedMs.delete(port);
  }
}
