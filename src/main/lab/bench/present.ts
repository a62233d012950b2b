import { CELL_BYTES } from '../../../shared/cells/constants.ts';
import { formatNumber, type Summary } from '../report/statistics.ts';
import { COLOURS, element, svg, text } from '../report/svg.ts';
import { formatTable } from '../report/table.ts';
import type { Result } from './run.ts';
import { CONTENDERS, type Contender } from './workload.ts';

const PLOT = { width: 960, labelWidth: 430, barWidth: 440, barHeight: 13, groupHeight: 70, top: 46, legendStep: 170 };
const PROJECTED_CORES = [4, 8, 16];

type Ours = 'ramson' | 'ramsonThreads';

function ratio(
  { contenders, whole = contenders }: Result,
  name: Ours,
  against: 'tor' | 'torVanilla',
): number | undefined {
  const [ours, theirs] = [contenders[name]?.median, whole[against]?.median];
  return ours === undefined || !theirs ? undefined : ours / theirs;
}

export function verdict(result: Result, name: Ours = 'ramson'): string {
  const target = name === 'ramson' ? result.target : result.threadsTarget;
  const found = ratio(result, name, 'tor');
  if (!target || found === undefined) return '';
  const reaches = (goal: number): boolean => (result.better === 'lower' ? found <= goal : found >= goal);
  if (reaches(target.aim)) return `aim met (${target.aim})`;
  return reaches(target.must) ? `met (${target.must}), aim ${target.aim}` : `MISSED (${target.must})`;
}

/** Rows and columns with nothing in them are left out. */
export function benchTable(results: readonly Result[]): string {
  const spread = (summary: Summary | undefined): string =>
    summary ? `${formatNumber(summary.median)} (${formatNumber(summary.min)}-${formatNumber(summary.max)})` : '';
  type Column = readonly [title: string, cell: (result: Result) => string | undefined];
  const all: Column[] = [
    ['Workload', ({ workload }) => workload],
    ['Measure', titleOf],
    ...CONTENDERS.map(({ name, label }): Column => [label, ({ contenders }) => spread(contenders[name])]),
    ['× C tor', (result) => ratio(result, 'ramson', 'tor')?.toFixed(2)],
    ['× Vanilla', (result) => ratio(result, 'ramson', 'torVanilla')?.toFixed(2)],
    ['Target', (result) => verdict(result)],
    ['With threads, × C tor', (result) => ratio(result, 'ramsonThreads', 'tor')?.toFixed(2)],
    ['With threads, target', (result) => verdict(result, 'ramsonThreads')],
  ];
  const rows = results.filter(hasFigures);
  const columns = all.filter(([, cell]) => rows.some(cell));
  return formatTable(
    columns.map(([title]) => title),
    rows.map((result) => columns.map(([, cell]) => cell(result) ?? '')),
  );
}

/**
 * One identity's ceiling on larger hosts, if `mixed` ran with link threads. The main thread has one core, and all else
 * that a cell costs is spread over the others.
 */
export function projection(results: readonly Result[]): string | undefined {
  const cost = (measure: string, name: Contender['name']): number | undefined =>
    results.find((result) => result.workload === 'mixed' && result.measure === measure)?.contenders[name]?.median;
  const [all, main, tor] = [cost('cpu', 'ramsonThreads'), cost('cpuMain', 'ramsonThreads'), cost('cpuMain', 'tor')];
  if (!all || !main) return undefined;
  const megabytes = (microseconds: number): string => formatNumber(CELL_BYTES / microseconds);
  const rows = PROJECTED_CORES.map((cores) => {
    const others = (all - main) / (cores - 1);
    const limit = others > main ? 'the link threads' : 'the main thread';
    return [String(cores), megabytes(Math.max(main, others)), limit, tor ? megabytes(tor) : ''];
  });
  const table = formatTable(['Cores', 'Ramson, MB/s', 'Bound by', 'C tor, MB/s'], rows);
  return `A projection from each thread's cost in \`mixed\`, not a measurement: one identity's ceiling.\n\n${table}`;
}

/** A group of bars for each measure that has a target, or for all if none has. Lines span the repeats. */
export function benchPlot(results: readonly Result[]): string {
  const measured = results.filter(hasFigures);
  const targeted = measured.filter(({ target, threadsTarget }) => target ?? threadsTarget);
  const headlines = targeted.length > 0 ? targeted : measured;
  const legend = CONTENDERS.flatMap(({ name, label }, index) => [
    element('rect', { x: 12 + PLOT.legendStep * index, y: 14, width: 12, height: 12, fill: COLOURS[name] }),
    text(29 + PLOT.legendStep * index, 24, label),
  ]);
  const groups = headlines.flatMap((result, index) => plotGroup(result, PLOT.top + index * PLOT.groupHeight));
  return svg('Ramson beside C tor, by workload', PLOT.width, PLOT.top + headlines.length * PLOT.groupHeight, [
    ...legend,
    ...groups,
  ]);
}

function plotGroup(result: Result, top: number): string[] {
  const scale = PLOT.barWidth / (Math.max(...Object.values(result.contenders).map(({ max }) => max)) || 1);
  const bars = CONTENDERS.flatMap(({ name }, index) => {
    const summary = result.contenders[name];
    if (!summary) return [];
    const y = top + index * (PLOT.barHeight + 1);
    const [x1, x2] = [PLOT.labelWidth + summary.min * scale, PLOT.labelWidth + summary.max * scale];
    return [
      element('rect', {
        x: PLOT.labelWidth,
        y,
        width: summary.median * scale,
        height: PLOT.barHeight,
        fill: COLOURS[name],
      }),
      element('line', { x1, x2, y1: y + PLOT.barHeight / 2, y2: y + PLOT.barHeight / 2, stroke: COLOURS.ink }),
      text(x2 + 6, y + PLOT.barHeight - 2, formatNumber(summary.median)),
    ];
  });
  const title = text(12, top + 14, `${result.workload}: ${titleOf(result)}`, { 'font-weight': 'bold' });
  return [title, text(12, top + 31, `${result.better} is better`, { fill: COLOURS.rule }), ...bars];
}

function titleOf({ title, unit }: Result): string {
  return unit ? `${title}, ${unit}` : title;
}

function hasFigures({ contenders }: Result): boolean {
  return Object.keys(contenders).length > 0;
}
