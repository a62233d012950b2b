import { randomInt } from 'node:crypto';

/** A source of uniform numbers in [0, 1). Tests pass a seeded one. Never a source of keys. */
export type Random = () => number;

const RANGE = 2 ** 47;

export const secureRandom: Random = () => randomInt(RANGE) / RANGE;

/** A whole number from `low` up to but excluding `high`. */
export function between(random: Random, low: number, high: number): number {
  return low + Math.floor(random() * (high - low));
}

export function pick<T>(random: Random, items: readonly T[]): T | undefined {
  return items[between(random, 0, items.length)];
}

export function shuffled<T>(random: Random, items: Iterable<T>): T[] {
  return Array.from(items, (item) => ({ item, order: random() }))
    .sort((a, b) => a.order - b.order)
    .map(({ item }) => item);
}
