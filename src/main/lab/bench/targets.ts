import { CELL_BYTES } from '../../../shared/cells/constants.ts';
import type { LineShape } from '../../testnet/forwarder.ts';
import { type Contender, isStock } from '../contenders/contender.ts';
import { doubtOf } from '../report/figures.ts';
import { pairedRatio } from '../report/intervals.ts';
import type { Run } from '../report/run.ts';
import { FIGURE_COLUMNS, type Section, tableOf } from '../report/sections.ts';
import { formatNumber } from '../report/statistics.ts';
import type { Result } from './results.ts';

// What is said only of this Ramson, beside the installed tor.

const OURS = ['ramson', 'ramsonThreads'] as const;
const PROJECTED_CORES = [4, 8, 16];

type Ours = (typeof OURS)[number];

/** The targets were set for these programs as they come, on links that are not shaped. */
export function withoutTargetsUnlessOurs(
  results: Result[],
  contenders: readonly Contender[],
  line?: LineShape,
): Result[] {
  const named = (names: readonly string[]): Contender[] => contenders.filter(({ name }) => names.includes(name));
  if (!line && named(OURS).length > 0 && named([...OURS, 'tor']).every(isStock)) return results;
  return results.map(({ target: _, threadsTarget: __, ...result }) => result);
}

/** A main thread's figure is divided by all of C tor's. */
export function verdict(result: Result, name: Ours, confidence: number): string | undefined {
  const target = name === 'ramson' ? result.target : result.threadsTarget;
  const [ours, theirs] = [result.contenders[name], (result.whole ?? result.contenders).tor];
  const found = ours && theirs && pairedRatio(ours.samples, theirs.samples, confidence);
  if (!target || !found) return undefined;
  const { ratio, low = ratio, high = ratio } = found;
  const reaches = (goal: number): boolean => (result.better === 'lower' ? ratio <= goal : ratio >= goal);
  const doubt = doubtOf(result, name, 'tor');
  const shown = ratio.toFixed(2);
  if (doubt) return `${shown} not judged: ${doubt}`;
  const noise = low < target.must && high > target.must ? ', within the noise' : '';
  if (reaches(target.aim)) return `${shown} aim met (${target.aim})${noise}`;
  return `${shown} ${reaches(target.must) ? `met (${target.must}), aim ${target.aim}` : `MISSED (${target.must})`}${noise}`;
}

export function targetsSection({ programs, confidence }: Run, results: readonly Result[]): Section {
  const columns = OURS.map((name) => {
    const label = programs.find((program) => program.name === name)?.label ?? name;
    return [label, (result: Result) => verdict(result, name, confidence)] as const;
  });
  const rows = results.filter((result) => columns.some(([, cell]) => cell(result)));
  return {
    title: "Ramson's targets",
    note: "Ramson's targets, as ratios to C tor. A main thread's is to all of C tor's threads.",
    table: tableOf<Result>(rows, [...FIGURE_COLUMNS, ...columns]),
  };
}

/**
 * One identity's ceiling on larger hosts, if `mixed` ran with link threads. The main thread has one core, and all else
 * that a cell costs is spread over the others.
 */
export function projectionSection(results: readonly Result[]): Section {
  const mixed = (measure: string): Result | undefined =>
    results.find((result) => result.workload === 'mixed' && result.measure === measure);
  const [all, main] = ['cpu', 'cpuMain'].map((measure) => mixed(measure)?.contenders.ramsonThreads?.median);
  const tor = mixed('cpuMain')?.contenders.tor?.median;
  const title = 'More cores';
  if (!all || !main || !mixed('cpu')?.threadsTarget) return { title };
  const megabytes = (microseconds: number): string => formatNumber(CELL_BYTES / microseconds);
  const others = (cores: number): number => (all - main) / (cores - 1);
  return {
    title,
    note: "A projection from each thread's cost in `mixed`, not a measurement: one identity's ceiling.",
    table: tableOf(PROJECTED_CORES, [
      ['Cores', String],
      ['Ramson, MB/s', (cores) => megabytes(Math.max(main, others(cores)))],
      ['Bound by', (cores) => (others(cores) > main ? 'the link threads' : 'the main thread')],
      ['C tor, MB/s', () => (tor ? megabytes(tor) : undefined)],
    ]),
  };
}
