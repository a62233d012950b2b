import { Signal } from '../../../shared/util/signal.ts';
import { HOUR_MS, SECOND_MS } from '../../../shared/util/time.ts';
import { type Clock, type Timer, watchForJumps } from '../../runtime/clock.ts';
import type { Log } from '../../runtime/log.ts';

const JUMP_MS = 100 * SECOND_MS;
const SKEW_MS = HOUR_MS;

/** Notices when the system clock is set, or is far from other relays' clocks. */
export class ClockWatch {
  /** By how much the clock moved; negative is backward. */
  readonly jumped = new Signal<number>();
  /** An authority's clock is far from ours. `source` is as in tor's CLOCK_SKEW event. */
  readonly skewed = new Signal<{ readonly skewMs: number; readonly source: string }>();
  readonly #log: Log;
  readonly #timer: Timer;

  constructor({ clock, log }: { clock: Clock; log: Log }) {
    this.#log = log;
    this.#timer = watchForJumps(clock, (deltaMs) => {
      if (Math.abs(deltaMs) < JUMP_MS) return;
      const seconds = Math.round(Math.abs(deltaMs) / SECOND_MS);
      log.warn('general', `Your system clock just jumped ${seconds} seconds ${deltaMs > 0 ? 'forward' : 'backward'}.`);
      this.jumped.emit(deltaMs);
    });
  }

  /** `skewMs` is our clock minus the one in an authority's NETINFO. */
  noteAuthoritySkew(skewMs: number, endpoint: string): void {
    if (Math.abs(skewMs) <= SKEW_MS) return;
    const minutes = Math.round(Math.abs(skewMs) / (60 * SECOND_MS));
    this.#log.limited(
      'netinfo skew',
      600,
      'warn',
      'general',
      `Received NETINFO cell with skewed time (OR:${endpoint}): our clock seems to be ${minutes} minutes `,
      `${skewMs > 0 ? 'ahead' : 'behind'}. A relay needs an accurate clock: check the time, date and time zone.`,
    );
    this.skewed.emit({ skewMs, source: `OR:${endpoint}` });
  }

  close(): void {
    this.#timer.cancel();
  }
}
