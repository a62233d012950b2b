import { doubtAt, fieldAt, isNumber, type Json, type Series, textIn } from '../report/earlier-run.ts';
import { byName, type Figure, type Method, type Quantity, weigh } from '../report/figures.ts';
import { MIB } from './scenario.ts';
import type { Result } from './verdict.ts';

// Trials as samples. They are read by the names of their fields, so that an older stress.json gives what it has.

interface Gauge extends Quantity {
  readonly measure: string;
  /** Not a number if the result lacks it. */
  read(field: (...path: string[]) => number): number;
}

const SIZE = { unit: 'MiB', better: 'lower', basis: 'size' } as const;
const WAIT = { unit: 'ms', better: 'lower', basis: 'clock' } as const;
const GAUGES: readonly Gauge[] = [
  { measure: 'peak', title: 'peak RSS', ...SIZE, read: (field) => field('peakRss') / MIB },
  {
    measure: 'growth',
    title: 'peak above idle',
    ...SIZE,
    read: (field) => (field('peakRss') - field('idle', 'rss')) / MIB,
  },
  { measure: 'medianWait', title: 'median wait', ...WAIT, read: (field) => 1000 * field('quiet', 'medianSeconds') },
  { measure: 'longestWait', title: 'longest wait', ...WAIT, read: (field) => 1000 * field('quiet', 'longestSeconds') },
];

export function caseName({ scenario, limitMiB }: Pick<Result, 'scenario' | 'limitMiB'>): string {
  return `${scenario}, ${limitMiB} MB`;
}

export function figuresOf(results: readonly Result[], method: Method): Figure[] {
  const series = seriesOfStress(results.map((result) => ({ ...result })));
  return [...new Set(results.map(caseName))].flatMap((workload) =>
    GAUGES.map(({ read: _, ...gauge }) => {
      const own = series.filter((one) => one.workload === workload && one.measure === gauge.measure);
      const samples = own.map(({ program, samples }) => [program, samples] as const);
      return {
        workload,
        ...gauge,
        ...weigh(samples, method),
        doubts: byName(own.map(({ program, doubt }) => [program, doubt])),
      };
    }),
  );
}

/** The results must be in the order of their rounds. */
export function seriesOfStress(results: readonly Json[]): Series[] {
  const found = new Map<string, Series>();
  /** A circuit that was closed has short waits, which are no merit. */
  const spoilt = new Set<string>();
  for (const result of results) {
    const field = (...path: string[]): number => [fieldAt(result, ...path)].find(isNumber) ?? Number.NaN;
    const [scenario, program] = [textIn(result, 'scenario'), textIn(result, 'program')];
    if (!isNumber(field('limitMiB') + field('peakRss'))) throw new Error(`the sizes in ${scenario} are not numbers`);
    const workload = caseName({ scenario, limitMiB: field('limitMiB') });
    for (const { measure, basis, read } of GAUGES) {
      if (!isNumber(read(field))) continue;
      const key = JSON.stringify([workload, measure, program]);
      if (basis === 'clock' && fieldAt(result, 'quiet', 'failure')) spoilt.add(key);
      const before = found.get(key);
      const doubt = before?.doubt ?? doubtAt(result, 'doubts', basis === 'size' ? 'sizes' : 'waits');
      found.set(key, { workload, measure, program, samples: [...(before?.samples ?? []), read(field)], doubt });
    }
  }
  return [...found].flatMap(([key, series]) => (spoilt.has(key) ? [] : series));
}
