import { existsSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import { messageOf, OperatorError } from '../../shared/errors.ts';
import type { Options } from '../../shared/options/options.ts';
import { quoteIfNeeded } from '../../shared/options/quoting.ts';
import { splitTorrc } from '../../shared/options/syntax.ts';
import { type Live, Signal } from '../../shared/util/signal.ts';
import { formatTime, HOUR_MS, MINUTE_MS, SECOND_MS } from '../../shared/util/time.ts';
import { PLATFORM } from '../../shared/version.ts';
import type { Clock, Timer } from './clock.ts';
import { readIfPresent, replaceFile } from './files.ts';
import type { Log } from './log.ts';

interface Deps {
  /** The DataDirectory. */
  readonly directory: string;
  readonly options: Live<Pick<Options, 'AvoidDiskWrites'>>;
  readonly clock: Clock;
  readonly log: Log;
}

const USUAL = { afterChangeMs: 30 * SECOND_MS, periodMs: 10 * MINUTE_MS };
const SPARING = { afterChangeMs: 10 * MINUTE_MS, periodMs: 6 * HOUR_MS };
const MAX_DAMAGED_COPIES = 100;

/** tor's `state` file. Keys are in any letter case, and those that nothing here uses are kept for tor. */
export class StateFile {
  /** The moment to `set` values that change all the time. */
  readonly beforeSave = new Signal();
  readonly #entries = new Map<string, { key: string; values: readonly string[] }>();
  readonly #path: string;
  readonly #deps: Deps;
  #next: { timer: Timer; dueMs: number } | undefined;
  #writing: Promise<void> = Promise.resolve();
  #isCollecting = false;
  #isClosed = false;

  constructor(deps: Deps) {
    this.#deps = deps;
    this.#path = join(deps.directory, 'state');
    this.#load();
    this.#saveWithin(this.#pace.periodMs);
  }

  get(key: string): string | undefined {
    return this.getAll(key).at(-1);
  }

  getAll(key: string): readonly string[] {
    return this.#entries.get(key.toLowerCase())?.values ?? [];
  }

  /** One line for each value; none removes the key. A change reaches the disk within half a minute. */
  set(key: string, value: string | readonly string[] | undefined): void {
    const values = typeof value === 'string' ? [value] : [...(value ?? [])];
    const old = this.getAll(key);
    if (old.length === values.length && old.every((one, index) => one === values[index])) return;
    this.#entries.set(key.toLowerCase(), { key, values });
    if (!this.#isCollecting) this.#saveWithin(this.#pace.afterChangeMs);
  }

  /** Never rejects: a failure is logged, and the write is tried again later. */
  save(): Promise<void> {
    if (this.#isClosed) return this.#writing;
    this.#next?.timer.cancel();
    this.#next = undefined;
    this.#saveWithin(this.#pace.periodMs);
    const text = this.#collect();
    this.#writing = this.#writing
      .then(() => replaceFile(this.#path, text))
      .catch((error) => {
        const message = `Unable to write state to ${this.#path}; will try again later: ${messageOf(error)}`;
        this.#deps.log.limited('state not saved', 3600, 'warn', 'fs', message);
      });
    return this.#writing;
  }

  /** Saves for the last time. Call it while the parts that listen to `beforeSave` are still open. */
  close(): Promise<void> {
    const saved = this.save();
    this.#isClosed = true;
    this.#next?.timer.cancel();
    return saved;
  }

  get #pace(): typeof USUAL {
    return this.#deps.options.current.AvoidDiskWrites ? SPARING : USUAL;
  }

  #saveWithin(delayMs: number): void {
    const { clock } = this.#deps;
    const dueMs = clock.monotonicMs() + delayMs;
    if (this.#isClosed || (this.#next && this.#next.dueMs <= dueMs)) return;
    this.#next?.timer.cancel();
    this.#next = { dueMs, timer: clock.after(delayMs, () => void this.save()) };
  }

  #collect(): string {
    this.#isCollecting = true;
    try {
      this.beforeSave.emit();
    } catch (error) {
      this.#deps.log.bug('collecting state', error);
    }
    this.set('TorVersion', PLATFORM);
    this.set('LastWritten', formatTime(this.#deps.clock.wallMs()));
    this.#isCollecting = false;
    const lines = [...this.#entries]
      .sort(([a], [b]) => (a < b ? -1 : 1))
      .flatMap(([, { key, values }]) => values.map((value) => `${key} ${quoteIfNeeded(value)}`.trimEnd()));
    return `# State kept by Ramson, in tor's format. Times are in UTC.\n\n${lines.join('\n')}\n`;
  }

  #load(): void {
    let text: string;
    try {
      text = readIfPresent(this.#path)?.toString() ?? '';
    } catch (error) {
      throw new OperatorError(`Cannot read ${this.#path}: ${messageOf(error)}`);
    }
    try {
      const settings = splitTorrc(text.replaceAll('\r\n', '\n'), this.#path);
      const garbled = settings.find(({ name }) => !/^\w+$/.test(name));
      if (garbled) throw new OperatorError(`${garbled.where} does not start with a key`);
      for (const { name, value } of settings) {
        this.#entries.set(name.toLowerCase(), { key: name, values: [...this.getAll(name), value] });
      }
    } catch (error) {
      this.#setAside(messageOf(error));
    }
  }

  #setAside(why: string): void {
    let copy = 0;
    while (copy < MAX_DAMAGED_COPIES - 1 && existsSync(`${this.#path}.${copy}`)) copy++;
    let outcome = `Moved it to ${this.#path}.${copy}`;
    try {
      renameSync(this.#path, `${this.#path}.${copy}`);
    } catch (error) {
      outcome = `Could not move it away (${messageOf(error)})`;
    }
    this.#deps.log.warn('fs', `The state file is damaged (${why}). ${outcome}; starting afresh.`);
  }
}
