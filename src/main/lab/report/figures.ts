import { pairedRatio, type Ratio } from './intervals.ts';
import { type Summary, summarize } from './statistics.ts';

export interface Quantity {
  readonly title: string;
  readonly unit: string;
  readonly better: 'lower' | 'higher';
  /** What it is read from, if not CPU time. That decides what can spoil it. */
  readonly basis?: 'clock' | 'size';
  /** It explains the other figures. Neither --precision nor --compare goes by it. */
  readonly isAside?: boolean;
}

/** Why a figure is shown but not judged. */
export const DOUBTS = ['busy host', 'generator was the bottleneck'] as const;
export type Doubt = (typeof DOUBTS)[number];

/** By a contender's name. It has no prototype, since that may be `constructor` or `__proto__`. */
export type ByName<T> = Readonly<Partial<Record<string, T>>>;

export function byName<T>(entries: Iterable<readonly [string, T | undefined]>): ByName<T> {
  return Object.setPrototypeOf(Object.fromEntries([...entries].filter(([, value]) => value !== undefined)), null);
}

/** One measure of one workload, for every contender. */
export interface Figure extends Quantity {
  readonly workload: string;
  readonly measure: string;
  readonly contenders: ByName<Summary>;
  /** To the baseline. */
  readonly ratios: ByName<Ratio>;
  readonly doubts: ByName<Doubt>;
}

export interface Method {
  /** A contender's name. There is none if only one runs. */
  readonly baseline: string | undefined;
  /** Such as 0.95. */
  readonly confidence: number;
}

/** From each contender's samples, in the order of the rounds. */
export function weigh(
  samples: readonly (readonly [name: string, values: readonly number[]])[],
  { baseline, confidence }: Method,
): Pick<Figure, 'contenders' | 'ratios'> {
  const taken = samples.filter(([, values]) => values.length > 0);
  const base = taken.find(([name]) => name === baseline)?.[1] ?? [];
  const others = taken.filter(([name]) => name !== baseline);
  return {
    contenders: byName(taken.map(([name, values]) => [name, summarize(values)])),
    ratios: byName(others.map(([name, values]) => [name, pairedRatio(values, base, confidence)])),
  };
}

/** A ratio is in doubt if either side is. */
export function doubtOf({ doubts }: Pick<Figure, 'doubts'>, name: string, against?: string): Doubt | undefined {
  return doubts[name] ?? (against === undefined ? undefined : doubts[against]);
}

export function hasFigures({ contenders }: Figure): boolean {
  return Object.keys(contenders).length > 0;
}

export function titleOf({ title, unit }: Quantity): string {
  return unit ? `${title}, ${unit}` : title;
}
