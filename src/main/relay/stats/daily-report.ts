import { mkdir } from 'node:fs/promises';
import { dirname } from 'node:path';
import { messageOf } from '../../../shared/errors.ts';
import { DAY_MS, formatTime, HOUR_MS, parseTime, SECOND_MS } from '../../../shared/util/time.ts';
import { atWallTime, type Clock, type Timer } from '../../runtime/clock.ts';
import { readIfPresent, replaceFile } from '../../runtime/files.ts';
import type { Log } from '../../runtime/log.ts';

const PUBLISHED_FOR_MS = DAY_MS + HOUR_MS;

export interface ReportSource {
  /** The file under `stats/`. */
  readonly name: string;
  /** The line that gives the end of the day, then the keywords of the others. */
  readonly keywords: readonly [end: string, ...others: string[]];
  /** Then no line is the end's alone: each starts with it, and has a value. */
  readonly isEachLineDated?: boolean;
  /** When a day that starts now should end instead, if all relays must agree on that. */
  firstDayStartsMs?(wallMs: number): number;
  isEnabled(): boolean;
  /** The arguments of the other lines. Dated lines are left out if they get none. */
  values(): readonly string[];
  reset(): void;
}

/** Statistics that are published only for whole days, and kept in a file so that they outlive a restart. */
export class DailyReport {
  readonly #clock: Clock;
  readonly #log: Log;
  readonly #path: string;
  readonly #source: ReportSource;
  #lines: readonly string[];
  #timer: Timer;
  #writing = Promise.resolve();

  constructor({ clock, log }: { clock: Clock; log: Log }, path: string, source: ReportSource) {
    this.#clock = clock;
    this.#log = log;
    this.#path = path;
    this.#source = source;
    this.#lines = this.#readFile();
    this.#timer = atWallTime(
      clock,
      (wallMs) => source.firstDayStartsMs?.(wallMs) ?? wallMs,
      () => {
        if (source.firstDayStartsMs) source.reset();
        this.#timer = clock.every(DAY_MS, () => this.#endDay());
      },
    );
  }

  /** When the last whole day ended; zero if none has. */
  get endMs(): number {
    return parseTime(this.#lines[0]?.split(' ').slice(1, 3).join(' ') ?? '') ?? 0;
  }

  /** Those of the last whole day, while it is recent. */
  get lines(): readonly string[] {
    const ageMs = this.#clock.wallMs() - this.endMs;
    return this.#source.isEnabled() && ageMs > -HOUR_MS && ageMs <= PUBLISHED_FOR_MS ? this.#lines : [];
  }

  close(): Promise<void> {
    this.#timer.cancel();
    this.#source.reset();
    return this.#writing;
  }

  #endDay(): void {
    const source = this.#source;
    if (source.isEnabled()) {
      const end = `${formatTime(this.#clock.wallMs())} (${DAY_MS / SECOND_MS} s)`;
      const values = source.values();
      const args = source.isEachLineDated ? values.map((value) => `${end} ${value}`) : [end, ...values];
      this.#lines = args.map((text, at) => `${source.keywords[at]} ${text}`);
      this.#writeFile(`${this.#lines.join('\n')}\n`);
    }
    source.reset();
  }

  #writeFile(text: string): void {
    this.#writing = this.#writing
      .then(() => mkdir(dirname(this.#path), { recursive: true, mode: 0o700 }))
      .then(() => replaceFile(this.#path, text))
      .catch((error) => this.#log.warn('hist', `Unable to write ${this.#path}: ${messageOf(error)}`));
  }

  /** Takes only the lines that belong there, the last of each: a damaged file must not spoil the extra-info. */
  #readFile(): string[] {
    try {
      const found = (readIfPresent(this.#path)?.toString('latin1') ?? '').split('\n').filter(isPlainLine);
      const lines = this.#source.keywords.map((keyword) => found.findLast((line) => line.split(' ')[0] === keyword));
      return lines.every((line) => line !== undefined) ? lines : [];
    } catch (error) {
      this.#log.warn('hist', `Unable to read ${this.#path}: ${messageOf(error)}`);
      return [];
    }
  }
}

function isPlainLine(line: string): boolean {
  return /^[ -~]{1,5000}$/.test(line);
}
