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

const JUMP_CHECK_MS = 10_000;
/** Far more than a time daemon slews the clock by between two checks. */
const LEAST_JUMP_MS = 2000;

/** Tells, within ten seconds, by how much the wall clock was set or the host slept. Negative is backward. */
export function watchForJumps(clock: Clock, jumped: (deltaMs: number) => void): Timer {
  let offsetMs = clock.wallMs() - clock.monotonicMs();
  return clock.every(JUMP_CHECK_MS, () => {
    const deltaMs = clock.wallMs() - clock.monotonicMs() - offsetMs;
    offsetMs += deltaMs;
    if (Math.abs(deltaMs) >= LEAST_JUMP_MS) jumped(deltaMs);
  });
}

/** Runs `action` at the time that `dueWallMs` gives, which is asked again after each jump of the wall clock. */
export function atWallTime(clock: Clock, dueWallMs: (nowMs: number) => number, action: () => void): Timer {
  const plan = (): Timer => {
    const nowMs = clock.wallMs();
    return clock.after(dueWallMs(nowMs) - nowMs, () => {
      watch.cancel();
      action();
    });
  };
  let timer = plan();
  const watch = watchForJumps(clock, () => {
    timer.cancel();
    timer = plan();
  });
  return {
    cancel() {
      timer.cancel();
      watch.cancel();
    },
  };
}

export function sleep(clock: Clock, delayMs: number): Promise<void> {
  return new Promise((resolve) => clock.after(delayMs, resolve));
}
