import type { LineShape } from '../../testnet/forwarder.ts';
import { builtIn, type Contender } from '../contenders/contender.ts';
import type { Lab } from '../lab.ts';
import type { Quantity } from '../report/figures.ts';
import type { CpuUse } from '../usage.ts';

export const CONTENDERS: readonly Contender[] = [
  builtIn('ramson', 'Ramson', 'ramson', ['LinkThreads 0']),
  builtIn('ramsonThreads', 'Ramson, 2 link threads', 'ramson', ['LinkThreads 2']),
  builtIn('tor', 'C tor', 'tor'),
  builtIn('torVanilla', 'C tor, Vanilla', 'tor', ['Schedulers Vanilla']),
];

/** Ratios to C tor with its default scheduler. */
export interface Target {
  readonly must: number;
  readonly aim: number;
}

export interface Measure extends Quantity {
  /** For Ramson without link threads, and with them. */
  readonly target?: Target;
  readonly threadsTarget?: Target;
  /** It is one part of that measure, and its targets are ratios to C tor's whole. */
  readonly partOf?: string;
}

export interface Setting {
  readonly lab: Lab;
  readonly contenders: readonly Contender[];
  /** Scales how long each sample runs, and how many bytes it moves. */
  readonly effort: number;
  /** Every link between nodes crosses such a line. */
  readonly line?: LineShape | undefined;
}

/** By measure. One that does not apply is left out. */
export type Values = Readonly<Record<string, number | undefined>>;

/** Takes one sample of one contender. */
export type Sampler = (contender: Contender) => Promise<Values>;

export interface Workload {
  readonly name: string;
  readonly about: string;
  readonly measures: Readonly<Record<string, Measure>>;
  /** It runs only when it is named. */
  readonly isExtra?: boolean;
  /** Its other nodes are C tor. */
  readonly needsTor?: boolean;
  /** Its load has this fixed rate, in one direction of one relay's line. */
  readonly bytesPerSecond?: number | undefined;
  /** Memory is measured in a new process, so each repeat sets up anew. Otherwise one unrecorded round warms up. */
  readonly needsFreshRelays?: boolean;
  setUp(setting: Setting): Promise<Sampler>;
}

export function forBoth(target: Target): Targets {
  return { target, threadsTarget: target };
}

type Targets = Pick<Measure, 'target' | 'threadsTarget'>;

/** Three measures of CPU time: that of all threads under `key`, the main thread's, and the link threads'. */
export function cpuMeasures(
  per: string,
  unit: string,
  { key = 'cpu', all, main }: { key?: string; all?: Targets; main?: Targets } = {},
): Record<string, Measure> {
  const measure = (whose: string): Measure => ({ title: `${whose}CPU ${per}`, unit, better: 'lower' });
  return {
    [key]: { ...measure(''), ...all },
    [`${key}Main`]: { ...measure("main thread's "), partOf: key, isAside: true, ...main },
    [`${key}Links`]: { ...measure("link threads' "), partOf: key, isAside: true },
  };
}

/** A sample's values for `cpuMeasures`. */
export function cpuValues(
  { all, main, links }: CpuUse,
  divisor: number,
  key = 'cpu',
): Record<string, number | undefined> {
  return { [key]: all / divisor, [`${key}Main`]: main / divisor, [`${key}Links`]: links && links / divisor };
}

export const PAUSE: Measure = {
  title: 'longest pause of the main thread',
  unit: 'ms',
  better: 'lower',
  basis: 'clock',
  isAside: true,
};
