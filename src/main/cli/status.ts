import { setTimeout as delay } from 'node:timers/promises';
import { OperatorError } from '../../shared/errors.ts';
import { SECOND_MS } from '../../shared/util/time.ts';
import { finding } from '../operator/doctor/finding.ts';
import { findControlPorts, serviceDefaults } from '../operator/status/find-port.ts';
import { type BusyTime, loadBetween, readBusyTimes, takeReading } from '../operator/status/reading.ts';
import { type Report, render } from '../operator/status/screen.ts';
import { judge } from '../operator/status/verdict.ts';
import type { Sources } from '../operator/torrc/load.ts';
import { parseInvocation, sourcesOf } from './invocation.ts';
import { openStatusPort, type StatusPort } from './status-port.ts';

const HELP = `Usage: ramson status [-f TORRC] [--defaults-torrc FILE] [--instance NAME] [--watch] [--json] [--strict]

Asks the running relay how it is, through the control socket or port that its torrc names. With no arguments, that is
the relay of ramson.service. It exits with 0 if the relay is well, and with 1 if it has a problem or cannot be asked.

  --instance NAME  the relay of ramson@NAME.service
  --watch          show it again every second, until interrupted
  --json           print it as JSON; with --watch, one line for each second
  --strict         exit with 1 also on a warning
`;
const SWITCHES = ['--watch', '--json', '--strict'];
const INTERVAL_MS = SECOND_MS;
/** For output that goes to no terminal. */
const PLAIN_COLUMNS = 120;
const TERMINAL = {
  enter: '\x1b[?1049h\x1b[?25l',
  leave: '\x1b[?25h\x1b[?1049l',
  home: '\x1b[H',
  clearLine: '\x1b[2K',
  clearBelow: '\x1b[J',
};

export async function runStatus(args: string[]): Promise<number> {
  const invocation = parseInvocation(withInstance(args.filter((word) => !SWITCHES.includes(word))), [
    ...SWITCHES,
    '--instance',
  ]);
  if (invocation.command === '--help') {
    process.stdout.write(HELP);
    return 0;
  }
  if (invocation.command) throw new OperatorError(`${invocation.command} cannot be used with status.`);
  const sources = sourcesOf(invocation);
  const { path } = sources.torrc;
  const defaults = path && !invocation.flags.has('--defaults-torrc') && serviceDefaults(path);
  const monitor = new Monitor(defaults ? [{ ...sources, defaults }, sources] : [sources]);
  const isJson = args.includes('--json');
  try {
    const report = args.includes('--watch') ? await watch(monitor, isJson) : await show(monitor, isJson);
    return report.isWell && !(args.includes('--strict') && report.findings.length > 0) ? 0 : 1;
  } finally {
    monitor.close();
  }
}

function withInstance(args: string[]): string[] {
  const at = args.indexOf('--instance');
  if (at < 0) return args;
  const name = args[at + 1] ?? '';
  if (!/^[A-Za-z0-9]+$/.test(name)) throw new OperatorError('--instance needs a name of letters and digits.');
  return args.toSpliced(at, 2, '-f', `/etc/tor/instances/${name}/torrc`);
}

/** Asks a node again and again, and finds it anew whenever it has been lost. */
class Monitor {
  readonly #ways: readonly Sources[];
  #port: StatusPort | undefined;
  #busy: BusyTime[] = [];

  constructor(ways: readonly Sources[]) {
    this.#ways = ways;
  }

  /** A thread's load is that since the last report, so the first on a connection takes a moment. */
  async report(): Promise<Report> {
    try {
      if (!this.#port) {
        this.#port = await openStatusPort(await findControlPorts(this.#ways));
        this.#busy = await readBusyTimes(this.#port);
        if (this.#busy.length > 0) await delay(INTERVAL_MS);
      }
      const before = this.#busy;
      this.#busy = await readBusyTimes(this.#port);
      const threads = loadBetween(before, this.#busy);
      const reading = await takeReading(this.#port);
      const findings = judge(reading, threads, Date.now());
      return { isWell: findings[0]?.level !== 'problem', findings, reading, threads };
    } catch (error) {
      if (!(error instanceof OperatorError)) throw error;
      this.close();
      return { isWell: false, findings: [finding('problem', error.message)] };
    }
  }

  close(): void {
    this.#port?.close();
    this.#port = undefined;
  }
}

async function show(monitor: Monitor, isJson: boolean): Promise<Report> {
  const report = await monitor.report();
  console.log(isJson ? toJson(report, 2) : toLines(report).join('\n'));
  return report;
}

/** Returns the last report. */
async function watch(monitor: Monitor, isJson: boolean): Promise<Report> {
  const { stdout } = process;
  const isScreen = stdout.isTTY && !isJson && process.env.TERM !== 'dumb';
  const stopped = new AbortController();
  const { signal } = stopped;
  const stop = (): void => stopped.abort();
  process.once('SIGINT', stop).once('SIGTERM', stop);
  // Such as `ramson status --watch --json | head -1`.
  stdout.once('error', stop);
  let report = await monitor.report();
  if (isScreen) stdout.write(TERMINAL.enter);
  try {
    for (;;) {
      if (isScreen) {
        const lines = toLines(report).slice(0, stdout.rows || undefined);
        stdout.write(TERMINAL.home + lines.map((line) => TERMINAL.clearLine + line).join('\n') + TERMINAL.clearBelow);
      } else stdout.write(isJson ? `${toJson(report)}\n` : `${toLines(report).join('\n')}\n\n`);
      await delay(INTERVAL_MS, undefined, { signal }).catch(() => {});
      if (signal.aborted) return report;
      report = await monitor.report();
    }
  } finally {
    if (isScreen) stdout.write(TERMINAL.leave);
  }
}

function toLines(report: Report): string[] {
  const { isTTY, columns } = process.stdout;
  const display = { columns: columns || PLAIN_COLUMNS, hasColour: isTTY && process.stdout.hasColors() };
  return render(report, display, Date.now());
}

function toJson({ reading, ...rest }: Report, indent?: number): string {
  return JSON.stringify({ ...rest, ...reading }, (_, value) => value ?? null, indent);
}
