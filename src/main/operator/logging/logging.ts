import { closeSync, fstatSync, ftruncateSync, openSync, writeSync } from 'node:fs';
import { messageOf, OperatorError } from '../../../shared/errors.ts';
import type { System } from '../../../shared/native/system.ts';
import type { Options } from '../../../shared/options/options.ts';
import { PLATFORM } from '../../../shared/version.ts';
import type { Clock } from '../../runtime/clock.ts';
import { expandHome } from '../../runtime/data-directory.ts';
import type { Log, LogSink } from '../../runtime/log.ts';
import { type FormatOptions, formatLine, formatSyslog } from './format.ts';
import { type LogFilter, parseLogLine } from './log-line.ts';
import { Outlet } from './outlet.ts';

type LogOptions = FormatOptions &
  Pick<Options, 'Log' | 'TruncateLogFile' | 'RunAsDaemon' | 'SafeLogging' | 'ProtocolWarnings'>;

interface Deps {
  readonly log: Log;
  readonly clock: Clock;
  readonly system: Pick<System, 'sendDatagram'> | undefined;
  /** What is shown until start-up is over, and afterwards if there is no `Log` line. No severity shows nothing. */
  readonly console: { readonly fd: number; readonly severity: 'notice' | 'warn' | undefined };
}

interface Sink extends LogSink {
  readonly isConsole: boolean;
  close(): void;
}

const STDOUT = 1;
const STDERR = 2;
const SYSLOG_SOCKET = '/dev/log';
const LOG_FILE_MODE = 0o640;
const START_UP_FORMAT = { LogMessageDomains: false, LogTimeGranularity: 1, SyslogIdentityTag: undefined };

/** Turns `Log` lines into the sinks of a Log. */
export class Logging {
  readonly #deps: Deps;
  #configured: readonly Sink[] = [];
  #configuredLines: readonly string[] = [];
  #console: Sink | undefined;
  #isDebugging = false;

  constructor(deps: Deps) {
    this.#deps = deps;
    const { fd, severity } = deps.console;
    this.#console = severity && this.#streamSink(fd, parseLogLine(severity).filter, START_UP_FORMAT);
  }

  /** Opens every log, runs `alongside`, and then changes over. If either fails, the old logs stay. */
  async configure(options: LogOptions, alongside?: () => Promise<void>): Promise<void> {
    const { log, console } = this.#deps;
    const lines = options.Log.length > 0 || options.RunAsDaemon || !console.severity ? options.Log : [console.severity];
    const sinks: Sink[] = [];
    try {
      for (const line of lines) sinks.push(...this.#open(line, options));
      await alongside?.();
    } catch (error) {
      for (const sink of sinks) sink.close();
      throw error;
    }
    for (const sink of this.#configured) sink.close();
    this.#configured = sinks;
    this.#configuredLines = lines;
    log.safeLogging = options.SafeLogging === 'relay' ? 'relay' : options.SafeLogging === '1';
    log.protocolWarnings = options.ProtocolWarnings;
    this.install();
  }

  /** Hands the sinks to the log, which then replays what came before. Without `configure`, that is the console alone. */
  install(): void {
    const needsConsole = this.#console && !this.#configured.some(({ isConsole }) => isConsole);
    this.#deps.log.setSinks(needsConsole && this.#console ? [this.#console, ...this.#configured] : this.#configured);
  }

  /** From now on, messages go only where the configuration says. */
  leaveConsole(): void {
    this.#console?.close();
    this.#console = undefined;
    this.install();
  }

  /** While on, every log takes every message. */
  setDebugging(isOn: boolean): void {
    this.#isDebugging = isOn;
  }

  close(): void {
    this.install();
    for (const sink of this.#configured) sink.close();
    this.#configured = [];
    this.leaveConsole();
  }

  #open(line: string, options: LogOptions): Sink[] {
    const { filter, target } = parseLogLine(line);
    const { log, clock, system } = this.#deps;
    if (target.is === 'file') return [this.#fileSink(expandHome(target.path), line, filter, options)];
    if (target.is === 'syslog' && system) {
      const send = (bytes: Buffer): number => {
        if (!system.sendDatagram(SYSLOG_SOCKET, bytes)) throw new Error(`${SYSLOG_SOCKET} took no messages`);
        return bytes.length;
      };
      return [this.#sink(new Outlet({ send, format: (entry) => formatSyslog(entry, options), clock }), filter, false)];
    }
    if (target.is === 'syslog') log.warn('config', 'Syslog needs the C kernel, which is not built. Using stderr.');
    if (!options.RunAsDaemon) return [this.#streamSink(target.is === 'stdout' ? STDOUT : STDERR, filter, options)];
    log.warn('config', `With RunAsDaemon 1 there is nowhere to write "Log ${line}".`);
    return [];
  }

  #fileSink(path: string, line: string, filter: LogFilter, options: LogOptions): Sink {
    let fd: number;
    try {
      fd = openSync(path, 'a', LOG_FILE_MODE);
    } catch (error) {
      throw new OperatorError(`Couldn't open file for 'Log ${line}': ${messageOf(error)}`);
    }
    const isFirstUse = !this.#configuredLines.includes(line);
    if (options.TruncateLogFile && isFirstUse && fstatSync(fd).isFile()) ftruncateSync(fd);
    const isEmpty = fstatSync(fd).size === 0;
    const sink = this.#streamSink(fd, filter, options);
    // nyx reads a log back as far as these words.
    const message = `${PLATFORM} opening ${isEmpty ? 'new ' : ''}log file.`;
    const wallMs = this.#deps.clock.wallMs();
    if (isEmpty || isFirstUse) sink.write({ wallMs, severity: 'notice', domain: 'general', message });
    return {
      ...sink,
      isConsole: false,
      close() {
        sink.close();
        closeSync(fd);
      },
    };
  }

  #streamSink(fd: number, filter: LogFilter, options: FormatOptions): Sink {
    const { clock } = this.#deps;
    const send = (bytes: Buffer): number => writeSync(fd, bytes);
    return this.#sink(new Outlet({ send, format: (entry) => formatLine(entry, options), clock }), filter, true);
  }

  #sink(outlet: Outlet, filter: LogFilter, isConsole: boolean): Sink {
    return {
      isConsole,
      wants: (severity, domain) => this.#isDebugging || filter[severity].has(domain),
      write: (entry) => outlet.write(entry),
      close: () => outlet.close(),
    };
  }
}
