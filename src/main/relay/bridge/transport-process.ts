import { type ChildProcessWithoutNullStreams, spawn } from 'node:child_process';
import type { Readable } from 'node:stream';
import { messageOf } from '../../../shared/errors.ts';
import { type Endpoint, parseEndpoint, unmapIp } from '../../../shared/policy/address.ts';
import { MINUTE_MS, SECOND_MS } from '../../../shared/util/time.ts';
import type { Clock, Timer } from '../../runtime/clock.ts';
import { type Log, SEVERITIES } from '../../runtime/log.ts';

const MAX_LINE_LENGTH = 8192;
const FIRST_RESTART_MS = SECOND_MS;
const LONGEST_RESTART_MS = 5 * MINUTE_MS;
const KILL_AFTER_MS = 3 * SECOND_MS;

export interface ServedTransport {
  readonly name: string;
  readonly endpoint: Endpoint;
  /** What a client must be told, as `key=value,key=value` with `\` escapes. */
  readonly args: string | undefined;
}

export interface TransportLaunch {
  readonly names: readonly string[];
  readonly command: string;
  readonly args: readonly string[];
  /** Asked anew at each start, so that a restart takes the ports of the first. */
  environment(): Record<string, string>;
}

/** One managed pluggable-transport program, restarted whenever it exits. */
export class TransportProcess {
  /** Empty until it has reported them all. */
  transports: readonly ServedTransport[] = [];
  /** The `version=` and `implementation=` that it has told us. */
  info: readonly string[] = [];
  readonly #clock: Clock;
  readonly #log: Log;
  readonly #launch: TransportLaunch;
  readonly #onChange: () => void;
  #child: ChildProcessWithoutNullStreams | undefined;
  #reported = new Map<string, ServedTransport>();
  #restart: Timer | undefined;
  #restartMs = FIRST_RESTART_MS;

  constructor({ clock, log }: { clock: Clock; log: Log }, launch: TransportLaunch, onChange: () => void) {
    this.#clock = clock;
    this.#log = log;
    this.#launch = launch;
    this.#onChange = onChange;
    this.#start();
  }

  /** Resolves once the program has gone, and its ports are free. */
  async close(): Promise<void> {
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
    const { NOTIFY_SOCKET: _onlyOurs, ...inherited } = process.env;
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
    if (child.pid === undefined) return;
    child.stdin.on('error', () => {});
    this.#readLines(child.stdout, (line) => this.#child === child && this.#understand(line));
    this.#readLines(child.stderr, (line) => this.#log.info('pt', `Managed proxy "${command}" said: ${line}`));
  }

  #restartLater(how: string, startedMs: number): void {
    if (this.#clock.monotonicMs() - startedMs > LONGEST_RESTART_MS) this.#restartMs = FIRST_RESTART_MS;
    this.#warn(`${how}. Starting it again in ${this.#restartMs / SECOND_MS} s.`);
    this.#child = undefined;
    this.#restart = this.#clock.after(this.#restartMs, () => this.#start());
    this.#restartMs = Math.min(2 * this.#restartMs, LONGEST_RESTART_MS);
    this.transports = [];
    this.#onChange();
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
    if (keyword === 'SMETHOD') this.#register(words);
    else if (line === 'SMETHODS DONE') {
      this.transports = [...this.#reported.values()];
      this.#onChange();
    } else if (keyword.endsWith('-ERROR')) this.#warn(`reported ${line}`);
    else if (keyword === 'LOG') {
      const given = field(line, 'SEVERITY');
      const severity = SEVERITIES.find((name) => given?.startsWith(name)) ?? 'notice';
      this.#log.write(severity, 'pt', [`Managed proxy "${this.#launch.command}": ${field(line, 'MESSAGE') ?? ''}`]);
    } else if (keyword === 'STATUS' && field(line, 'TYPE') === 'version') {
      this.info = ['VERSION', 'IMPLEMENTATION'].flatMap((key) => {
        const value = field(line, key) ?? '';
        return /^[!-~]{1,64}$/.test(value) ? [`${key.toLowerCase()}=${value}`] : [];
      });
    }
  }

  #register([name = '', address = '', ...extras]: readonly string[]): void {
    const endpoint = parseEndpoint(address);
    const args = extras.find((extra) => extra.startsWith('ARGS:'))?.slice('ARGS:'.length);
    if (!this.#launch.names.includes(name) || !endpoint?.port || /[^!-~]/.test(args ?? '')) {
      this.#warn('sent a malformed SMETHOD line.');
      return;
    }
    this.#reported.set(name, { name, endpoint: { host: unmapIp(endpoint.host), port: endpoint.port }, args });
    this.#log.notice('pt', `Registered server transport '${name}' at '${address}'`);
  }

  #warn(text: string): void {
    this.#log.warn('pt', `Managed proxy "${this.#launch.command}" ${text}`);
  }
}

/** The value of `KEY=word` or `KEY="quoted words"`. */
function field(line: string, key: string): string | undefined {
  const [, quoted, bare] = new RegExp(` ${key}=(?:"((?:[^"\\\\]|\\\\.)*)"|(\\S*))`).exec(line) ?? [];
  return quoted?.replace(/\\(["\\])/g, '$1') ?? bare;
}
