import type { Program } from '../daemon.ts';
import type { Lab } from '../lab.ts';

export interface Contender {
  /** Also its nickname. */
  readonly name: 'ramson' | 'tor' | 'torVanilla';
  readonly label: string;
  readonly program: Program;
  readonly torrc: readonly string[];
  readonly nodeFlags?: readonly string[];
}

export const CONTENDERS: readonly Contender[] = [
  { name: 'ramson', label: 'Ramson', program: 'ramson', torrc: [] },
  { name: 'tor', label: 'C tor', program: 'tor', torrc: [] },
  { name: 'torVanilla', label: 'C tor, Vanilla', program: 'tor', torrc: ['Schedulers Vanilla'] },
];

export interface Measure {
  readonly title: string;
  readonly unit: string;
  readonly better: 'lower' | 'higher';
  /** Ratios to C tor with its default scheduler. */
  readonly target?: { readonly must: number; readonly aim: number };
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

export const PAUSE: Measure = { title: 'longest pause of the main thread', unit: 'ms', better: 'lower' };
