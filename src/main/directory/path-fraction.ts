import type { KnownRelay } from './known-relay.ts';

const DEFAULT_WEIGHT_SCALE = 10_000;

/**
 * The chance that a path drawn by weight has a descriptor for all three hops. Building circuits with too few would let
 * a cache steer us, by withholding the descriptors of the relays that it does not control.
 */
export function pathFraction(relays: readonly KnownRelay[], weights: ReadonlyMap<string, number>): number {
  const positions = { g: new Share(), m: new Share(), e: new Share() };
  const factors = (position: string) =>
    ['m', 'g', 'e', 'd'].map((kind) => weights.get(`W${position}${kind}`) ?? DEFAULT_WEIGHT_SCALE);
  const [asGuard, asMiddle, asExit] = [factors('g'), factors('m'), factors('e')];
  for (const relay of relays) {
    const [isGuard, isExit] = [relay.hasFlag('Guard'), relay.hasFlag('Exit') && !relay.hasFlag('BadExit')];
    const kind = Number(isGuard) + 2 * Number(isExit);
    const { weight, hasDescriptor } = relay;
    positions.m.add(weight * (asMiddle[kind] ?? 0), hasDescriptor);
    if (isGuard) positions.g.add(weight * (asGuard[kind] ?? 0), hasDescriptor);
    if (isExit) positions.e.add(weight * (asExit[kind] ?? 0), hasDescriptor);
  }
  const middle = positions.m.fraction ?? 0;
  return (positions.g.fraction ?? middle) * middle * (positions.e.fraction ?? middle);
}

class Share {
  readonly #all = { count: 0, weight: 0 };
  readonly #held = { count: 0, weight: 0 };

  /** By count where nothing has weight, and undefined where there is no relay. */
  get fraction(): number | undefined {
    if (this.#all.weight > 0) return this.#held.weight / this.#all.weight;
    return this.#all.count > 0 ? this.#held.count / this.#all.count : undefined;
  }

  add(weight: number, isHeld: boolean): void {
    this.#all.count++;
    this.#all.weight += weight;
    if (!isHeld) return;
    this.#held.count++;
    this.#held.weight += weight;
  }
}
