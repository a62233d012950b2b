import { join } from 'node:path';
import { Command } from 'commander';
import { OperatorError } from '../../shared/errors.ts';
import { benchPlot, benchSections, seriesOfBench } from '../lab/bench/present.ts';
import { type Outcome, runWorkload, WORKLOADS } from '../lab/bench/run.ts';
import { CONTENDERS, type Workload } from '../lab/bench/workload.ts';
import { findProgram, requireTorProgram } from '../lab/programs.ts';
import { checkComparable, compare, comparisonSection } from '../lab/report/compare.ts';
import { readEarlierRun } from '../lab/report/earlier-run.ts';
import { htmlReport } from '../lab/report/html.ts';
import { chooseContenders } from './contender-flags.ts';
import { chooseByName, numberFrom, openResults, startProgress } from './lab-command.ts';
import {
  addMeasuringFlags,
  COMPARE_HELP,
  lineOf,
  type MeasuringFlags,
  openRun,
  printReport,
  requireInstalled,
  samplingOf,
} from './measuring.ts';

interface BenchFlags extends MeasuringFlags {
  readonly repeats: number;
  readonly effort: number;
  readonly compare?: string;
}

export async function runBench(args: string[]): Promise<number> {
  const command = describeCommand().parse(args, { from: 'user' });
  const flags = command.opts<BenchFlags>();
  const { repeats, effort, out } = flags;
  const hasTor = findProgram('tor') !== undefined;
  const { workloads, skipped } = chooseWorkloads(command.args, flags, hasTor);
  const field = chooseContenders(flags, CONTENDERS, hasTor ? CONTENDERS.map(({ name }) => name) : ['ramson']);
  requireInstalled(field);
  const earlier = flags.compare === undefined ? undefined : readEarlierRun(flags.compare, 'bench', seriesOfBench);
  if (earlier) {
    const namesOf = (list: readonly { name: string }[]): string[] => list.map(({ name }) => name);
    checkComparable(earlier, {
      workloads: namesOf(workloads),
      programs: namesOf(field.contenders),
      line: lineOf(flags),
      effort,
    });
  }
  const progress = startProgress();
  const files = openResults(out, 'bench', progress);
  if (!hasTor && !flags.program) progress('C tor is not installed, so there is nothing to compare with.');
  const { run, contenders } = await openRun(['bench', ...args], flags, field, progress);
  run.notices.push(...skipped);
  const sampling = samplingOf(flags, Math.round(repeats), run);
  const outcomes: Outcome[] = [];
  const save = () => {
    const [results, memory] = [outcomes.flatMap((one) => one.results), outcomes.flatMap((one) => one.memory)];
    const comparison = earlier && compare(earlier, run, results, flags.tolerance / 100);
    const sections = benchSections(
      run,
      results,
      memory,
      comparison ? [comparisonSection(run, results, comparison)] : [],
    );
    files.write({
      json: `${JSON.stringify({ ...run, repeats, effort, results, comparison, memory }, undefined, 2)}\n`,
      svg: benchPlot(run, results),
      html: htmlReport('Relay benchmark', run, sections),
    });
    return { sections, comparison };
  };
  for (const workload of contenders.length > 0 ? workloads : []) {
    outcomes.push(await runWorkload(workload, { run, contenders, sampling, effort, progress }));
    // After each workload, so that an interruption loses only the one under way.
    save();
  }
  const { sections, comparison } = save();
  printReport(run, sections, join(out, 'bench'), comparison);
  return run.failures.length > 0 ? 1 : (comparison?.status ?? 0);
}

/** One that cannot run is refused if it was named, and otherwise left out. */
function chooseWorkloads(names: readonly string[], { bandwidth }: BenchFlags, hasTor: boolean) {
  const isTooMuch = ({ bytesPerSecond = 0 }: Workload): boolean =>
    bandwidth !== undefined && bytesPerSecond >= bandwidth;
  const why = ({ name, bytesPerSecond = 0 }: Workload): string =>
    `${name} cannot run: its load of ${Math.ceil(bytesPerSecond / 2 ** 17)} MBits a second does not fit --bandwidth.`;
  const usual = WORKLOADS.filter(({ isExtra, needsTor }) => !isExtra && (hasTor || !needsTor));
  const all = names.length > 0 ? chooseByName(WORKLOADS, names) : usual;
  const skipped = all.filter(isTooMuch).map(why);
  if (names.length > 0 && skipped[0]) throw new OperatorError(skipped[0]);
  if (all.some(({ needsTor }) => needsTor)) requireTorProgram('tor');
  return { workloads: all.filter((workload) => !isTooMuch(workload)), skipped };
}

function describeCommand(): Command {
  const list = WORKLOADS.map(({ name, about, isExtra }) => `  ${(name + (isExtra ? '*' : '')).padEnd(18)}${about}`);
  const command = new Command('ramson bench')
    .description(
      'Measure relays side by side, each as its own process on a loopback network: Ramson and the installed C tor, or any others.',
    )
    .argument('[workloads...]', 'which to run (default: all without a *, in about 20 minutes)')
    .option('--repeats <N>', 'samples of each relay, taken in turn', numberFrom(1, 100), 3)
    .option('--effort <FACTOR>', 'scales the length of each sample', numberFrom(0.01, 20), 1);
  return addMeasuringFlags(command, CONTENDERS, 'workload').addHelpText(
    'after',
    `\nWorkloads:\n${list.join('\n')}\n\nThe exit status is 1 if a program or a workload failed, or a byte was wrong.\n${COMPARE_HELP}`,
  );
}
