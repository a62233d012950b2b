import type { Clock } from './clock.ts';

/** Keeps one kind of work to so many steps in each turn of the event loop. Those who must wait take a step each in turn. */
export class StepBudget {
  readonly #clock: Clock;
  readonly #stepsPerTurn: number;
  readonly #waiting = new Set<() => void>();
  #taken = 0;
  #next: (() => void) | undefined;

  constructor(clock: Clock, stepsPerTurn: number) {
    this.#clock = clock;
    this.#stepsPerTurn = stepsPerTurn;
  }

  /** Whether a step may be taken now. If not, `resume` is called when it may ask again; it must not throw. */
  take(resume: () => void): boolean {
    if (resume !== this.#next && (this.#waiting.size > 0 || this.#taken === this.#stepsPerTurn)) {
      this.#waiting.add(resume);
      return false;
    }
    this.#next = undefined;
    if (this.#taken++ === 0) this.#clock.soon(this.#renew);
    return true;
  }

  readonly #renew = (): void => {
    this.#taken = 0;
    // A Set's iterator visits what is added behind it, so one with more to do goes round again.
    for (const resume of this.#waiting) {
      if (this.#taken === this.#stepsPerTurn) break;
      this.#waiting.delete(resume);
      this.#next = resume;
      resume();
    }
    this.#next = undefined;
  };
}
