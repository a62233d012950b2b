import { Shares } from '../../shared/util/shares.ts';
import type { Clock } from './clock.ts';

/** Keeps one kind of work to a few milliseconds in each turn of the event loop. What must wait goes owner by owner. */
export class TurnBudget {
  readonly #clock: Clock;
  readonly #budgetMs: number;
  readonly #waiting = new Shares<object>();
  readonly #work = new WeakMap<object, () => void>();
  #spentMs = 0;

  constructor(clock: Clock, budgetMs: number) {
    this.#clock = clock;
    this.#budgetMs = budgetMs;
  }

  /** Only what `work` does before it returns is counted. Callers bound how many wait; an `asker` has one at a time. */
  run<T>(asker: object, owners: readonly unknown[], work: () => T | Promise<T>): Promise<T> {
    return new Promise((resolve) => {
      this.#work.set(asker, () => resolve(new Promise<T>((done) => done(work()))));
      this.#waiting.add(asker, owners);
      this.#serve();
    });
  }

  /** Work that is still waiting is never done, and its promise never settles. */
  cancel(asker: object): void {
    this.#waiting.delete(asker);
    this.#work.delete(asker);
  }

  #serve(): void {
    while (this.#spentMs < this.#budgetMs && this.#waiting.size > 0) {
      const startMs = this.#clock.monotonicMs();
      const asker = this.#waiting.shift() as object;
      const work = this.#work.get(asker);
      this.#work.delete(asker);
      work?.();
      const tookMs = this.#clock.monotonicMs() - startMs;
      if (this.#spentMs === 0 && tookMs > 0) this.#clock.soon(this.#renew);
      this.#spentMs += tookMs;
    }
  }

  readonly #renew = (): void => {
    this.#spentMs = 0;
    this.#serve();
  };
}
