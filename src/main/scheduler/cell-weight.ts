/** Far from overflow, and about half an hour at the usual half-life. */
const MAX_EXPONENT = 64;

/**
 * EWMA without a pass over every circuit on each tick: old cells keep their weight, and a new cell weighs twice as
 * much with each half-life. That orders circuits exactly as decaying their counts would.
 */
export class CellWeight {
  #halfLifeMs = 30_000;
  #exponent = 0;
  #updatedMs: number;
  readonly #rescale: (factor: number) => void;

  /** `rescale` must multiply every circuit's count by its argument. */
  constructor(nowMs: number, rescale: (factor: number) => void) {
    this.#updatedMs = nowMs;
    this.#rescale = rescale;
  }

  set halfLifeMs(value: number) {
    this.#halfLifeMs = value;
  }

  at(nowMs: number): number {
    this.#exponent += (nowMs - this.#updatedMs) / this.#halfLifeMs;
    this.#updatedMs = nowMs;
    if (this.#exponent > MAX_EXPONENT) {
      this.#rescale(2 ** -this.#exponent);
      this.#exponent = 0;
    }
    return 2 ** this.#exponent;
  }
}
