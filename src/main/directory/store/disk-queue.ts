import { codeOf, messageOf } from '../../../shared/errors.ts';
import type { Log } from '../../runtime/log.ts';

const WARNING_INTERVAL_SECONDS = 600;

/** Runs file operations one after another. What is on disk is only a cache, so a failure is logged and passes. */
export class DiskQueue {
  #tail: Promise<void> = Promise.resolve();
  #isClosed = false;
  readonly #log: Log;

  constructor(log: Log) {
    this.#log = log;
  }

  /** `doing` is a fixed phrase such as "write cached-certs". Never rejects. */
  run(doing: string, operation: () => Promise<void>): Promise<void> {
    if (this.#isClosed) return this.#tail;
    this.#tail = this.#tail.then(operation).catch((error: unknown) => {
      if (codeOf(error) === undefined) return this.#log.bug(`trying to ${doing}`, error);
      const message = `Could not ${doing}: ${messageOf(error)}. Carrying on without it.`;
      this.#log.limited(doing, WARNING_INTERVAL_SECONDS, 'warn', 'fs', message);
    });
    return this.#tail;
  }

  /** Finishes what is queued, and takes no more. */
  close(): Promise<void> {
    this.#isClosed = true;
    return this.#tail;
  }
}

/** For `.catch`: turns "no such file" into undefined. */
export function ignoreAbsence(error: unknown): undefined {
  if (codeOf(error) !== 'ENOENT') throw error;
  return undefined;
}
