import type { Figure, Method } from './figures.ts';
import { pairedRatio } from './intervals.ts';

export const MOST_ROUNDS = 1000;
/** A few samples can agree by chance, and stopping on that would make the intervals too narrow. */
const LEAST_ROUNDS_FOR_PRECISION = 6;

/** How long to go on sampling a workload. */
export interface Sampling extends Method {
  /** With either of the other two, this is the least. */
  readonly repeats: number;
  /** Such as 0.05, for intervals that reach no more than 5% above their ratio. */
  readonly precision?: number | undefined;
  readonly seconds?: number | undefined;
}

/** It goes by the intervals' width and never by where they lie, so going on cannot fish for a difference. */
export function isEnough(
  sampling: Sampling,
  rounds: number,
  elapsedSeconds: number,
  figures: readonly Figure[],
): boolean {
  const { repeats, precision, seconds, confidence } = sampling;
  if (rounds < repeats) return false;
  if (seconds === undefined || elapsedSeconds >= seconds || rounds >= MOST_ROUNDS) return true;
  return (
    precision !== undefined && rounds >= LEAST_ROUNDS_FOR_PRECISION && imprecision(figures, confidence) <= precision
  );
}

/** What to tell the user if sampling ended short of the precision. */
export function shortfall(workload: string, sampling: Sampling, figures: readonly Figure[]): string[] {
  const reached = imprecision(figures, sampling.confidence);
  if (sampling.precision === undefined || reached <= sampling.precision) return [];
  const percent = (share: number): string => `${Number((100 * share).toFixed(1))}%`;
  const state = reached <= 1 ? `at ±${percent(reached)}` : 'beyond ±100%';
  return [
    `${workload}: sampling ended ${state}, short of ±${percent(sampling.precision)}. A longer --time may reach it.`,
  ];
}

/** Of the widest interval. Without a baseline, that is of each contender's own mean. */
function imprecision(figures: readonly Figure[], confidence: number): number {
  const intervals = figures
    .filter(({ isAside }) => !isAside)
    .flatMap(({ ratios, contenders }) => {
      if (Object.keys(ratios).length > 0) return Object.values(ratios);
      const samples = Object.values(contenders).map((summary) => summary?.samples ?? []);
      return samples.map((values) => pairedRatio(values, Array(values.length).fill(1), confidence));
    })
    .filter((interval) => interval !== undefined);
  return Math.max(0, ...intervals.map(({ ratio, high = Number.POSITIVE_INFINITY }) => high / ratio - 1));
}
