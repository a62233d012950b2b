// Running a pluggable transport: pt-spec, section 3.
import { type ChildProcessWithoutNullStreams, spawn } from 'node:child_process';
import type { Readable } from 'node:stream';
import { messageOf } from '../../../shared/errors.ts';
import { formatEndpoint } from '../../../shared/policy/address.ts';
import { MINUTE_MS, SECOND_MS } from '../../../shared/util/time.ts';
import type { Clock, Timer } from '../../runtime/clock.ts';
import { type Log, SEVERITIES } from '../../runtime/log.ts';
import type { TransportNews, TransportSide } from './transport-news.ts';
import { field, METHOD_KEYWORDS, parseMethod, type TransportMethod } from './transport-report.ts';

const MAX_LINE_LENGTH = 8192;
const FIRST_RESTART_MS = SECOND_MS;
const LONGEST_RESTART_MS = 5 * MINUTE_MS;
const KILL_AFTER_MS = 3 * SECOND_MS;
/** Variables of our own environment that a transport must not take for its settings. */
const ONLY_OURS = /^(?:NOTIFY_SOCKET$|TOR_PT_)/;

export interface ProcessDeps {
  readonly clock: Clock;
  readonly log: Log;
  readonly transportNews?: TransportNews;
}

export interface TransportLaunch {
  readonly side: TransportSide;
  readonly names: readonly string[];
  readonly command: string;
  readonly args: readonly string[];
  /** It is given TOR_PT_PROXY, and is not used unless it says that it will obey. */
  readonly isProxied?: boolean;
  /** Taken out of whatever it says. */
  readonly secrets?: readonly string[];
  /** Asked anew at each start, so that a restart takes the ports of the first. */
  environment(): Record<string, string>;
}

/** One managed pluggable-transport program, restarted whenever it exits. */
export class TransportProcess {
  /** Empty until it has reported them all. */
  transports: readonly TransportMethod[] = [];
  /** It is running, and has not yet reported. */
  isStarting = false;
  /** The `version=` and `implementation=` that it has told us. */
  info: readonly string[] = [];
  readonly #clock: Clock;
  readonly #log: Log;
  readonly #news: TransportNews | undefined;
  readonly #launch: TransportLaunch;
  readonly #onChange: () => void;
  #child: ChildProcessWithoutNullStreams | undefined;
  #reported = new Map<string, TransportMethod>();
  #obeysProxy = false;
  #restart: Timer | undefined;
  #closing: Promise<void> | undefined;
  #restartMs = FIRST_RESTART_MS;

  constructor({ clock, log, transportNews }: ProcessDeps, launch: TransportLaunch, onChange: () => void) {
    this.#clock = clock;
    this.#log = log;
    this.#news = transportNews;
    this.#launch = launch;
    this.#onChange = onChange;
    this.#start();
  }

  /** Resolves once the program has gone, and its ports are free. */
  close(): Promise<void> {
    this.#closing ??= this.#stop();
    return this.#closing;
  }

  async #stop(): Promise<void> {
    const child = this.#child;
    this.#child = undefined;
    this.#restart?.cancel();
    if (child?.pid === undefined) return;
    const exited = new Promise((resolve) => child.once('exit', resolve));
    child.stdin.destroy();
    child.kill('SIGTERM');
    const timer = this.#clock.after(KILL_AFTER_MS, () => child.kill('SIGKILL'));
    await exited;
    timer.cancel();
  }

  #start(): void {
    const { command, args } = this.#launch;
    const startedMs = this.#clock.monotonicMs();
    const inherited = Object.fromEntries(Object.entries(process.env).filter(([name]) => !ONLY_OURS.test(name)));
    let child: ChildProcessWithoutNullStreams;
    try {
      child = spawn(command, args, { env: { ...inherited, ...this.#launch.environment() } });
    } catch (error) {
      // Node emits only a few causes as an event, and throws the others, such as ENOMEM and ENOTDIR.
      this.#restartLater(`could not be run (${messageOf(error)})`, startedMs);
      return;
    }
    const ended = (how: string): void => {
      for (const stream of child.stdio ?? []) stream?.destroy();
      if (this.#child === child) this.#restartLater(how, startedMs);
    };
    child.on('error', (error) => ended(`could not be run (${error.message})`));
    child.on('exit', (code, signal) => ended(`exited with ${signal ?? `status ${code}`}`));
    this.#child = child;
    this.#reported = new Map();
    this.#obeysProxy = false;
    this.isStarting = true;
    if (child.pid === undefined) return;
    child.stdin.on('error', () => {});
    this.#readLines(child.stdout, (line) => this.#child === child && this.#understand(line));
    this.#readLines(child.stderr, (line) =>
      this.#log.info('pt', `Managed proxy "${command}" said: ${this.#scrub(line)}`),
    );
  }

  #restartLater(how: string, startedMs: number): void {
    if (this.#clock.monotonicMs() - startedMs > LONGEST_RESTART_MS) this.#restartMs = FIRST_RESTART_MS;
    this.#warn(`${how}. Starting it again in ${this.#restartMs / SECOND_MS} s.`);
    this.#child = undefined;
    this.#restart = this.#clock.after(this.#restartMs, () => this.#start());
    this.#restartMs = Math.min(2 * this.#restartMs, LONGEST_RESTART_MS);
    this.#settle([]);
  }

  #readLines(stream: Readable, onLine: (line: string) => void): void {
    let unfinished = '';
    stream.on('error', () => {}).setEncoding('latin1');
    stream.on('data', (text: string) => {
      const lines = (unfinished + text).split('\n');
      unfinished = (lines.pop() ?? '').slice(0, MAX_LINE_LENGTH + 1);
      try {
        for (const line of lines) if (line.length <= MAX_LINE_LENGTH) onLine(line.trim());
      } catch (error) {
        this.#log.bug('reading from a pluggable transport', error);
      }
    });
  }

  #understand(line: string): void {
    const [keyword = '', ...words] = line.split(/ +/);
    const method = METHOD_KEYWORDS[this.#launch.side];
    if (keyword === method) this.#register(words);
    else if (line === `${method}S DONE`) this.#finish();
    else if (line === 'PROXY DONE') this.#obeysProxy = true;
    else if (keyword.endsWith('-ERROR')) this.#warn(`reported ${this.#scrub(line)}`);
    else if (keyword === 'LOG' || keyword === 'STATUS') this.#hear(keyword, this.#scrub(line));
  }

  #hear(keyword: 'LOG' | 'STATUS', line: string): void {
    const program = this.#launch.command;
    if (keyword === 'LOG') {
      const given = field(line, 'SEVERITY');
      const severity = SEVERITIES.find((name) => given?.startsWith(name)) ?? 'notice';
      this.#log.write(severity, 'pt', [`Managed proxy "${program}": ${field(line, 'MESSAGE') ?? ''}`]);
    } else if (field(line, 'TYPE') === 'version') {
      this.info = ['VERSION', 'IMPLEMENTATION'].flatMap((key) => {
        const value = field(line, key) ?? '';
        return /^[!-~]{1,64}$/.test(value) ? [`${key.toLowerCase()}=${value}`] : [];
      });
    }
    this.#news?.said.emit({ program, keyword, rest: line.slice(keyword.length).trim() });
  }

  #register(words: readonly string[]): void {
    const { side, names } = this.#launch;
    const method = parseMethod(side, words);
    if (!method || !names.includes(method.name)) {
      this.#warn(`sent a malformed ${METHOD_KEYWORDS[side]} line.`);
      return;
    }
    this.#reported.set(method.name, method);
    const message = `Registered ${side} transport '${method.name}' at '${formatEndpoint(method.endpoint)}'`;
    this.#log.write(side === 'server' ? 'notice' : 'info', 'pt', [message]);
  }

  #finish(): void {
    const { side, isProxied } = this.#launch;
    const wouldBypass = isProxied && !this.#obeysProxy;
    if (wouldBypass) {
      this.#warn('did not configure the outgoing proxy, and will be terminated.');
      void this.close();
    }
    const before = this.transports;
    this.#settle(wouldBypass ? [] : [...this.#reported.values()]);
    for (const method of this.transports) {
      if (!before.includes(method)) this.#news?.launched.emit({ side, name: method.name, endpoint: method.endpoint });
    }
  }

  #settle(transports: readonly TransportMethod[]): void {
    this.transports = transports;
    this.isStarting = false;
    this.#onChange();
  }

  #scrub(line: string): string {
    return (this.#launch.secrets ?? []).reduce((text, secret) => text.replaceAll(secret, '[scrubbed]'), line);
  }

  #warn(text: string): void {
    this.#log.warn('pt', `Managed proxy "${this.#launch.command}" ${text}`);
  }
}
