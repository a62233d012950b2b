import { performance } from 'node:perf_hooks';

export interface Timer {
  cancel(): void;
}

/** All time comes from here, so that tests can run on virtual time. */
export interface Clock {
  wallMs(): number;
  monotonicMs(): number;
  after(delayMs: number, action: () => void): Timer;
  every(periodMs: number, action: () => void): Timer;
  /** Runs once the current batch of I/O has been handled. */
  soon(action: () => void): void;
}

/** Node runs a timer with a longer delay than this at once. */
const LONGEST_TIMEOUT_MS = 2 ** 31 - 1;

export class SystemClock implements Clock {
  readonly #run: (action: () => void) => void;

  /** `onBug` is given whatever an action throws. */
  constructor(onBug: (error: unknown) => void) {
    this.#run = (action) => {
      try {
        action();
      } catch (error) {
        onBug(error);
      }
    };
  }

  wallMs(): number {
    return Date.now();
  }

  monotonicMs(): number {
    return performance.now();
  }

  after(delayMs: number, action: () => void): Timer {
    let timeout: NodeJS.Timeout;
    const wait = (leftMs: number): void => {
      timeout =
        leftMs > LONGEST_TIMEOUT_MS
          ? setTimeout(wait, LONGEST_TIMEOUT_MS, leftMs - LONGEST_TIMEOUT_MS)
          : setTimeout(this.#run, Math.max(0, leftMs), action);
    };
    wait(delayMs);
    return { cancel: () => clearTimeout(timeout) };
  }

  every(periodMs: number, action: () => void): Timer {
    const tick = (): void => {
      timer = this.after(periodMs, tick);
      action();
    };
    let timer = this.after(periodMs, tick);
    return { cancel: () => timer.cancel() };
  }

  soon(action: () => void): void {
    setImmediate(this.#run, action);
  }
}

export function sleep(clock: Clock, delayMs: number): Promise<void> {
  return new Promise((resolve) => clock.after(delayMs, resolve));
}
