import { COLOURS, element, svg, text } from '../report/svg.ts';
import { formatTable } from '../report/table.ts';
import { MIB } from './scenario.ts';
import {
  budgetBytes,
  cachedSince,
  growth,
  isBack,
  misses,
  PEAK_FACTOR,
  type Result,
  secondsToReturn,
} from './verdict.ts';
import type { Sample } from './watch.ts';

export const LABELS = { ramson: 'Ramson', tor: 'C tor' } as const;

const PANEL = { width: 250, height: 170, left: 40, right: 14, top: 26, bottom: 28 };
const COLUMNS = 4;
const LEGEND_HEIGHT = 54;
const LIMIT_COLOUR = '#c0392b';

const inMiB = (bytes: number): string => String(Math.round(bytes / MIB) || 0);

export function stressTable(results: readonly Result[]): string {
  const header = ['Scenario', 'Budgets', 'Relay', 'Idle', 'Peak', 'Growth ÷ budgets', 'Shed', 'Kept', 'Back in'];
  return formatTable(
    [...header, 'Download', 'New clients', 'Longest wait', 'Targets', 'Load'],
    results.map((result) => rowOf(result, results)),
  );
}

function rowOf(result: Result, all: readonly Result[]): string[] {
  const { idle, after, download, newClients, quiet } = result;
  const cached = cachedSince(idle, after);
  const missed = misses(result, all);
  return [
    result.scenario,
    `${result.limitMiB} + ${Math.round(result.connectionsMiB)}`,
    LABELS[result.program],
    inMiB(idle.rss),
    inMiB(result.peakRss),
    growth(result).toFixed(2),
    inMiB(result.shedBytes),
    inMiB(after.rss - idle.rss) + (cached >= MIB ? ` (${inMiB(cached)} cached)` : ''),
    isBack(idle, after) ? `${secondsToReturn(result).toFixed(0)} s` : 'not back',
    'bytes' in download ? 'intact' : 'BROKEN',
    `${newClients.served} of ${newClients.tried}`,
    quiet.failure ? 'CLOSED' : `${quiet.longestSeconds.toFixed(3)} s`,
    missed.length === 0 ? 'met' : `MISSED ${missed.join(', ')}`,
    result.load + (result.wasCutShort ? ' (time ran out)' : ''),
  ];
}

/** A panel for each scenario and limit, with both programs in it. */
export function stressPlot(results: readonly Result[]): string {
  const panels = new Map<string, Result[]>();
  for (const result of results) {
    const title = `${result.scenario}, ${result.limitMiB} MB`;
    panels.set(title, [...(panels.get(title) ?? []), result]);
  }
  const parts = [...panels].map(([title, members], index) => {
    const [x, y] = [(index % COLUMNS) * PANEL.width, LEGEND_HEIGHT + Math.floor(index / COLUMNS) * PANEL.height];
    return element('g', { transform: `translate(${x} ${y})` }, plotPanel(title, members).join(''));
  });
  const height = LEGEND_HEIGHT + Math.ceil(panels.size / COLUMNS) * PANEL.height;
  return svg('Resident and accounted memory over time', COLUMNS * PANEL.width, height, [...legend(), ...parts]);
}

function legend(): string[] {
  const keys = [
    ['Ramson: RSS above idle', stroke(COLOURS.ramson)],
    ['Ramson: accounted', stroke(COLOURS.ramson, '2 2')],
    ['C tor: RSS above idle', stroke(COLOURS.tor)],
    ['the budgets', stroke(COLOURS.rule, '5 3')],
    [`${PEAK_FACTOR} times the budgets`, stroke(LIMIT_COLOUR, '5 3')],
  ] as const;
  return [
    text(PANEL.left, 20, 'MiB against seconds. A dot marks the end of the load.'),
    ...keys.flatMap(([label, style], index) => {
      const x = PANEL.left + 195 * index;
      return [element('line', { x1: x, x2: x + 22, y1: 38, y2: 38, ...style }), text(x + 28, 42, label)];
    }),
  ];
}

function plotPanel(title: string, results: readonly Result[]): string[] {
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
      return element('polyline', { points: points.join(' '), ...stroke(COLOURS[program], dashes) });
    };
    const last = samples.findLast(({ seconds }) => seconds <= loadSeconds) ?? idle;
    return [
      curve(({ rss }) => rss - idle.rss),
      ...(idle.accounted === undefined ? [] : [curve(({ accounted = 0 }) => accounted, '2 2')]),
      element('circle', { cx: xOf(last.seconds), cy: yOf(last.rss - idle.rss), r: 3, fill: COLOURS[program] }),
    ];
  });
  return [
    text(x1, 16, title, { 'font-weight': 'bold', 'font-size': 11 }),
    ...level(0, stroke(COLOURS.rule)),
    ...(showsLimit
      ? [...level(limit, stroke(COLOURS.rule, '5 3')), ...level(PEAK_FACTOR * limit, stroke(LIMIT_COLOUR, '5 3'))]
      : level(highest, stroke('none'))),
    ...[0, 0.5, 1].map((share) =>
      text(xOf(share * mostSeconds), floor + 13, String(share * mostSeconds), { ...small, 'text-anchor': 'middle' }),
    ),
    ...curves,
  ];
}

function stroke(colour: string, dashes?: string) {
  return { fill: 'none', stroke: colour, 'stroke-width': 1.5, ...(dashes && { 'stroke-dasharray': dashes }) };
}
