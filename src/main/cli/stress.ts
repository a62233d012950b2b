import { join } from 'node:path';
import { Command, Option } from 'commander';
import { OperatorError } from '../../shared/errors.ts';
import { findKeyword } from '../../shared/options/names.ts';
import { builtIn, type Contender, isStock } from '../lab/contenders/contender.ts';
import type { Program } from '../lab/daemon.ts';
import { checkComparable, compare, comparisonSection } from '../lab/report/compare.ts';
import { readEarlierRun } from '../lab/report/earlier-run.ts';
import { htmlReport } from '../lab/report/html.ts';
import { entrantOf } from '../lab/report/run.ts';
import { caseName, figuresOf, seriesOfStress } from '../lab/stress/figures.ts';
import { describeTargets, type Row, stressPlot, stressSections } from '../lab/stress/present.ts';
import { type Case, nameOfCase, type Plan, runRounds, runTrials } from '../lab/stress/rounds.ts';
import { SCENARIOS } from '../lab/stress/run.ts';
import { MIB } from '../lab/stress/scenario.ts';
import {
  misses,
  PEAK_FACTOR,
  RETURN_BYTES,
  RETURN_SECONDS,
  type Result,
  unjudged,
  WAIT_FACTOR,
  WAIT_SECONDS,
} from '../lab/stress/verdict.ts';
import { chooseContenders, type Field } from './contender-flags.ts';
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

const USUAL_LIMITS = [64, 512];
/** The fewest that give a useful interval. */
const REPEATS_FOR_RATIOS = 3;
const TOR = builtIn('tor', 'C tor', 'tor');

interface StressFlags extends MeasuringFlags {
  readonly relay: Program | 'both';
  readonly limits?: number[];
  readonly linkThreads?: number;
  readonly repeats?: number;
  readonly seconds: number;
  readonly settle: number;
  readonly overlap: number;
}

export async function runStress(args: string[]): Promise<number> {
  const { flags, names, earlierPath, mayAskTor } = readArguments(args);
  const cases = (names.length > 0 ? chooseByName(SCENARIOS, names) : SCENARIOS).flatMap((scenario) =>
    (flags.limits ?? (scenario.limitMiB ? [scenario.limitMiB] : USUAL_LIMITS)).map((limitMiB) => ({
      scenario,
      limitMiB,
    })),
  );
  const field = fieldOf(flags);
  const earlier = earlierPath === undefined ? undefined : readEarlierRun(earlierPath, 'stress', seriesOfStress);
  if (earlier) {
    const programs = field.contenders.map(({ name }) => name);
    checkComparable(earlier, { workloads: cases.map(nameOfCase), programs, line: lineOf(flags) });
  }
  const progress = startProgress();
  const files = openResults(flags.out, 'stress', progress);
  const { run, contenders } = await openRun(['stress', ...args], flags, field, progress);

  // The targets are this Ramson's, on links that are not shaped.
  const isOurs = ({ program }: Result): boolean =>
    !run.line && contenders.some(({ name, command }) => name === program && name === 'ramson' && !command);
  const isTorStock = contenders.every((one) => one.name !== 'tor' || isStock(one));
  const rowOf = (result: Result, all: readonly Result[]): Row => {
    const others = isTorStock ? all : [];
    return {
      ...result,
      ...(isOurs(result) && { targets: { misses: misses(result, others), unjudged: unjudged(result, others) } }),
    };
  };
  const plan: Plan = {
    run,
    progress,
    settleSeconds: flags.settle,
    loadSeconds: flags.seconds,
    overlap: Math.round(flags.overlap),
    summarize(result) {
      const { targets } = rowOf(result, []);
      return targets ? `targets: ${describeTargets(targets)}` : 'done';
    },
  };
  const repeats = flags.repeats ?? (flags.program || flags.only || flags.baseline || earlier ? REPEATS_FOR_RATIOS : 1);
  const sampling = samplingOf(flags, Math.round(repeats), run);
  const results = await runRounds(cases, contenders, sampling, plan);
  const figures = figuresOf(results, sampling);
  const comparison = earlier && compare(earlier, run, figures, flags.tolerance / 100);
  if (mayAskTor && contenders.length === 1 && run.machine.tor)
    results.push(...(await askTor(results.filter(isOurs), cases, plan)));

  const rows = results.map((result) => rowOf(result, results));
  // --relay has always held tor to the same bounds, in the JSON and the exit status. The report does not.
  const isHeld = !run.line && !flags.program && !flags.only && !flags.baseline;
  const judged = rows.map(({ targets, ...result }) => ({
    misses: isHeld ? misses(result, results) : [],
    ...targets,
    ...result,
  }));
  const sections = stressSections(run, rows, figures, comparison ? [comparisonSection(run, figures, comparison)] : []);
  files.write({
    json: `${JSON.stringify({ ...run, linkThreads: flags.linkThreads, results: judged, figures, comparison })}\n`,
    svg: stressPlot(run, rows),
    html: htmlReport('Relay stress test', run, sections),
  });
  printReport(run, sections, join(flags.out, 'stress'), comparison);
  const hasMissed = judged.some(
    ({ program, misses }) => misses.length > 0 && (program === 'ramson' || flags.relay === 'tor'),
  );
  if (hasMissed && flags.relay === 'tor') {
    console.error(
      'The exit status is 1, since "--relay tor" holds tor to the bounds in --help. "--only tor" does not.',
    );
  }
  return hasMissed || run.failures.length > 0 ? 1 : (comparison?.status ?? 0);
}

/** --compare and --no-compare are about different things, though commander keeps one value for both. */
function readArguments(args: string[]) {
  const compared: { earlierPath?: string; mayAskTor: boolean } = { mayAskTor: true };
  const command = describeCommand()
    .on('option:compare', (earlierPath) => Object.assign(compared, { earlierPath }))
    .on('option:no-compare', () => Object.assign(compared, { mayAskTor: false }))
    .parse(args, { from: 'user' });
  return { flags: command.opts<StressFlags>(), names: command.args, ...compared };
}

function builtIns(linkThreads?: number): Contender[] {
  return [builtIn('ramson', 'Ramson', 'ramson', linkThreads === undefined ? [] : [`LinkThreads ${linkThreads}`]), TOR];
}

function fieldOf(flags: StressFlags): Field {
  const field = chooseContenders(
    flags,
    builtIns(flags.linkThreads),
    flags.relay === 'both' ? ['ramson', 'tor'] : [flags.relay],
  );
  for (const line of field.contenders.flatMap(({ givenTorrc = [] }) => givenTorrc)) {
    const keyword = findKeyword(/\w+/.exec(line)?.[0] ?? '');
    if (typeof keyword === 'object' && keyword.name.startsWith('MaxMemIn')) {
      throw new OperatorError(`--torrc: ${keyword.name} follows from --limits, by which each load is sized.`);
    }
  }
  if (
    flags.program &&
    flags.linkThreads !== undefined &&
    !field.contenders.some(({ nickname }) => nickname === 'ramson')
  ) {
    throw new OperatorError('--link-threads is for this Ramson. Give a --program its own line with --torrc.');
  }
  requireInstalled(field);
  return field;
}

/** A long wait still passes if C tor's is about as long. */
function askTor(ours: readonly Result[], cases: readonly Case[], plan: Plan): Promise<Result[]> {
  const { run } = plan;
  const trials = ours
    .filter((result) => !result.quiet.failure && misses(result).includes('wait'))
    .flatMap((result) =>
      cases
        .filter((one) => nameOfCase(one) === caseName(result))
        .map((one) => ({ ...one, contender: TOR, round: result.round, line: run.line })),
    );
  if (trials.length > 0) {
    plan.progress('C tor now gets each load under which the quiet circuit waited too long');
    run.programs.push(entrantOf(TOR, run.machine));
  }
  return runTrials(trials, plan);
}

function describeCommand(): Command {
  const list = SCENARIOS.map(({ name, about }) => `  ${name.padEnd(23)}${about}`);
  const readLimits = (text: string): number[] => [
    ...new Set(text.split(',').map(numberFrom(64, 8192)).map(Math.round)),
  ];
  const command = new Command('ramson stress')
    .description(
      'Press a relay against its limits, on a loopback network of its own. Watch its size, and how it serves others.',
    )
    .argument('[scenarios...]', 'which to run (default: all)')
    .addOption(
      new Option('--relay <PROGRAM>', 'what to load')
        .choices(['ramson', 'tor', 'both'])
        .default('ramson')
        .conflicts(['program', 'only']),
    )
    .option(
      '--limits <MB>',
      `a comma list of values for MaxMemInQueues (default: a scenario's own, or ${USUAL_LIMITS})`,
      readLimits,
    )
    .option('--link-threads <N>', "Ramson's LinkThreads (default: its own choice)", (text) =>
      Math.round(numberFrom(0, 16)(text)),
    )
    .option(
      '--repeats <N>',
      `trials of each relay (default: 1, or ${REPEATS_FOR_RATIOS} with --program, --only, --baseline or --compare)`,
      numberFrom(1, 100),
    )
    .option('--seconds <N>', 'the longest that a load may take to build', numberFrom(0.1, 600), 40)
    .option('--settle <SECONDS>', 'how long a new relay rests before its idle size is taken', numberFrom(0, 600), 20)
    .option('--overlap <N>', 'relays that run at once; only one is started or loaded at a time', numberFrom(1, 8), 6);
  return addMeasuringFlags(command, builtIns(), 'scenario and limit')
    .option('--no-compare', 'do not run C tor to judge a wait that was too long')
    .addHelpText(
      'after',
      [
        `\nScenarios:\n${list.join('\n')}\n\nRamson's targets:`,
        `  peak        RSS grows by at most ${PEAK_FACTOR} times MaxMemInQueues and MaxMemInConnections together`,
        `  return      within ${RETURN_SECONDS} s of the load's end it is within ${RETURN_BYTES / MIB} MiB of idle and the accounts are back, caches apart`,
        '  download    a download beside the load is intact',
        '  new client  every new client opens a link, a circuit and a stream',
        `  wait        a quiet circuit waits at most ${WAIT_SECONDS.usual} s (${WAIT_SECONDS.atRateLimit} s at a rate limit), or ${WAIT_FACTOR} times as long as at C tor`,
        "  fairness    the scenario's own check, if it has one",
        '\nThe exit status is 1 if a program or a scenario failed, or Ramson missed a target (with "--relay tor", if tor did).',
        COMPARE_HELP,
      ].join('\n'),
    );
}
