import { LostJob } from '../../shared/errors.ts';
import { SECOND_MS } from '../../shared/util/time.ts';

export const SEVERITIES = ['debug', 'info', 'notice', 'warn', 'err'] as const;
export type Severity = (typeof SEVERITIES)[number];

export const DOMAINS = [
  'general',
  'crypto',
  'net',
  'config',
  'fs',
  'protocol',
  'mm',
  'http',
  'app',
  'control',
  'circ',
  'rend',
  'bug',
  'dir',
  'dirserv',
  'or',
  'edge',
  'acct',
  'hist',
  'handshake',
  'heartbeat',
  'channel',
  'sched',
  'guard',
  'consdiff',
  'dos',
  'process',
  'pt',
  'btrack',
  'mesg',
] as const;
export type Domain = (typeof DOMAINS)[number];

/** Text that SafeLogging hides: a client's address, a destination, an onion address. */
export class Sensitive {
  readonly #text: string;
  /** `SafeLogging relay` hides what we learn as a relay, and shows what we do as a client. */
  readonly role: 'relay' | 'client';

  constructor(text: string, role: 'relay' | 'client' = 'relay') {
    this.#text = text;
    this.role = role;
  }

  reveal(): string {
    return this.#text;
  }

  toString(): string {
    return '[scrubbed]';
  }
}

type LogPart = string | number | Sensitive;

export interface LogEntry {
  readonly wallMs: number;
  readonly severity: Severity;
  readonly domain: Domain;
  /** One line, already scrubbed and free of control characters. */
  readonly message: string;
}

export interface LogSink {
  wants(severity: Severity, domain: Domain): boolean;
  write(entry: LogEntry): void;
}

const MAX_EARLY_ENTRIES = 1000;
const MAX_MESSAGE_LENGTH = 10_000;
const BUG_INTERVAL_SECONDS = 60;

/** A message is its parts joined without spaces. Until the first sinks are set, entries are kept for them. */
export class Log {
  safeLogging: boolean | 'relay' = true;
  protocolWarnings = false;
  #bugCount = 0;
  #sinks: readonly LogSink[] = [];
  #taps: readonly LogSink[] = [];
  #early: LogEntry[] | undefined = [];
  readonly #limits = new Map<string, { sinceMs: number; suppressed: number }>();
  readonly #wallMs: () => number;

  constructor(wallMs: () => number = Date.now) {
    this.#wallMs = wallMs;
  }

  get bugCount(): number {
    return this.#bugCount;
  }

  /** Replaces the configured sinks. */
  setSinks(sinks: readonly LogSink[]): void {
    this.#sinks = sinks;
    const early = this.#early ?? [];
    this.#early = undefined;
    for (const entry of early) deliver(sinks, entry);
  }

  /** Adds a sink that outlives reloads, such as a controller's. Returns the function that removes it. */
  tap(sink: LogSink): () => void {
    this.#taps = [...this.#taps, sink];
    return () => {
      this.#taps = this.#taps.filter((other) => other !== sink);
    };
  }

  debug(domain: Domain, ...parts: LogPart[]): void {
    this.write('debug', domain, parts);
  }

  info(domain: Domain, ...parts: LogPart[]): void {
    this.write('info', domain, parts);
  }

  notice(domain: Domain, ...parts: LogPart[]): void {
    this.write('notice', domain, parts);
  }

  warn(domain: Domain, ...parts: LogPart[]): void {
    this.write('warn', domain, parts);
  }

  err(domain: Domain, ...parts: LogPart[]): void {
    this.write('err', domain, parts);
  }

  /** A peer's fault: a warning only under ProtocolWarnings, since any peer can cause it. */
  peerFault(...parts: LogPart[]): void {
    this.write(this.protocolWarnings ? 'warn' : 'info', 'protocol', parts);
  }

  /** Our own fault, caught at a boundary. `where` is a fixed phrase such as "handling a cell". */
  bug(where: string, error: unknown): void {
    if (error instanceof LostJob) {
      this.limited(
        'job lost',
        BUG_INTERVAL_SECONDS,
        'warn',
        'general',
        `A worker thread ended while ${where}: ${error.message}`,
      );
      return;
    }
    this.#bugCount++;
    const detail = error instanceof Error ? (error.stack ?? error.message).replace(/\s*\n\s*/g, ' ') : String(error);
    this.limited(`bug ${where}`, BUG_INTERVAL_SECONDS, 'warn', 'bug', `Bug: while ${where}: ${detail}`);
  }

  /** At most one message per `key` and interval. Keys are fixed phrases, never a peer's text. */
  limited(key: string, seconds: number, severity: Severity, domain: Domain, ...parts: LogPart[]): void {
    const nowMs = this.#wallMs();
    const last = this.#limits.get(key);
    const elapsed = last ? Math.round(Math.abs(nowMs - last.sinceMs) / SECOND_MS) : seconds;
    if (last && elapsed < seconds) {
      last.suppressed++;
      return;
    }
    if (last?.suppressed) parts.push(` [${last.suppressed} similar message(s) suppressed in last ${elapsed} seconds]`);
    this.#limits.set(key, { sinceMs: nowMs, suppressed: 0 });
    this.write(severity, domain, parts);
  }

  write(severity: Severity, domain: Domain, parts: readonly LogPart[]): void {
    const wants = (sink: LogSink): boolean => sink.wants(severity, domain);
    if (!this.#early && !this.#sinks.some(wants) && !this.#taps.some(wants)) return;
    const text = parts.map((part) => this.#render(part)).join('');
    const entry = { wallMs: this.#wallMs(), severity, domain, message: oneLine(text.slice(0, MAX_MESSAGE_LENGTH)) };
    if (this.#early && this.#early.length < MAX_EARLY_ENTRIES) this.#early.push(entry);
    deliver(this.#sinks, entry);
    deliver(this.#taps, entry);
  }

  #render(part: LogPart): string {
    if (!(part instanceof Sensitive)) return String(part);
    return this.safeLogging === true || this.safeLogging === part.role ? part.toString() : part.reveal();
  }
}

function deliver(sinks: readonly LogSink[], entry: LogEntry): void {
  for (const sink of sinks) if (sink.wants(entry.severity, entry.domain)) sink.write(entry);
}

/** Escapes whatever could start a new line or drive a terminal. */
function oneLine(text: string): string {
  return text.replace(/[\p{Cc}\u2028\u2029]/gu, (char) => `\\x${char.charCodeAt(0).toString(16).padStart(2, '0')}`);
}
