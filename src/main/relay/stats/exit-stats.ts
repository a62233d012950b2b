import { MAX_PORT } from '../../../shared/policy/rule.ts';
import type { ReportSource } from './daily-report.ts';
import { roundUp } from './tally.ts';

const NAMED_PORTS = 10;
const STREAM_BIN = 4;

function newDay() {
  const perPort = (): Float64Array => new Float64Array(MAX_PORT + 1);
  return { written: perPort(), read: perPort(), streams: perPort() };
}

/** Exit traffic on the ten busiest ports, and on all the others together. */
export class ExitStats implements ReportSource {
  readonly name = 'exit-stats';
  readonly keywords = [
    'exit-stats-end',
    'exit-kibibytes-written',
    'exit-kibibytes-read',
    'exit-streams-opened',
  ] as const;
  readonly isEnabled: () => boolean;
  #day: ReturnType<typeof newDay> | undefined;

  constructor(isEnabled: () => boolean) {
    this.isEnabled = isEnabled;
  }

  /** A stream counts towards the day on which it ends. */
  noteStream(port: number, traffic: { readonly written: number; readonly read: number }): void {
    if (!this.isEnabled()) return;
    this.#day ??= newDay();
    const { written, read, streams } = this.#day;
    written[port] = (written[port] ?? 0) + traffic.written;
    read[port] = (read[port] ?? 0) + traffic.read;
    streams[port] = (streams[port] ?? 0) + 1;
  }

  values(): string[] {
    const { written, read, streams } = this.#day ?? newDay();
    const bytesOn = (port: number): number => (written[port] ?? 0) + (read[port] ?? 0);
    const named = [...streams.keys()]
      .filter((port) => bytesOn(port) > 0)
      .sort((a, b) => bytesOn(b) - bytesOn(a))
      .slice(0, NAMED_PORTS)
      .sort((a, b) => a - b);
    const format = (counts: Float64Array, round: (count: number) => number): string => {
      const others = counts.reduce((sum, count, port) => (named.includes(port) ? sum : sum + count), 0);
      const rows = named.filter((port) => counts[port]).map((port) => `${port}=${round(counts[port] ?? 0)}`);
      return [...rows, `other=${round(others)}`].join(',');
    };
    const kibibytes = (bytes: number): number => Math.ceil(bytes / 1024);
    return [
      format(written, kibibytes),
      format(read, kibibytes),
      format(streams, (count) => roundUp(count, STREAM_BIN)),
    ];
  }

  reset(): void {
    this.#day = undefined;
  }
}
