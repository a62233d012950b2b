import type { Clock } from './clock.ts';

/** A few that hold much can take as long as many that hold nothing. */
const TURN_MS = 5;

/** Spreads the closing of a great many things over turns of the loop. The first few in a turn close at once. */
export class Teardown {
  readonly #clock: Pick<Clock, 'monotonicMs' | 'soon'>;
  readonly #perTurn: number;
  #arriving: (() => void)[] = [];
  /** Reversed, so that the oldest is last. */
  #leaving: (() => void)[] = [];
  #taken = 0;
  #spentMs = 0;

  constructor(clock: Pick<Clock, 'monotonicMs' | 'soon'>, perTurn: number) {
    this.#clock = clock;
    this.#perTurn = perTurn;
  }

  /** `close` must not throw. */
  run(close: () => void): void {
    this.#arriving.push(close);
    if (this.#hasTime()) this.step();
  }

  /** Closes the oldest that waits, if any. Whoever opens such things calls it, so that closing never falls behind. */
  step(): boolean {
    if (this.#leaving.length === 0) [this.#leaving, this.#arriving] = [this.#arriving.reverse(), this.#leaving];
    const close = this.#leaving.pop();
    if (!close) return false;
    if (this.#taken++ === 0) this.#clock.soon(this.#renew);
    const startMs = this.#clock.monotonicMs();
    close();
    this.#spentMs += this.#clock.monotonicMs() - startMs;
    return true;
  }

  /** Closes all that wait. */
  finish(): void {
    while (this.step());
  }

  #hasTime(): boolean {
    return this.#taken < this.#perTurn && this.#spentMs < TURN_MS;
  }

  readonly #renew = (): void => {
    this.#taken = 0;
    this.#spentMs = 0;
    while (this.#hasTime() && this.step());
  };
}
