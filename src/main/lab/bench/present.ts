import { formatNumber, type Summary } from '../report/statistics.ts';
import { COLOURS, element, svg, text } from '../report/svg.ts';
import { formatTable } from '../report/table.ts';
import type { Result } from './run.ts';
import { CONTENDERS } from './workload.ts';

const PLOT = { width: 860, labelWidth: 330, barWidth: 440, barHeight: 13, groupHeight: 56, top: 46 };

function ratio({ contenders }: Result, against: 'tor' | 'torVanilla'): number | undefined {
  const [ours, theirs] = [contenders.ramson?.median, contenders[against]?.median];
  return ours === undefined || !theirs ? undefined : ours / theirs;
}

export function verdict(result: Result): string {
  const { target, better } = result;
  const found = ratio(result, 'tor');
  if (!target || found === undefined) return '';
  const reaches = (goal: number): boolean => (better === 'lower' ? found <= goal : found >= goal);
  if (reaches(target.aim)) return `aim met (${target.aim})`;
  return reaches(target.must) ? `met (${target.must}), aim ${target.aim}` : `MISSED (${target.must})`;
}

export function benchTable(results: readonly Result[]): string {
  const spread = (summary: Summary | undefined): string =>
    summary ? `${formatNumber(summary.median)} (${formatNumber(summary.min)}-${formatNumber(summary.max)})` : '';
  return formatTable(
    ['Workload', 'Measure', ...CONTENDERS.map(({ label }) => label), '× C tor', '× Vanilla', 'Target'],
    results.map((result) => [
      result.workload,
      titleOf(result),
      ...CONTENDERS.map(({ name }) => spread(result.contenders[name])),
      ratio(result, 'tor')?.toFixed(2) ?? '',
      ratio(result, 'torVanilla')?.toFixed(2) ?? '',
      verdict(result),
    ]),
  );
}

/** A group of bars for each measure that has a target, or for all if none has. Lines span the repeats. */
export function benchPlot(results: readonly Result[]): string {
  const headlines = results.some(({ target }) => target) ? results.filter(({ target }) => target) : results;
  const legend = CONTENDERS.flatMap(({ name, label }, index) => [
    element('rect', { x: PLOT.labelWidth + 130 * index, y: 14, width: 12, height: 12, fill: COLOURS[name] }),
    text(PLOT.labelWidth + 130 * index + 17, 24, label),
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
