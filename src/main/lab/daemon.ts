import { type ChildProcess, spawn } from 'node:child_process';
import { appendFileSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { messageOf } from '../../shared/errors.ts';
import { readIfPresent } from '../runtime/files.ts';
import { descendsFrom, signalGroup } from './processes.ts';
import { findProgram, requireTorProgram } from './programs.ts';
import { PATIENCE_MS, waitUntil } from './wait.ts';

export type Program = 'tor' | 'ramson';

const RAMSON = fileURLToPath(new URL('../../../bin/ramson.js', import.meta.url));
const STOP_GRACE_MS = 5000;
const MOST_LOG_LINES = 200_000;
const LOG_LINES_IN_ERRORS = 25;

export interface DaemonSpec {
  name: string;
  program: Program;
  /** It gets `torrc`, `data` and `log` in here. */
  folder: string;
  torrc: readonly string[];
  /** Options for Node itself, such as `--cpu-prof`. C tor does without them. */
  nodeFlags?: readonly string[] | undefined;
  env?: Readonly<Record<string, string>> | undefined;
  /** A command that becomes the program, such as `nsenter` with its options. */
  wrapper?: readonly string[] | undefined;
  /** Runs in place of the installed tor or this Ramson, with `-f TORRC` added. It may start the relay as its child. */
  command?: readonly [string, ...string[]] | undefined;
}

/** What went wrong with one daemon. The message ends with its log. */
export class DaemonFailure extends Error {
  readonly daemon: Daemon;

  constructor(daemon: Daemon, message: string) {
    super(message);
    this.daemon = daemon;
  }
}

/**
 * Lines of `extra` replace the lines of `base` that set the same option, unless they start with `+`.
 * A line that is only `/Option` removes that option.
 */
export function mergeTorrc(base: readonly string[], extra: readonly string[] = []): string[] {
  const optionOf = (line: string): string => line.replace(/^\//, '').replace(/\s.*/s, '').toLowerCase();
  const replaced = new Set(extra.map(optionOf));
  return [
    ...base.filter((line) => !replaced.has(optionOf(line))),
    ...extra.filter((line) => !line.startsWith('/')).map((line) => line.replace(/^\+/, '')),
  ];
}

/** One C tor or Ramson process, with its own torrc, DataDirectory and log. */
export class Daemon {
  readonly name: string;
  readonly dataDirectory: string;
  readonly torrcPath: string;
  /** Everything that it has printed, over all its runs. */
  readonly log: string[] = [];
  readonly #spec: DaemonSpec;
  #program: Program;
  #torrc: readonly string[] = [];
  #child: ChildProcess | undefined;
  #relayPid: number | undefined;
  #exited: Promise<number | string> = Promise.resolve('not started');

  constructor(spec: DaemonSpec) {
    this.#spec = spec;
    this.#program = spec.program;
    this.name = spec.name;
    this.dataDirectory = join(spec.folder, 'data');
    this.torrcPath = join(spec.folder, 'torrc');
    mkdirSync(this.dataDirectory, { recursive: true, mode: 0o700 });
    const basics = [`DataDirectory ${JSON.stringify(this.dataDirectory)}`, 'Log notice stdout', 'ShutdownWaitLength 0'];
    if (spec.command) basics.push(`PidFile ${JSON.stringify(this.#pidPath)}`);
    this.configure(mergeTorrc(basics, spec.torrc));
  }

  get program(): Program {
    return this.#program;
  }

  /** It is this very Ramson, and not a command that was given. */
  get isOurs(): boolean {
    return this.#program === 'ramson' && !this.#spec.command;
  }

  get isRunning(): boolean {
    return this.#child !== undefined;
  }

  get pid(): number {
    if (this.#child?.pid === undefined) throw this.failure('is not running');
    if (!this.#spec.command) return this.#child.pid;
    if (this.#relayPid === undefined) {
      // A script's CPU time and memory are not the relay's. A stale or foreign number must never be signalled.
      const written = Number(readIfPresent(this.#pidPath)?.toString());
      if (descendsFrom(written, this.#child.pid)) this.#relayPid = written;
    }
    return this.#relayPid ?? this.#child.pid;
  }

  get #pidPath(): string {
    return join(this.#spec.folder, 'pid');
  }

  /** The exit status of the latest run, or the name of the signal that ended it. */
  get exited(): Promise<number | string> {
    return this.#exited;
  }

  /** Merges lines into the torrc file. A running process reads them on SIGHUP. */
  configure(lines: readonly string[]): void {
    const torrc = mergeTorrc(this.#torrc, lines);
    if (!torrc.some((line) => /^(DirAuthority\s|DisableNetwork\s+1)/i.test(line))) {
      throw new Error(`${this.name} needs a DirAuthority line or "DisableNetwork 1", to keep off the public network`);
    }
    this.#torrc = torrc;
    writeFileSync(this.torrcPath, `${torrc.join('\n')}\n`);
  }

  /** After a stop, it may start again as the other program, on the same torrc and DataDirectory. */
  start(program = this.#program): void {
    if (this.#child) throw this.failure('is already running');
    this.#program = program;
    const [command, ...args] = this.#commandLine();
    const child = spawn(command, args, {
      stdio: ['ignore', 'pipe', 'pipe'],
      env: { ...process.env, ...this.#spec.env },
      // In a group of its own, all that a command starts can be ended with it.
      detached: this.#spec.command !== undefined,
    });
    this.#child = child;
    this.#relayPid = undefined;
    for (const input of [child.stdout, child.stderr])
      createInterface({ input }).on('line', (line) => this.#record(line));
    child.on('error', (error) => this.#record(`[err] ${error.message}`));
    this.#exited = new Promise((resolve) => {
      child.on('close', (status, signal) => {
        this.#child = undefined;
        resolve(signal ?? status ?? 'unknown');
      });
    });
  }

  signal(signal: NodeJS.Signals): void {
    process.kill(this.pid, signal);
  }

  /** The signal goes at once. SIGKILL follows if the process lingers. */
  async stop(signal: NodeJS.Signals = 'SIGTERM'): Promise<number | string> {
    const child = this.#child;
    const send = (which: NodeJS.Signals): unknown =>
      child && this.#spec.command ? signalGroup(child, which) : child?.kill(which);
    send(signal);
    const lastResort = setTimeout(() => send('SIGKILL'), STOP_GRACE_MS);
    return this.#exited.finally(() => clearTimeout(lastResort));
  }

  /** Like `waitUntil`, but it gives up at once if the process ends, and its errors show the end of the log. */
  async waitUntil<T>(what: string, probe: Parameters<typeof waitUntil<T>>[1], timeoutMs = PATIENCE_MS): Promise<T> {
    const whileRunning = async (): Promise<Awaited<ReturnType<typeof probe>>> => {
      const wasRunning = this.isRunning;
      const result = await probe();
      if (!wasRunning && !result) throw new Error(`ended (${await this.#exited}) while we waited for ${what}`);
      return result;
    };
    return waitUntil<T>(what, whileRunning, timeoutMs).catch((error) => Promise.reject(this.failure(messageOf(error))));
  }

  /** The first matching line. To pass over older ones, give `from` an earlier `log.length`. */
  waitForLog(pattern: RegExp, { from = 0, timeoutMs = PATIENCE_MS } = {}): Promise<string> {
    const find = (): string | undefined => this.log.slice(from).find((line) => pattern.test(line));
    return this.waitUntil(`a log line like ${pattern}`, find, timeoutMs);
  }

  failure(what: string): Error {
    const tail = this.log.slice(-LOG_LINES_IN_ERRORS).join('\n');
    return new DaemonFailure(
      this,
      `${this.name} (${this.#spec.command?.[0] ?? this.#program}): ${what}. Its log ends:\n${tail}`,
    );
  }

  #record(line: string): void {
    if (this.log.length >= MOST_LOG_LINES) return;
    this.log.push(line);
    try {
      appendFileSync(join(this.#spec.folder, 'log'), `${line}\n`);
    } catch {
      // The file is only a copy, for reading after a failure.
    }
  }

  /** RAMSON_LAB_LINK_THREADS runs the same tests with link threads. It is not in the torrc, which C tor may read too. */
  #linkThreads(): string[] {
    const count = process.env.RAMSON_LAB_LINK_THREADS;
    return count && !this.#torrc.some((line) => /^LinkThreads\s/i.test(line)) ? ['--LinkThreads', count] : [];
  }

  #commandLine(): [string, ...string[]] {
    const files = ['--defaults-torrc', '/dev/null', '-f', this.torrcPath];
    const command: [string, ...string[]] = this.#spec.command
      ? [...this.#spec.command, '-f', this.torrcPath]
      : this.#program === 'tor'
        ? [requireTorProgram('tor'), ...files]
        : [process.execPath, ...(this.#spec.nodeFlags ?? []), RAMSON, ...files, ...this.#linkThreads()];
    command.unshift(...(this.#spec.wrapper ?? []));
    // With this the child dies even if we are killed outright. setpriv becomes the program, so the pid is the same.
    const setpriv = findProgram('setpriv');
    return setpriv ? [setpriv, '--pdeathsig', 'KILL', ...command] : command;
  }
}
