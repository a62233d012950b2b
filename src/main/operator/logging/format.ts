import type { Options } from '../../../shared/options/options.ts';
import { SECOND_MS } from '../../../shared/util/time.ts';
import type { LogEntry } from '../../runtime/log.ts';

export type FormatOptions = Pick<Options, 'LogMessageDomains' | 'LogTimeGranularity' | 'SyslogIdentityTag'>;

const MONTHS = 'JanFebMarAprMayJunJulAugSepOctNovDec';
const SYSLOG_DAEMON_FACILITY = 3 * 8;
const SYSLOG_LEVELS = { err: 3, warn: 4, notice: 5, info: 6, debug: 7 };

/** `Mon DD HH:MM:SS.mmm [level] message`, in local time. */
export function formatLine(entry: LogEntry, options: FormatOptions): string {
  const time = new Date(coarsen(entry.wallMs, options.LogTimeGranularity));
  return `${formatDate(time, '0')}.${pad(time.getMilliseconds(), 3)} [${entry.severity}] ${body(entry, options)}\n`;
}

/** A datagram for the local syslog daemon (RFC 3164), under the name that operators' filters expect. */
export function formatSyslog(entry: LogEntry, options: FormatOptions): string {
  const priority = SYSLOG_DAEMON_FACILITY + SYSLOG_LEVELS[entry.severity];
  const tag = options.SyslogIdentityTag ? `Tor-${options.SyslogIdentityTag}` : 'Tor';
  return `<${priority}>${formatDate(new Date(entry.wallMs), ' ')} ${tag}[${process.pid}]: ${body(entry, options)}`;
}

function body({ domain, message }: LogEntry, { LogMessageDomains }: FormatOptions): string {
  return LogMessageDomains ? `{${domain.toUpperCase()}} ${message}` : message;
}

/** A granularity that neither divides a second nor is a multiple of one is taken as the next that does. */
function coarsen(wallMs: number, granularityMs: number): number {
  let stepMs = granularityMs > SECOND_MS ? Math.ceil(granularityMs / SECOND_MS) * SECOND_MS : granularityMs;
  while (stepMs < SECOND_MS && SECOND_MS % stepMs !== 0) stepMs++;
  return wallMs - (wallMs % stepMs);
}

function formatDate(time: Date, dayPadding: string): string {
  const month = MONTHS.slice(3 * time.getMonth(), 3 * time.getMonth() + 3);
  const clock = [time.getHours(), time.getMinutes(), time.getSeconds()].map((part) => pad(part, 2)).join(':');
  return `${month} ${String(time.getDate()).padStart(2, dayPadding)} ${clock}`;
}

function pad(value: number, digits: number): string {
  return String(value).padStart(digits, '0');
}
