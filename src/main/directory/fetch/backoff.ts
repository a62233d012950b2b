import { between, type Random } from '../../../shared/util/random.ts';
import { HOUR_MS, SECOND_MS } from '../../../shared/util/time.ts';

/** A test network's documents change within seconds, and nobody else uses its servers. */
const TESTING = { stepMs: 100, maxMs: SECOND_MS };
const PUBLIC = { stepMs: SECOND_MS, maxMs: HOUR_MS };

/** How the attempts to get one thing stand, for the control port. */
export interface Attempts {
  /** On the monotonic clock. */
  readonly dueMs: number;
  /** How often the delay has been drawn. */
  readonly steps: number;
  readonly failures: number;
  readonly lastDelayMs: number;
}

/** Decorrelated jitter: each delay is drawn from between the first one and three times the last. */
export class Backoff implements Attempts {
  steps = 0;
  failures = 0;
  #dueMs: number;
  #lastSteps: number;
  readonly #baseSteps: number;
  readonly #pace: typeof PUBLIC;

  constructor(nowMs: number, initialDelayMs: number, isTesting: boolean) {
    this.#pace = isTesting ? TESTING : PUBLIC;
    this.#dueMs = nowMs + initialDelayMs;
    this.#lastSteps = initialDelayMs / this.#pace.stepMs;
    this.#baseSteps = Math.max(this.#lastSteps, 1);
  }

  get dueMs(): number {
    return this.#dueMs;
  }

  get lastDelayMs(): number {
    return this.steps > 0 ? this.#lastSteps * this.#pace.stepMs : 0;
  }

  /** Call it on each failure, or on each attempt where attempts may overlap. */
  count(nowMs: number, random: Random, cause: 'failure' | 'attempt' = 'failure'): void {
    this.steps++;
    if (cause === 'failure') this.failures++;
    const { stepMs, maxMs } = this.#pace;
    const drawn = between(random, this.#baseSteps, Math.max(3 * this.#lastSteps, this.#baseSteps + 1));
    this.#lastSteps = Math.min(drawn, Math.max(maxMs / stepMs, this.#baseSteps));
    this.#dueMs = nowMs + this.#lastSteps * stepMs;
  }
}
