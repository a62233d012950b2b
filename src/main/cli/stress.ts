import { Command, Option } from 'commander';
import { messageOf } from '../../shared/errors.ts';
import type { Program } from '../lab/daemon.ts';
import { many } from '../lab/load/patterns.ts';
import { requireTorProgram } from '../lab/programs.ts';
import { describeMachine } from '../lab/report/machine.ts';
import { LABELS, stressPlot, stressTable } from '../lab/stress/present.ts';
import { type Pace, runTrial, SCENARIOS, type Trial } from '../lab/stress/run.ts';
import { MIB } from '../lab/stress/scenario.ts';
import { misses, PEAK_FACTOR, RETURN_BYTES, RETURN_SECONDS, type Result } from '../lab/stress/verdict.ts';
import { chooseByName, numberFrom, openResults, startProgress } from './lab-command.ts';

interface StressFlags {
  readonly relay: Program | 'both';
  readonly limits: number[];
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
  const trials = scenarios.flatMap((scenario) =>
    flags.limits.flatMap((limitMiB) => programs.map((program) => ({ scenario, program, limitMiB }))),
  );
  const machine = describeMachine();
  const outcomes = await runTrials(trials, flags);
  const results = outcomes.filter((outcome) => typeof outcome !== 'string');
  const failures = outcomes.filter((outcome) => typeof outcome === 'string');
  const judged = results.map((result) => ({ misses: misses(result), ...result }));
  write('stress.json', `${JSON.stringify({ machine, results: judged, failures })}\n`);
  write('stress.svg', stressPlot(results));
  console.log(`${machine.cpu}, ${machine.cores} cores; Node ${machine.node}; tor ${machine.tor ?? 'absent'}.`);
  console.log(`Sizes are in MiB. Kept is RSS above idle at the end.\n\n${stressTable(results)}\n`);
  console.log(`The figures and a plot are in ${flags.out}/stress.json and stress.svg.`);
  for (const failure of failures) console.error(failure);
  const hasMissed = judged.some(({ program, misses }) => program === programs[0] && misses.length > 0);
  return hasMissed || failures.length > 0 ? 1 : 0;
}

/** For each trial in order, its result or why there is none. */
async function runTrials(trials: readonly Trial[], flags: StressFlags): Promise<(Result | string)[]> {
  const report = startProgress();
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
      "Press a relay against its memory limit, on a loopback network of its own, and watch the process's size.",
    )
    .argument('[scenarios...]', 'which to run (default: all)')
    .addOption(new Option('--relay <PROGRAM>', 'what to load').choices(['ramson', 'tor', 'both']).default('ramson'))
    .option('--limits <MB>', 'a comma list of values for MaxMemInQueues', readLimits, [64, 512])
    .option('--seconds <N>', 'the longest that a load may take to build', numberFrom(0.1, 600), 40)
    .option('--settle <SECONDS>', 'how long a new relay rests before its idle size is taken', numberFrom(0, 600), 20)
    .option('--overlap <N>', 'relays that run at once; only one is loaded at a time', numberFrom(1, 8), 5)
    .option('--out <FOLDER>', 'where the JSON and the plot go', 'results')
    .addHelpText(
      'after',
      `\nScenarios:\n${list.join('\n')}\n\nTargets: RSS grows by at most ${PEAK_FACTOR} times the limit; within ` +
        `${RETURN_SECONDS} s of the load's end it is\nwithin ${RETURN_BYTES / MIB} MiB of idle and the accounts are back, ` +
        'caches apart; a download beside the load is intact.\nThe exit status is 1 if a scenario could not run or ' +
        'a target was missed (with "both", by Ramson).',
    );
}
