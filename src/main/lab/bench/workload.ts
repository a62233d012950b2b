import type { Program } from '../daemon.ts';
import type { Lab } from '../lab.ts';
import type { CpuUse } from '../usage.ts';

export interface Contender {
  /** Also its nickname. */
  readonly name: 'ramson' | 'ramsonThreads' | 'tor' | 'torVanilla';
  readonly label: string;
  readonly program: Program;
  readonly torrc: readonly string[];
  readonly nodeFlags?: readonly string[];
}

export const CONTENDERS: readonly Contender[] = [
  { name: 'ramson', label: 'Ramson', program: 'ramson', torrc: ['LinkThreads 0'] },
  { name: 'ramsonThreads', label: 'Ramson, 2 link threads', program: 'ramson', torrc: ['LinkThreads 2'] },
  { name: 'tor', label: 'C tor', program: 'tor', torrc: [] },
  { name: 'torVanilla', label: 'C tor, Vanilla', program: 'tor', torrc: ['Schedulers Vanilla'] },
];

/** Ratios to C tor with its default scheduler. */
export interface Target {
  readonly must: number;
  readonly aim: number;
}

export interface Measure {
  readonly title: string;
  readonly unit: string;
  readonly better: 'lower' | 'higher';
  /** For Ramson without link threads, and with them. */
  readonly target?: Target;
  readonly threadsTarget?: Target;
  /** It is one part of that measure, and its ratios are to C tor's whole. */
  readonly partOf?: string;
}

export interface Setting {
  readonly lab: Lab;
  readonly contenders: readonly Contender[];
  /** Scales how long each sample runs, and how many bytes it moves. */
  readonly effort: number;
}

/** Takes one sample of one contender. A measure that does not apply to it is left out. */
export type Sampler = (contender: Contender) => Promise<Readonly<Record<string, number | undefined>>>;

export interface Workload {
  readonly name: string;
  readonly about: string;
  readonly measures: Readonly<Record<string, Measure>>;
  /** It runs only when it is named. */
  readonly isExtra?: boolean;
  /** Its other nodes are C tor. */
  readonly needsTor?: boolean;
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
    [`${key}Main`]: { ...measure("main thread's "), partOf: key, ...main },
    [`${key}Links`]: { ...measure("link threads' "), partOf: key },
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

export const PAUSE: Measure = { title: 'longest pause of the main thread', unit: 'ms', better: 'lower' };
