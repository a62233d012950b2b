import { Command } from 'commander';
import { messageOf } from '../../shared/errors.ts';
import { benchPlot, benchTable, projection } from '../lab/bench/present.ts';
import { type Result, runWorkload, WORKLOADS } from '../lab/bench/run.ts';
import { CONTENDERS } from '../lab/bench/workload.ts';
import { describeMachine } from '../lab/report/machine.ts';
import { chooseByName, numberFrom, openResults, startProgress } from './lab-command.ts';

interface BenchFlags {
  readonly repeats: number;
  readonly effort: number;
  readonly only?: string[];
  readonly out: string;
}

export async function runBench(args: string[]): Promise<number> {
  const command = describeCommand().parse(args, { from: 'user' });
  const { repeats, effort, only, out } = command.opts<BenchFlags>();
  const workloads =
    command.args.length > 0 ? chooseByName(WORKLOADS, command.args) : WORKLOADS.filter(({ isExtra }) => !isExtra);
  const machine = describeMachine();
  const contenders = chooseByName(CONTENDERS, only ?? (machine.tor ? CONTENDERS.map(({ name }) => name) : ['ramson']));
  const write = openResults(out);
  const progress = startProgress();
  if (!machine.tor) progress('C tor is not installed, so there is nothing to compare with.');
  const results: Result[] = [];
  const failures: string[] = [];
  for (const workload of workloads) {
    if (workload.needsTor && !machine.tor && command.args.length === 0) continue;
    try {
      results.push(...(await runWorkload(workload, { contenders, repeats: Math.round(repeats), effort, progress })));
    } catch (error) {
      failures.push(`${workload.name} failed: ${messageOf(error)}`);
      progress(`${workload.name}: failed`);
    }
    // After each workload, so that an interruption loses only the one under way.
    write('bench.json', `${JSON.stringify({ machine, repeats, effort, results, failures }, undefined, 2)}\n`);
    write('bench.svg', benchPlot(results));
  }
  console.log(`${machine.cpu}, ${machine.cores} cores; Node ${machine.node}; tor ${machine.tor ?? 'absent'}.`);
  console.log(`Medians of ${repeats}, with the lowest and highest.\n\n${benchTable(results)}\n`);
  const ceiling = projection(results);
  if (ceiling) console.log(`${ceiling}\n`);
  console.log(`The figures and a plot are in ${out}/bench.json and bench.svg.`);
  for (const failure of failures) console.error(failure);
  return failures.length > 0 ? 1 : 0;
}

function describeCommand(): Command {
  const list = WORKLOADS.map(({ name, about, isExtra }) => `  ${(name + (isExtra ? '*' : '')).padEnd(15)}${about}`);
  return new Command('ramson bench')
    .description('Measure Ramson beside the installed C tor, each as its own process on a loopback network.')
    .argument('[workloads...]', 'which to run (default: all without a *, in about 20 minutes)')
    .option('--repeats <N>', 'samples of each relay, taken in turn', numberFrom(1, 100), 3)
    .option('--effort <FACTOR>', 'scales the length of each sample', numberFrom(0.01, 20), 1)
    .option('--only <NAMES>', `a comma list from ${CONTENDERS.map(({ name }) => name).join(', ')}`, (text) =>
      text.split(','),
    )
    .option('--out <FOLDER>', 'where the JSON and the plot go', 'results')
    .addHelpText(
      'after',
      `\nWorkloads:\n${list.join('\n')}\n\nThe exit status is 1 if a workload failed or a byte was wrong.`,
    );
}
