import { messageOf } from '../../../shared/errors.ts';
import { SECOND_MS } from '../../../shared/util/time.ts';
import type { Clock, Timer } from '../../runtime/clock.ts';
import type { LogEntry } from '../../runtime/log.ts';

interface Deps {
  /** Returns how many bytes were taken, or throws. */
  readonly send: (bytes: Buffer) => number;
  readonly format: (entry: LogEntry) => string;
  readonly clock: Clock;
}

const MAX_BACKLOG_BYTES = 256 * 1024;

/** Writes log lines to something that may fail for a while: a full disk, a slow or closed pipe, a stopped syslog. */
export class Outlet {
  readonly #backlog: Buffer[] = [];
  readonly #deps: Deps;
  #backlogBytes = 0;
  #lost = 0;
  #cause = '';
  #retry: Timer | undefined;

  constructor(deps: Deps) {
    this.#deps = deps;
  }

  write(entry: LogEntry): void {
    if (this.#backlogBytes < MAX_BACKLOG_BYTES && this.#lost === 0) this.#queue(entry);
    else this.#lost++;
    if (!this.#retry) this.#flush();
  }

  close(): void {
    this.#retry?.cancel();
    this.#flush();
    this.#retry?.cancel();
  }

  #queue(entry: LogEntry): void {
    const bytes = Buffer.from(this.#deps.format(entry));
    this.#backlog.push(bytes);
    this.#backlogBytes += bytes.length;
  }

  #flush(): void {
    const { send, clock } = this.#deps;
    this.#retry = undefined;
    try {
      for (let bytes = this.#backlog[0]; bytes; bytes = this.#backlog[0]) {
        const taken = send(bytes);
        this.#backlogBytes -= taken;
        if (taken < bytes.length) this.#backlog[0] = bytes.subarray(taken);
        else this.#backlog.shift();
        if (this.#backlog.length === 0 && this.#lost > 0) this.#reportLoss();
      }
    } catch (error) {
      this.#cause = messageOf(error);
      this.#retry = clock.after(SECOND_MS, () => this.#flush());
    }
  }

  #reportLoss(): void {
    const message = `${this.#lost} messages were lost while this log could not be written (${this.#cause}).`;
    this.#lost = 0;
    this.#queue({ wallMs: this.#deps.clock.wallMs(), severity: 'warn', domain: 'fs', message });
  }
}
