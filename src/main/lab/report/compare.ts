import { OperatorError } from '../../../shared/errors.ts';
import { type EarlierRun, fieldAt, type Series } from './earlier-run.ts';
import { doubtOf, type Figure, titleOf } from './figures.ts';
import { finding, quotients, type Ratio, unpairedRatio } from './intervals.ts';
import { labelOf, type Run } from './run.ts';
import { formatPercent, formatRatio, type Section, tableOf } from './sections.ts';
import { formatNumber, percentile } from './statistics.ts';

export const COMPARE_STATUS = { same: 0, regressed: 2, unknown: 3 } as const;

export interface Change {
  readonly workload: string;
  readonly measure: string;
  readonly program: string;
  /** Medians: of the figure, or of its ratio to the installed tor. */
  readonly before?: number;
  readonly now?: number;
  readonly isRelative?: boolean;
  readonly change?: Ratio | undefined;
  readonly finding: string;
}

export interface Comparison {
  readonly file: string;
  readonly tolerance: number;
  readonly changes: readonly Change[];
  readonly status: number;
}

const REGRESSION = 'REGRESSION';
const NOT_JUDGED = 'not judged: ';

/** Before any work: refuses an earlier run that this one could not be compared with. */
export function checkComparable(
  { path, fields, series }: EarlierRun,
  planned: { workloads: readonly string[]; programs: readonly string[]; line: Run['line']; effort?: number },
): void {
  const refuse = (why: string): never => {
    throw new OperatorError(`--compare: ${path} ${why}.`);
  };
  const listed = (names: readonly string[]): string =>
    [...new Set(names)].map((name) => JSON.stringify(name)).join(', ');
  if (series.length === 0) refuse('has no figures');
  const shared = series.filter(({ workload }) => planned.workloads.includes(workload));
  if (shared.length === 0)
    refuse(`has none of these workloads, only ${listed(series.map(({ workload }) => workload))}`);
  if (!shared.some(({ program }) => planned.programs.includes(program))) {
    refuse(`has none of these programs, only ${listed(shared.map(({ program }) => program))}`);
  }
  const settings = [
    ['--effort', fields.effort ?? planned.effort, planned.effort],
    ['--latency', fieldAt(fields, 'line', 'delayMs') ?? 0, planned.line?.delayMs ?? 0],
    ['--bandwidth', fieldAt(fields, 'line', 'bytesPerSecond'), planned.line?.bytesPerSecond],
  ];
  for (const [flag, then, now] of settings) {
    if (then === now) continue;
    refuse(
      `was taken ${then === undefined ? `without ${flag}` : `with ${flag} ${JSON.stringify(then)}`}, unlike this run`,
    );
  }
}

/** A host's speed drifts between runs. Where the same tor ran in both, the others are compared by their ratio to it. */
export function compare(earlier: EarlierRun, run: Run, figures: readonly Figure[], tolerance: number): Comparison {
  const yardstick = hasSameTor(earlier, run) ? 'tor' : undefined;
  const pairs = figures
    .filter(({ isAside }) => !isAside)
    .flatMap((figure) => {
      const earlierOf = (name: string | undefined): Series | undefined =>
        earlier.series.find(
          ({ workload, measure, program }) =>
            workload === figure.workload && measure === figure.measure && program === name,
        );
      const inBoth = run.programs.flatMap(({ name }) => {
        const [then, now] = [earlierOf(name), figure.contenders[name]];
        return then && now ? { figure, name, then, now: now.samples } : [];
      });
      const base = inBoth.length > 1 ? inBoth.find(({ name }) => name === yardstick) : undefined;
      // Sizes do not drift.
      return inBoth
        .filter((one) => one !== base)
        .map((one) => ({ ...one, base: figure.basis === 'size' ? undefined : base }));
    });
  // The chance of a false alarm is shared out among the rows (Bonferroni), so that it holds for the exit status.
  const confidence = 1 - (1 - run.confidence) / pairs.length;
  const changes = pairs.map(({ figure, name, then, now, base }): Change => {
    const [before, after] = base
      ? [quotients(then.samples, base.then.samples), quotients(now, base.now)]
      : [then.samples, now];
    const change = unpairedRatio(after, before, confidence);
    const oldDoubt = then.doubt ?? base?.then.doubt;
    const doubt = doubtOf(figure, name, base?.name) ?? (oldDoubt && `${oldDoubt}, in the earlier run`);
    return {
      workload: figure.workload,
      measure: figure.measure,
      program: name,
      before: percentile(before, 0.5),
      now: percentile(after, 0.5),
      isRelative: base !== undefined,
      change,
      finding: doubt ? NOT_JUDGED + doubt : judge(change, figure.better, tolerance),
    };
  });
  for (const { workload, program, is } of run.gaps) {
    if (!earlier.series.some((then) => then.workload === workload && then.program === program)) continue;
    changes.push({ workload, measure: '', program, finding: `${REGRESSION}: ${is} now` });
  }
  return { file: earlier.path, tolerance, changes, status: statusOf(changes) };
}

export function comparisonSection(run: Run, figures: readonly Figure[], comparison: Comparison): Section {
  const { file, tolerance, changes } = comparison;
  const measureOf = ({ workload, measure }: Change): string | undefined => {
    const figure = figures.find((one) => one.workload === workload && one.measure === measure);
    return figure && titleOf(figure);
  };
  const value = (amount: number | undefined, { isRelative }: Change): string | undefined =>
    amount === undefined ? undefined : formatNumber(amount) + (isRelative ? ' × C tor' : '');
  return {
    title: 'Against the earlier run',
    note:
      `Against ${file}. The intervals hold together with ${formatPercent(run.confidence)} confidence, ` +
      `and a loss of up to ${formatPercent(tolerance)} is tolerated.`,
    table: tableOf(changes, [
      ['Workload', ({ workload }) => workload],
      ['Measure', measureOf],
      ['Program', ({ program }) => labelOf(run, program)],
      ['Before', (row) => value(row.before, row)],
      ['Now', (row) => value(row.now, row)],
      ['Now ÷ before', ({ change }) => change && formatRatio(change)],
      ['Finding', (row) => row.finding],
    ]),
  };
}

export function describeOutcome({ file, status }: Comparison): string {
  if (status === COMPARE_STATUS.regressed) return `There is a regression since ${file}.`;
  return status === COMPARE_STATUS.same
    ? `No regression is shown since ${file}.`
    : `This run could not be judged against ${file}.`;
}

function judge(change: Ratio | undefined, better: Figure['better'], tolerance: number): string {
  if (!change) return `${NOT_JUDGED}a figure of 0`;
  const found = finding(change, better) ?? `${NOT_JUDGED}one sample`;
  if (found !== 'worse') return found;
  return Math.abs(change.ratio - 1) > tolerance ? REGRESSION : 'worse, within the tolerance';
}

/** A generator's limit is met in every run, so that alone does not keep the other rows from passing. */
function statusOf(changes: readonly Change[]): number {
  const findings = changes.map((change) => change.finding);
  if (findings.some((found) => found.startsWith(REGRESSION))) return COMPARE_STATUS.regressed;
  const isUnknown =
    findings.every((found) => found.startsWith(NOT_JUDGED)) || findings.some((found) => found.includes('busy host'));
  return isUnknown ? COMPARE_STATUS.unknown : COMPARE_STATUS.same;
}

/** Older files have no list of programs, and their `tor` is always the installed one. */
function hasSameTor({ fields }: EarlierRun, { machine, programs }: Run): boolean {
  const isInstalled = (list: readonly unknown[]): boolean =>
    list.some((one) => fieldAt(one, 'name') === 'tor' && !fieldAt(one, 'command') && !fieldAt(one, 'torrc', '0'));
  const wasInstalled = !Array.isArray(fields.programs) || isInstalled(fields.programs);
  return wasInstalled && isInstalled(programs) && fieldAt(fields, 'machine', 'tor') === machine.tor;
}
