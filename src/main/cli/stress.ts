import { Command, Option } from 'commander';
import { messageOf } from '../../shared/errors.ts';
import type { Program } from '../lab/daemon.ts';
import { many } from '../lab/load/patterns.ts';
import { requireTorProgram } from '../lab/programs.ts';
import { describeMachine } from '../lab/report/machine.ts';
import { LABELS, stressPlot, stressTable } from '../lab/stress/present.ts';
import { type Pace, runTrial, SCENARIOS, type Trial } from '../lab/stress/run.ts';
import { MIB } from '../lab/stress/scenario.ts';
import {
  misses,
  PEAK_FACTOR,
  RETURN_BYTES,
  RETURN_SECONDS,
  type Result,
  WAIT_FACTOR,
  WAIT_SECONDS,
} from '../lab/stress/verdict.ts';
import { chooseByName, numberFrom, openResults, startProgress } from './lab-command.ts';

const USUAL_LIMITS = [64, 512];

interface StressFlags {
  readonly relay: Program | 'both';
  readonly limits?: number[];
  readonly linkThreads?: number;
  readonly compare: boolean;
  readonly seconds: number;
  readonly settle: number;
  readonly overlap: number;
  readonly out: string;
}

export async function runStress(args: string[]): Promise<number> {
  const command = describeCommand().parse(args, { from: 'user' });
  const flags = command.opts<StressFlags>();
  const scenarios = command.args.length > 0 ? chooseByName(SCENARIOS, command.args) : SCENARIOS;
  const programs: Program[] = flags.relay === 'both' ? ['ramson', 'tor'] : [flags.relay];
  if (programs.includes('tor')) requireTorProgram('tor');
  const write = openResults(flags.out);
  const { linkThreads } = flags;
  const trials = scenarios.flatMap((scenario) =>
    (flags.limits ?? (scenario.limitMiB ? [scenario.limitMiB] : USUAL_LIMITS)).flatMap((limitMiB) =>
      programs.map((program) => ({ scenario, program, limitMiB, linkThreads })),
    ),
  );
  const machine = describeMachine();
  const report = startProgress();
  const outcomes = await runTrials(trials, flags, report);
  if (flags.relay === 'ramson' && flags.compare && machine.tor) {
    const slow = trials.filter((_, index) => waitedTooLong(outcomes[index]));
    if (slow.length > 0) report('C tor now gets each load under which the quiet circuit waited too long');
    outcomes.push(
      ...(await runTrials(
        slow.map((trial) => ({ ...trial, program: 'tor' })),
        flags,
        report,
      )),
    );
  }
  const results = outcomes.filter((outcome) => typeof outcome !== 'string');
  const failures = outcomes.filter((outcome) => typeof outcome === 'string');
  const judged = results.map((result) => ({ misses: misses(result, results), ...result }));
  write('stress.json', `${JSON.stringify({ machine, linkThreads, results: judged, failures })}\n`);
  write('stress.svg', stressPlot(results));
  console.log(`${machine.cpu}, ${machine.cores} cores; Node ${machine.node}; tor ${machine.tor ?? 'absent'}.`);
  console.log('Sizes are in MiB. Budgets are for queues and for connections. Kept is RSS above idle after a rest.');
  console.log(`\n${stressTable(results)}\n`);
  console.log(`The figures and a plot are in ${flags.out}/stress.json and stress.svg.`);
  for (const failure of failures) console.error(failure);
  const hasMissed = judged.some(({ program, misses }) => program === programs[0] && misses.length > 0);
  return hasMissed || failures.length > 0 ? 1 : 0;
}

function waitedTooLong(outcome: Result | string | undefined): boolean {
  return typeof outcome === 'object' && !outcome.quiet.failure && misses(outcome).includes('wait');
}

/** For each trial in order, its result or why there is none. */
async function runTrials(
  trials: readonly Trial[],
  flags: StressFlags,
  report: (line: string) => void,
): Promise<(Result | string)[]> {
  const outcomes: (Result | string)[] = [];
  let lastLoad: Promise<unknown> = Promise.resolve();
  const inTurn: Pace['inTurn'] = (load) => {
    const done = lastLoad.then(load);
    lastLoad = done.catch(() => {});
    return done;
  };
  await many(trials.length, Math.round(flags.overlap), async (index) => {
    const trial = trials[index] as Trial;
    const name = `${trial.scenario.name}, ${trial.limitMiB} MB, ${LABELS[trial.program]}`;
    const progress = (line: string): void => report(`${index + 1}/${trials.length} ${name}: ${line}`);
    progress('starting');
    try {
      const result = await runTrial(trial, {
        settleSeconds: flags.settle,
        loadSeconds: flags.seconds,
        inTurn,
        progress,
      });
      outcomes[index] = result;
      if ('failure' in result.download) progress(`the download broke: ${result.download.failure}`);
      const { newClients, quiet } = result;
      if (newClients.failure) progress(`a new client was not served: ${newClients.failure}`);
      if (quiet.failure) progress(`the quiet circuit broke: ${quiet.failure}`);
      if (quiet.ownPauseSeconds > WAIT_SECONDS.usual / 2)
        progress(`the host is busy: the bystander itself was held up for ${quiet.ownPauseSeconds.toFixed(2)} s`);
      for (const line of result.bugs) progress(line);
      progress(misses(result).length === 0 ? 'met the targets' : `missed ${misses(result).join(', ')}`);
    } catch (error) {
      outcomes[index] = `${name} failed: ${messageOf(error)}`;
      progress(`failed: ${messageOf(error).split('\n')[0]}`);
    }
  });
  return outcomes;
}

function describeCommand(): Command {
  const list = SCENARIOS.map(({ name, about }) => `  ${name.padEnd(23)}${about}`);
  const readLimits = (text: string): number[] => text.split(',').map(numberFrom(64, 8192)).map(Math.round);
  return new Command('ramson stress')
    .description(
      'Press a relay against its limits, on a loopback network of its own. Watch its size, and how it serves others.',
    )
    .argument('[scenarios...]', 'which to run (default: all)')
    .addOption(new Option('--relay <PROGRAM>', 'what to load').choices(['ramson', 'tor', 'both']).default('ramson'))
    .option(
      '--limits <MB>',
      `a comma list of values for MaxMemInQueues (default: a scenario's own, or ${USUAL_LIMITS})`,
      readLimits,
    )
    .option('--link-threads <N>', "Ramson's LinkThreads (default: its own choice)", (text) =>
      Math.round(numberFrom(0, 16)(text)),
    )
    .option('--no-compare', 'do not run C tor to judge a wait that was too long')
    .option('--seconds <N>', 'the longest that a load may take to build', numberFrom(0.1, 600), 40)
    .option('--settle <SECONDS>', 'how long a new relay rests before its idle size is taken', numberFrom(0, 600), 20)
    .option('--overlap <N>', 'relays that run at once; only one is started or loaded at a time', numberFrom(1, 8), 6)
    .option('--out <FOLDER>', 'where the JSON and the plot go', 'results')
    .addHelpText(
      'after',
      [
        `\nScenarios:\n${list.join('\n')}\n\nTargets:`,
        `  peak        RSS grows by at most ${PEAK_FACTOR} times MaxMemInQueues and MaxMemInConnections together`,
        `  return      within ${RETURN_SECONDS} s of the load's end it is within ${RETURN_BYTES / MIB} MiB of idle and the accounts are back, caches apart`,
        '  download    a download beside the load is intact',
        '  new client  every new client opens a link, a circuit and a stream',
        `  wait        a quiet circuit waits at most ${WAIT_SECONDS.usual} s (${WAIT_SECONDS.atRateLimit} s at a rate limit), or ${WAIT_FACTOR} times as long as at C tor`,
        "  fairness    the scenario's own check, if it has one",
        '\nThe exit status is 1 if a scenario could not run or a target was missed (with "both", by Ramson).',
      ].join('\n'),
    );
}
