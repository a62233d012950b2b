import type { Clock } from './clock.ts';

/** Spreads the closing of a great many things over turns of the loop. The first few in a turn close at once. */
export class Teardown {
  readonly #clock: Pick<Clock, 'soon'>;
  readonly #perTurn: number;
  #arriving: (() => void)[] = [];
  /** Reversed, so that the oldest is last. */
  #leaving: (() => void)[] = [];
  #taken = 0;

  constructor(clock: Pick<Clock, 'soon'>, perTurn: number) {
    this.#clock = clock;
    this.#perTurn = perTurn;
  }

  /** `close` must not throw. */
  run(close: () => void): void {
    this.#arriving.push(close);
    if (this.#taken < this.#perTurn) this.step();
  }

  /** Closes the oldest that waits, if any. Whoever opens such things calls it, so that closing never falls behind. */
  step(): boolean {
    if (this.#leaving.length === 0) [this.#leaving, this.#arriving] = [this.#arriving.reverse(), this.#leaving];
    const close = this.#leaving.pop();
    if (!close) return false;
    if (this.#taken++ === 0) this.#clock.soon(this.#renew);
    close();
    return true;
  }

  /** Closes all that wait. */
  finish(): void {
    while (this.step());
  }

  readonly #renew = (): void => {
    this.#taken = 0;
    while (this.#taken < this.#perTurn && this.step());
  };
}
