import type { Figure } from '../report/figures.ts';
import { colourOf, distributionsSection, type Key, legend, stroke } from '../report/plots.ts';
import { labelOf, type Run } from '../report/run.ts';
import { figuresSection, ratiosSection, type Section, tableOf } from '../report/sections.ts';
import { COLOURS, element, svg, text } from '../report/svg.ts';
import { caseName } from './figures.ts';
import { MIB } from './scenario.ts';
import { cachedSince, isBack, PEAK_FACTOR, type Result, secondsToReturn } from './verdict.ts';
import type { Sample } from './watch.ts';

const PANEL = { width: 250, height: 170, left: 40, right: 14, top: 26, bottom: 28 };
const COLUMNS = 4;
const LIMIT_COLOUR = '#c0392b';

/** A result, with what became of Ramson's targets if they are its own. */
export interface Row extends Result {
  readonly targets?: { readonly misses: readonly string[]; readonly unjudged: readonly string[] };
}

const inMiB = (bytes: number): string => String(Math.round(bytes / MIB) || 0);

/** `verdicts` go between the tables and the plots. */
export function stressSections(
  run: Run,
  rows: readonly Row[],
  figures: readonly Figure[],
  verdicts: readonly Section[],
): Section[] {
  const isRepeated = rows.some(({ round }) => round > 1);
  return [
    trialsSection(run, rows),
    ...(isRepeated || run.gaps.length > 0 ? [figuresSection(run, figures)] : []),
    ratiosSection(run, figures),
    ...verdicts,
    distributionsSection(run, figures),
    { title: 'Memory over time', plots: rows.length > 0 ? [stressPlot(run, rows)] : [] },
  ];
}

/** Those that the program was given. */
function budgetBytes({ limitMiB, connectionsMiB, hasConnectionsBudget }: Result): number {
  return (limitMiB + (hasConnectionsBudget ? connectionsMiB : 0)) * MIB;
}

function trialsSection(run: Run, rows: readonly Row[]): Section {
  const kept = ({ idle, after }: Row): string => {
    const cached = cachedSince(idle, after);
    return inMiB(after.rss - idle.rss) + (cached >= MIB ? ` (${inMiB(cached)} cached)` : '');
  };
  const back = (row: Row): string =>
    isBack(row.idle, row.after) ? `${secondsToReturn(row).toFixed(0)} s` : 'not back';
  return {
    title: 'Trials',
    note: 'Sizes are in MiB. Budgets are for queues, and for connections if there is one. Kept is RSS above idle after a rest.',
    table: tableOf(rows, [
      ['Scenario', ({ scenario }) => scenario],
      ['Budgets', (row) => row.limitMiB + (row.hasConnectionsBudget ? ` + ${Math.round(row.connectionsMiB)}` : '')],
      ['Relay', ({ program }) => labelOf(run, program)],
      ['Idle', ({ idle }) => inMiB(idle.rss)],
      ['Peak', ({ peakRss }) => inMiB(peakRss)],
      ['Growth ÷ budgets', (row) => ((row.peakRss - row.idle.rss) / budgetBytes(row)).toFixed(2)],
      ['Shed', ({ shedBytes }) => (shedBytes === undefined ? undefined : inMiB(shedBytes))],
      ['Kept', kept],
      ['Back in', (row) => row.targets && back(row)],
      ['Download', ({ download }) => ('bytes' in download ? 'intact' : 'BROKEN')],
      ['New clients', ({ newClients }) => `${newClients.served} of ${newClients.tried}`],
      ['Longest wait', ({ quiet }) => (quiet.failure ? 'CLOSED' : `${quiet.longestSeconds.toFixed(3)} s`)],
      ['Targets', ({ targets }) => targets && describeTargets(targets)],
      ['Load', ({ load, wasCutShort }) => load + (wasCutShort ? ' (time ran out)' : '')],
    ]),
  };
}

export function describeTargets({ misses, unjudged }: NonNullable<Row['targets']>): string {
  const open = unjudged.length > 0 ? `${unjudged.join(', ')} not judged` : '';
  if (misses.length > 0) return `MISSED ${misses.join(', ')}${open && `; ${open}`}`;
  return open ? `${open}; the rest met` : 'met';
}

/** A panel for each scenario and limit, with every program in it. */
export function stressPlot(run: Run, rows: readonly Row[]): string {
  const panels = new Map<string, Row[]>();
  for (const row of rows) panels.set(caseName(row), [...(panels.get(caseName(row)) ?? []), row]);
  const { parts, bottom } = legend(keysOf(run, rows), 28, COLUMNS * PANEL.width);
  const plots = [...panels].map(([title, members], index) => {
    const [x, y] = [(index % COLUMNS) * PANEL.width, bottom + Math.floor(index / COLUMNS) * PANEL.height];
    return element('g', { transform: `translate(${x} ${y})` }, plotPanel(run, title, members).join(''));
  });
  return svg(
    'Resident and accounted memory over time',
    COLUMNS * PANEL.width,
    bottom + Math.ceil(panels.size / COLUMNS) * PANEL.height,
    [text(12, 20, 'RSS above idle, in MiB, against seconds. A dot marks the end of the load.'), ...parts, ...plots],
  );
}

function keysOf(run: Run, rows: readonly Row[]): Key[] {
  const curves = run.programs.flatMap(({ name, label }): Key[] => {
    const own = rows.filter(({ program }) => program === name);
    const colour = colourOf(run, name);
    const accounted = own.some(({ idle }) => idle.accounted !== undefined);
    return own.length > 0
      ? [{ label, colour }, ...(accounted ? [{ label: `${label}: accounted`, colour, dashes: '2 2' }] : [])]
      : [];
  });
  const target = { label: `Ramson's target: ${PEAK_FACTOR} times the budgets`, colour: LIMIT_COLOUR, dashes: '5 3' };
  return [
    ...curves,
    { label: 'the budgets', colour: COLOURS.rule, dashes: '5 3' },
    ...(rows.some(({ targets }) => targets) ? [target] : []),
  ];
}

function plotPanel(run: Run, title: string, results: readonly Row[]): string[] {
  const limit = Math.max(...results.map(budgetBytes));
  const highest = Math.max(MIB, ...results.map(({ peakRss, idle }) => peakRss - idle.rss));
  // Budgets far above the curves are left off, so that those can still be read.
  const showsLimit = limit < 4 * highest;
  const mostBytes = 1.05 * Math.max(showsLimit ? PEAK_FACTOR * limit : 0, highest);
  const mostSeconds = Math.ceil(Math.max(...results.map(({ after }) => after.seconds)) / 10) * 10;
  const [x1, x2, floor] = [PANEL.left, PANEL.width - PANEL.right, PANEL.height - PANEL.bottom];
  const xOf = (seconds: number): number => x1 + (seconds / mostSeconds) * (x2 - x1);
  const yOf = (bytes: number): number => floor - (Math.max(0, bytes) / mostBytes) * (floor - PANEL.top);
  const small = { 'font-size': 10, fill: COLOURS.rule };
  const level = (bytes: number, style: ReturnType<typeof stroke>): string[] => [
    element('line', { x1, x2, y1: yOf(bytes), y2: yOf(bytes), ...style, 'stroke-width': 1 }),
    text(x1 - 4, yOf(bytes) + 3, inMiB(bytes), { ...small, 'text-anchor': 'end' }),
  ];
  const curves = results.flatMap(({ program, idle, samples, loadSeconds }) => {
    const curve = (bytesOf: (sample: Sample) => number, dashes?: string): string => {
      const points = samples.map((sample) => `${xOf(sample.seconds).toFixed(1)},${yOf(bytesOf(sample)).toFixed(1)}`);
      return element('polyline', { points: points.join(' '), ...stroke(colourOf(run, program), dashes) });
    };
    const last = samples.findLast(({ seconds }) => seconds <= loadSeconds) ?? idle;
    return [
      curve(({ rss }) => rss - idle.rss),
      ...(idle.accounted === undefined ? [] : [curve(({ accounted = 0 }) => accounted, '2 2')]),
      element('circle', { cx: xOf(last.seconds), cy: yOf(last.rss - idle.rss), r: 3, fill: colourOf(run, program) }),
    ];
  });
  return [
    text(x1, 16, title, { 'font-weight': 'bold', 'font-size': 11 }),
    ...level(0, stroke(COLOURS.rule)),
    ...(showsLimit ? level(limit, stroke(COLOURS.rule, '5 3')) : level(highest, stroke('none'))),
    ...(showsLimit && results.some(({ targets }) => targets)
      ? level(PEAK_FACTOR * limit, stroke(LIMIT_COLOUR, '5 3'))
      : []),
    ...[0, 0.5, 1].map((share) =>
      text(xOf(share * mostSeconds), floor + 13, String(share * mostSeconds), { ...small, 'text-anchor': 'middle' }),
    ),
    ...curves,
  ];
}
