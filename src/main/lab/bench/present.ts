import { doubtAt, fieldAt, isNumber, type Json, objectIn, type Series, textIn } from '../report/earlier-run.ts';
import { hasFigures, titleOf } from '../report/figures.ts';
import { colourOf, distributionsSection, legend, memoryPlot } from '../report/plots.ts';
import type { Run } from '../report/run.ts';
import { figuresSection, ratiosSection, type Section } from '../report/sections.ts';
import { formatNumber } from '../report/statistics.ts';
import { COLOURS, element, svg, text } from '../report/svg.ts';
import type { MemoryCurve } from './memory-recorder.ts';
import type { Result } from './results.ts';
import { projectionSection, targetsSection } from './targets.ts';

const PLOT = { width: 960, labelWidth: 430, barWidth: 440, barHeight: 13, leastBars: 2 };

/** `verdicts` go between the tables and the plots. */
export function benchSections(
  run: Run,
  results: readonly Result[],
  memory: readonly MemoryCurve[],
  verdicts: readonly Section[],
): Section[] {
  const workloads = [...new Set(memory.map(({ workload }) => workload))];
  const curvesOf = (name: string): MemoryCurve[] => memory.filter(({ workload }) => workload === name);
  return [
    figuresSection(run, results),
    ratiosSection(run, results),
    targetsSection(run, results),
    projectionSection(results),
    ...verdicts,
    distributionsSection(run, results),
    {
      title: 'Memory over time',
      note: 'RSS in MiB against seconds. The programs take turns under the load, and a gap is a new set of processes.',
      plots: workloads.map((workload) => memoryPlot(run, workload, curvesOf(workload))),
    },
  ];
}

/** The samples in a bench.json of any release. */
export function seriesOfBench(results: readonly Json[]): Series[] {
  return results.flatMap((result) => {
    const [workload, measure] = [textIn(result, 'workload'), textIn(result, 'measure')];
    return Object.entries(objectIn(result.contenders, `"contenders" of ${workload}`)).map(([program, summary]) => {
      const samples = fieldAt(summary, 'samples');
      if (!Array.isArray(samples) || samples.length === 0 || !samples.every(isNumber)) {
        throw new Error(`the samples of ${program} in ${workload} are not numbers`);
      }
      return { workload, measure, program, samples, doubt: doubtAt(result, 'doubts', program) };
    });
  });
}

/** A group of bars for each measure that has a target, or for the main ones if none has. Lines span the repeats. */
export function benchPlot(run: Run, results: readonly Result[]): string {
  const measured = results.filter(hasFigures);
  const targeted = measured.filter(({ target, threadsTarget }) => target ?? threadsTarget);
  const headlines = targeted.length > 0 ? targeted : measured.filter(({ isAside }) => !isAside);
  const programs = run.programs.filter(({ name }) => headlines.some(({ contenders }) => contenders[name]));
  const keys = programs.map(({ name, label }) => ({ name, label, colour: colourOf(run, name) }));
  const { parts, bottom } = legend(keys, 10, PLOT.width);
  const height = (PLOT.barHeight + 1) * (1 + Math.max(PLOT.leastBars, keys.length));
  const groups = headlines.flatMap((result, index) => plotGroup(result, keys, bottom + 14 + index * height));
  return svg('Relays side by side, by workload', PLOT.width, bottom + 14 + headlines.length * height, [
    ...parts,
    ...groups,
  ]);
}

function plotGroup(result: Result, keys: readonly { name: string; colour: string }[], top: number): string[] {
  const scale = PLOT.barWidth / (Math.max(0, ...Object.values(result.contenders).map((one) => one?.max ?? 0)) || 1);
  const lengthOf = (value: number): number => Math.max(0, value) * scale;
  const bars = keys.flatMap(({ name, colour }, index) => {
    const summary = result.contenders[name];
    if (!summary) return [];
    const y = top + index * (PLOT.barHeight + 1);
    const [x1, x2] = [PLOT.labelWidth + lengthOf(summary.min), PLOT.labelWidth + lengthOf(summary.max)];
    return [
      element('rect', { x: PLOT.labelWidth, y, width: lengthOf(summary.median), height: PLOT.barHeight, fill: colour }),
      element('line', { x1, x2, y1: y + PLOT.barHeight / 2, y2: y + PLOT.barHeight / 2, stroke: COLOURS.ink }),
      text(x2 + 6, y + PLOT.barHeight - 2, formatNumber(summary.median)),
    ];
  });
  const title = text(12, top + 14, `${result.workload}: ${titleOf(result)}`, { 'font-weight': 'bold' });
  return [title, text(12, top + 31, `${result.better} is better`, { fill: COLOURS.rule }), ...bars];
}
