import type { Command } from 'commander';
import { messageOf } from '../../shared/errors.ts';
import { formatCommand } from '../lab/contenders/command.ts';
import { type Contender, isStock } from '../lab/contenders/contender.ts';
import { trialStart } from '../lab/contenders/trial-start.ts';
import { requireTorProgram } from '../lab/programs.ts';
import { type Comparison, describeOutcome } from '../lab/report/compare.ts';
import { describeMachine } from '../lab/report/machine.ts';
import { describeLine, entrantOf, type Run } from '../lab/report/run.ts';
import type { Sampling } from '../lab/report/sampling.ts';
import { isEmpty, remarksOf, type Section } from '../lab/report/sections.ts';
import { formatTable } from '../lab/report/table.ts';
import type { LineShape } from '../testnet/forwarder.ts';
import type { ContenderFlags, Field } from './contender-flags.ts';
import { numberFrom } from './lab-command.ts';
import { parseBandwidth, parseLatency } from './line-flags.ts';

// The flags and the steps that `ramson bench` and `ramson stress` share.

const USUAL_SECONDS_FOR_PRECISION = 600;

export interface MeasuringFlags extends ContenderFlags {
  readonly startTimeout: number;
  readonly precision?: number;
  readonly time?: number;
  readonly confidence: number;
  readonly tolerance: number;
  readonly latency?: number;
  readonly bandwidth?: number;
  readonly out: string;
}

export const COMPARE_HELP = 'With --compare it is otherwise 2 for a regression, and 3 if the run could not be judged.';

export function addMeasuringFlags(command: Command, builtIn: readonly Contender[], each: string): Command {
  const collect = (text: string, earlier: string[] = []): string[] => [...earlier, text];
  const percent = (least: number, most: number) => (text: string) => numberFrom(least, most)(text.replace(/%$/, ''));
  const names = builtIn.map(({ name }) => name).join(', ');
  return command
    .option(
      '--program <NAME=COMMAND>',
      'run this relay in place of the usual ones; it gets -f TORRC (repeatable)',
      collect,
    )
    .option('--torrc <NAME=LINE>', 'a torrc line for that program alone (repeatable)', collect)
    .option('--only <NAMES>', `a comma list from ${names} and the names of --program`, (text) =>
      text.split(',').map((name) => name.trim()),
    )
    .option('--baseline <NAME>', 'what the others are divided by (default: tor, or else the first)')
    .option('--start-timeout <SECONDS>', 'how long such a program may take to become a relay', numberFrom(1, 90), 30)
    .option('--precision <PERCENT>', 'go on sampling until the intervals are this narrow', percent(0.1, 100))
    .option(
      '--time <SECONDS>',
      `go on sampling for this long for each ${each} (with --precision, at most; default: ${USUAL_SECONDS_FOR_PRECISION})`,
      numberFrom(1, 86_400),
    )
    .option('--confidence <PERCENT>', 'of the intervals', percent(50, 99.99), 95)
    .option('--compare <OLD.json>', 'look for regressions since that run')
    .option('--tolerance <PERCENT>', 'a loss that --compare lets pass', percent(0, 1000), 5)
    .option('--latency <MS>', 'delay the links between nodes by this much, each way', parseLatency)
    .option('--bandwidth <RATE>', 'limit the links to each relay to this rate, such as 100MBits', parseBandwidth)
    .option('--out <FOLDER>', 'where the JSON, the plot and the HTML report go', 'results');
}

export function lineOf({ latency = 0, bandwidth }: MeasuringFlags): LineShape | undefined {
  return latency > 0 || bandwidth ? { delayMs: latency, bytesPerSecond: bandwidth } : undefined;
}

export function samplingOf(flags: MeasuringFlags, repeats: number, { baseline, confidence }: Run): Sampling {
  const precision = flags.precision && flags.precision / 100;
  return {
    baseline,
    confidence,
    repeats,
    precision,
    seconds: flags.time ?? (precision && USUAL_SECONDS_FOR_PRECISION),
  };
}

export function requireInstalled({ contenders }: Field): void {
  if (contenders.some(({ program, command }) => program === 'tor' && !command)) requireTorProgram('tor');
}

/** Starts the record of a run. A contender that fails its trial start is a failure in it, and is left out. */
export async function openRun(
  words: readonly string[],
  flags: MeasuringFlags,
  field: Field,
  progress: (line: string) => void,
): Promise<{ run: Run; contenders: Contender[] }> {
  const machine = describeMachine();
  const contenders: Contender[] = [];
  const [failures, notices]: [string[], string[]] = [[], []];
  for (const contender of field.contenders) {
    if (!isStock(contender)) progress(`${contender.label}: trial start`);
    try {
      contenders.push(isStock(contender) ? contender : await trialStart(contender, flags.startTimeout));
    } catch (error) {
      failures.push(`${contender.label} failed: ${messageOf(error)}`);
      progress(`${contender.label} is left out: ${messageOf(error)}`);
    }
  }
  const hasBaseline = contenders.some(({ name }) => name === field.baseline);
  if (field.baseline !== undefined && !hasBaseline) notices.push('The baseline did not start, so there are no ratios.');
  const run = {
    machine,
    commandLine: formatCommand(['ramson', ...words]),
    programs: contenders.map((contender) => entrantOf(contender, machine)),
    baseline: hasBaseline && contenders.length > 1 ? field.baseline : undefined,
    confidence: flags.confidence / 100,
    line: lineOf(flags),
    gaps: [],
    notices,
    failures,
  };
  return { run, contenders };
}

/** `files` is their path, without the ending. */
export function printReport(run: Run, sections: readonly Section[], files: string, comparison?: Comparison): void {
  const { machine, programs, line, failures } = run;
  const given = programs.filter(({ command }) => command).map(({ label, version }) => `${label} is ${version}.`);
  const heading = [
    `${machine.cpu}, ${machine.cores} cores; Node ${machine.node}; tor ${machine.tor ?? 'absent'}.`,
    ...given,
    ...(line ? [`Links have ${describeLine(line)}.`] : []),
  ];
  const tables = sections.flatMap((section) => {
    const { note, table } = section;
    return table && !isEmpty(section) ? [note, formatTable(table.header, table.rows)] : [];
  });
  const paragraphs = [
    heading.join('\n'),
    ...tables,
    remarksOf(run).join('\n'),
    comparison && describeOutcome(comparison),
    `The report is ${files}.html, with its figures in ${files}.json and a plot in ${files}.svg.`,
  ];
  console.log(paragraphs.filter(Boolean).join('\n\n'));
  for (const failure of failures) console.error(failure);
}
