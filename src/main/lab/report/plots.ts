import { type Figure, hasFigures, titleOf } from './figures.ts';
import type { Run } from './run.ts';
import type { Section } from './sections.ts';
import { formatNumber } from './statistics.ts';
import { COLOURS, element, svg, text } from './svg.ts';

/** Okabe and Ito's, which most colour-blind readers can tell apart. */
const PALETTE = ['#0072b2', '#d55e00', '#009e73', '#cc79a7', '#e69f00', '#56b4e9', '#000000', '#999933'];
const BUILT_IN: ReadonlyMap<string, string> = new Map(Object.entries(COLOURS));
const WIDTH = 520;
const LETTER_WIDTH = 7.2;
const ROW_HEIGHT = 20;
const SMALL = { 'font-size': 10, fill: '#666' };

type Programs = Pick<Run, 'programs'>;

export function colourOf({ programs }: Programs, name: string): string {
  const given = programs.filter(({ command }) => command).findIndex((program) => program.name === name);
  return (given < 0 ? BUILT_IN.get(name) : PALETTE[given % PALETTE.length]) ?? COLOURS.ink;
}

export interface Key {
  readonly label: string;
  readonly colour: string;
  readonly dashes?: string;
}

export function stroke(colour: string, dashes?: string) {
  return { fill: 'none', stroke: colour, 'stroke-width': 1.5, ...(dashes && { 'stroke-dasharray': dashes }) };
}

/** Keys from `top` down, on as many lines as they need. */
export function legend(keys: readonly Key[], top: number, width: number): { parts: string[]; bottom: number } {
  let [x, y] = [12, top + 10];
  const parts = keys.flatMap(({ label, colour, dashes }) => {
    const length = 44 + LETTER_WIDTH * label.length;
    if (x > 12 && x + length > width) [x, y] = [12, y + 18];
    const at = x;
    x += length;
    const line = {
      x1: at,
      x2: at + 22,
      y1: y,
      y2: y,
      ...stroke(colour, dashes),
      ...(!dashes && { 'stroke-width': 4 }),
    };
    return [element('line', line), text(at + 28, y + 4, label)];
  });
  return { parts, bottom: y + 12 };
}

/** Every sample, as a dot. */
export function distributionsSection(run: Programs, figures: readonly Figure[]): Section {
  const plots = figures.filter((figure) => hasFigures(figure) && !figure.isAside).map((figure) => dotPlot(run, figure));
  return { title: 'Distributions', note: 'Each dot is a sample, and each bar a median.', plots };
}

function dotPlot(run: Programs, figure: Figure): string {
  const rows = run.programs.flatMap(({ name, label }) => {
    const summary = figure.contenders[name];
    return summary ? { label, colour: colourOf(run, name), ...summary } : [];
  });
  const left = Math.min(WIDTH / 2, 24 + LETTER_WIDTH * Math.max(...rows.map(({ label }) => label.length)));
  const ticks = ticksFor(Math.min(0, ...rows.map(({ min }) => min)), Math.max(...rows.map(({ max }) => max)));
  const xOf = scale(ticks, left, WIDTH - 28);
  const [top, floor] = [44, 44 + ROW_HEIGHT * rows.length];
  const title = `${figure.workload}: ${titleOf(figure)}`;
  return svg(title, WIDTH, floor + 24, [
    text(12, 18, title, { 'font-weight': 'bold' }),
    text(12, 33, `${figure.better} is better`, SMALL),
    ...ticks.flatMap((tick) => [
      element('line', { x1: xOf(tick), x2: xOf(tick), y1: top, y2: floor, stroke: '#ddd' }),
      text(xOf(tick), floor + 13, formatNumber(tick), { ...SMALL, 'text-anchor': 'middle' }),
    ]),
    ...rows.flatMap(({ label, colour, samples, median }, index) => {
      const y = top + ROW_HEIGHT * (index + 0.5);
      const isLong = 24 + LETTER_WIDTH * label.length > left;
      return [
        text(12, y + 4, label, isLong ? { textLength: left - 24, lengthAdjust: 'spacingAndGlyphs' } : {}),
        ...samples.map((value, at) =>
          element('circle', { cx: xOf(value), cy: y + 3 * ((at % 3) - 1), r: 3.5, fill: colour, 'fill-opacity': 0.6 }),
        ),
        element('line', { x1: xOf(median), x2: xOf(median), y1: y - 8, y2: y + 8, ...stroke(COLOURS.ink) }),
      ];
    }),
  ]);
}

/** A size of 0 breaks the curve: there was no process then. */
export type Curve = readonly (readonly [seconds: number, mebibytes: number])[];

export function memoryPlot(run: Programs, title: string, curves: readonly { program: string; rss: Curve }[]): string {
  const points = curves.flatMap(({ rss }) => rss);
  const keys = run.programs
    .filter(({ name }) => curves.some(({ program }) => program === name))
    .map(({ name, label }) => ({ label, colour: colourOf(run, name) }));
  const { parts, bottom } = legend(keys, 24, WIDTH);
  const [top, floor, left, right] = [bottom + 8, bottom + 148, 48, WIDTH - 28];
  const across = ticksFor(0, Math.max(...points.map(([seconds]) => seconds)));
  const up = ticksFor(0, Math.max(...points.map(([, size]) => size)));
  const [xOf, yOf] = [scale(across, left, right), scale(up, floor, top)];
  const pathOf = (rss: Curve): string =>
    rss
      .map(([seconds, size], at) =>
        size > 0 ? `${rss[at - 1]?.[1] ? 'L' : 'M'}${xOf(seconds).toFixed(1)},${yOf(size).toFixed(1)}` : '',
      )
      .join('');
  return svg(title, WIDTH, floor + 24, [
    text(12, 18, title, { 'font-weight': 'bold' }),
    ...parts,
    ...up.flatMap((tick) => [
      element('line', { x1: left, x2: right, y1: yOf(tick), y2: yOf(tick), stroke: '#ddd' }),
      text(left - 6, yOf(tick) + 3, formatNumber(tick), { ...SMALL, 'text-anchor': 'end' }),
    ]),
    ...across.map((tick) => text(xOf(tick), floor + 14, formatNumber(tick), { ...SMALL, 'text-anchor': 'middle' })),
    ...curves.map(({ program, rss }) => element('path', { d: pathOf(rss), ...stroke(colourOf(run, program)) })),
  ]);
}

/** Round numbers that take in the range. */
function ticksFor(least: number, most: number): number[] {
  const rough = (most - least || 1) / 5;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * ([1, 2, 5].find((factor) => factor * power >= rough) ?? 10);
  const first = Math.floor(least / step);
  return Array.from({ length: Math.max(1, Math.ceil(most / step) - first) + 1 }, (_, index) => (first + index) * step);
}

function scale(ticks: readonly number[], from: number, to: number): (value: number) => number {
  const [least = 0, most = 1] = [ticks[0], ticks.at(-1)];
  return (value) => from + ((value - least) / (most - least)) * (to - from);
}
