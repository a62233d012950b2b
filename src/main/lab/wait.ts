import { setTimeout as delay } from 'node:timers/promises';

// The lab drives real processes, so it runs on real time.

export const PATIENCE_MS = 90_000;
const POLL_MS = 50;

type Nothing = undefined | null | false;

/** Polls until `probe` gives a value. `what` completes "gave up waiting for ...". */
export async function waitUntil<T>(
  what: string,
  probe: () => T | Nothing | Promise<T | Nothing>,
  timeoutMs = PATIENCE_MS,
): Promise<T> {
  const deadlineMs = performance.now() + timeoutMs;
  for (;;) {
    const result = await probe();
    if (result !== undefined && result !== null && result !== false) return result;
    if (performance.now() > deadlineMs) throw new Error(`gave up waiting for ${what} after ${timeoutMs / 1000} s`);
    await delay(POLL_MS);
  }
}

/** Settles as `work` does, unless that takes too long. */
export function within<T>(limitMs: number, what: string, work: Promise<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => reject(new Error(`${what} did not end in ${limitMs / 1000} s`)), limitMs);
    work.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}
