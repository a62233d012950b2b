import { Signal } from '../../shared/util/signal.ts';

const INT32_MAX = 2 ** 31 - 1;

/** The `params` line of the current consensus. Hot paths read theirs once per change, not per use. */
export class NetworkParams {
  readonly changed = new Signal();
  #values: ReadonlyMap<string, number> = new Map();

  /** The consensus's value clamped to its range, or `fallback` if the consensus is silent. */
  get(name: string, fallback: number, min = 0, max = INT32_MAX): number {
    const value = this.#values.get(name);
    return value === undefined ? fallback : Math.min(Math.max(value, min), max);
  }

  flag(name: string, fallback: boolean): boolean {
    return this.get(name, Number(fallback), 0, 1) === 1;
  }

  update(values: ReadonlyMap<string, number>): void {
    this.#values = values;
    this.changed.emit();
  }
}
