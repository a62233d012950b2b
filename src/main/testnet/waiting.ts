import { setMaxListeners } from 'node:events';
import { OperatorError } from '../../shared/errors.ts';
import { SECOND_MS } from '../../shared/util/time.ts';
import type { Clock } from '../runtime/clock.ts';

/** Turns a hang into an error. Its signal aborts with `given`, or with that message unless it is closed in time. */
export function timeLimit(clock: Clock, seconds: number, message: string, given: AbortSignal | undefined) {
  const tooLate = new AbortController();
  const timer = clock.after(seconds * SECOND_MS, () => tooLate.abort(new OperatorError(message)));
  const signal = AbortSignal.any([tooLate.signal, given ?? tooLate.signal]);
  setMaxListeners(0, signal);
  return { signal, close: timer.cancel };
}

/** Settles as `work` does, or rejects with the reason of the first signal to abort. The work itself goes on. */
export async function unlessAborted<T>(work: Promise<T>, ...signals: (AbortSignal | undefined)[]): Promise<T> {
  const given = signals.filter((signal) => signal !== undefined);
  const stops: (() => void)[] = [];
  const aborted = new Promise<never>((_, reject) => {
    for (const signal of given) {
      const abort = (): void => reject(signal.reason);
      if (signal.aborted) abort();
      signal.addEventListener('abort', abort);
      stops.push(() => signal.removeEventListener('abort', abort));
    }
  });
  try {
    return await Promise.race([aborted, work]);
  } finally {
    for (const stop of stops) stop();
  }
}
