import { doubtOf, type Figure, hasFigures, titleOf } from './figures.ts';
import { finding, type Ratio } from './intervals.ts';
import { labelOf, type Run } from './run.ts';
import { formatNumber } from './statistics.ts';

/** A part of a report. The terminal shows all but its plots. */
export interface Section {
  readonly title: string;
  readonly note?: string;
  readonly table?: Table;
  /** SVG. */
  readonly plots?: readonly string[];
}

export interface Table {
  readonly header: readonly string[];
  readonly rows: readonly (readonly string[])[];
}

export type Column<Row> = readonly [title: string, cell: (row: Row) => string | undefined];

/** Columns with nothing in them are left out. */
export function tableOf<Row>(rows: readonly Row[], all: readonly Column<Row>[]): Table {
  const columns = all.filter(([, cell]) => rows.some(cell));
  return {
    header: columns.map(([title]) => title),
    rows: rows.map((row) => columns.map(([, cell]) => cell(row) ?? '')),
  };
}

export const FIGURE_COLUMNS: readonly Column<Figure>[] = [
  ['Workload', ({ workload }) => workload],
  ['Measure', titleOf],
];

export function figuresSection(run: Run, figures: readonly Figure[]): Section {
  const workloads = new Set([...figures, ...run.gaps].map(({ workload }) => workload));
  const rows = [...workloads].flatMap((workload): { workload: string; figure?: Figure }[] => {
    const measured = figures.filter((figure) => figure.workload === workload && hasFigures(figure));
    return measured.length > 0 ? measured.map((figure) => ({ workload, figure })) : [{ workload }];
  });
  const cell = (name: string, { workload, figure }: (typeof rows)[number]): string | undefined => {
    const summary = figure?.contenders[name];
    if (!summary) return run.gaps.find((gap) => gap.workload === workload && gap.program === name)?.is;
    return `${formatNumber(summary.median)} (${formatNumber(summary.min)}-${formatNumber(summary.max)})`;
  };
  const counts = figures.flatMap(({ contenders }) =>
    Object.values(contenders).flatMap((one) => one?.samples.length ?? []),
  );
  const span = [...new Set([Math.min(...counts), Math.max(...counts)])].join(' to ');
  return {
    title: 'Figures',
    ...(counts.length > 0 && { note: `Medians of ${span}, with the lowest and highest.` }),
    table: tableOf(rows, [
      ['Workload', ({ workload }) => workload],
      ['Measure', ({ figure }) => figure && titleOf(figure)],
      ...run.programs.map(({ name, label }): Column<(typeof rows)[number]> => [label, (row) => cell(name, row)]),
    ]),
  };
}

export function ratiosSection(run: Run, figures: readonly Figure[]): Section {
  const cell = (name: string, figure: Figure): string | undefined => {
    const ratio = figure.ratios[name];
    if (!ratio) return undefined;
    const doubt = doubtOf(figure, name, run.baseline);
    if (doubt) return `${formatRatio(ratio)} not judged: ${doubt}`;
    const found = finding(ratio, figure.better) ?? 'not judged: one sample';
    // More of a core in use, say, is neither good nor bad by itself.
    const direction = ratio.ratio > 1 ? 'higher' : 'lower';
    return `${formatRatio(ratio)} ${figure.isAside && (found === 'better' || found === 'worse') ? direction : found}`;
  };
  return {
    title: 'Ratios',
    note: `Ratios to ${labelOf(run, run.baseline)}, from paired samples, with ${formatPercent(run.confidence)} confidence intervals.`,
    table: tableOf(
      figures.filter(({ ratios }) => Object.keys(ratios).length > 0),
      [...FIGURE_COLUMNS, ...run.programs.map(({ name, label }): Column<Figure> => [label, (row) => cell(name, row)])],
    ),
  };
}

/** With a third decimal where two would round an end of the interval to 1. */
export function formatRatio({ ratio, low, high }: Ratio): string {
  const decimals = [low, high].some((end) => end?.toFixed(2) === '1.00') ? 3 : 2;
  const format = (value: number): string => (value >= 100 ? formatNumber(value) : value.toFixed(decimals));
  return format(ratio) + (low === undefined || high === undefined ? '' : ` (${format(low)}-${format(high)})`);
}

export function formatPercent(share: number): string {
  return `${Number((100 * share).toFixed(2))}%`;
}

export function isEmpty({ table, plots }: Section): boolean {
  return !table?.rows.length && !plots?.length;
}

/** All that the reader should know before trusting the figures. */
export function remarksOf(run: Run): string[] {
  const unsupported = run.gaps.filter(({ is }) => is === 'not supported');
  return [
    ...unsupported.map(
      ({ workload, program, reason }) => `${workload}: not supported by ${labelOf(run, program)}: ${reason}.`,
    ),
    ...new Set(run.notices),
  ];
}
