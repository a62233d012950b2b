import { Signal } from '../../../shared/util/signal.ts';
import { SECOND_MS } from '../../../shared/util/time.ts';
import type { Bandwidth } from '../../runtime/bandwidth.ts';
import type { Clock, Timer } from '../../runtime/clock.ts';

const SECONDS_KEPT = 300;

type Traffic = readonly [read: number, written: number];

/** The bytes of each second, for BW events and for the graph that a controller draws when it attaches. */
export class TrafficTicker {
  readonly ticked = new Signal<Traffic>();
  /** Oldest first. */
  readonly recent: Traffic[] = [];
  readonly #timer: Timer;

  constructor({ clock, bandwidth }: { clock: Clock; bandwidth: Pick<Bandwidth, 'read' | 'write'> }) {
    const totals = (): Traffic => [bandwidth.read.bytes, bandwidth.write.bytes];
    let before = totals();
    this.#timer = clock.every(SECOND_MS, () => {
      const now = totals();
      const second: Traffic = [now[0] - before[0], now[1] - before[1]];
      before = now;
      if (this.recent.push(second) > SECONDS_KEPT) this.recent.shift();
      this.ticked.emit(second);
    });
  }

  close(): void {
    this.#timer.cancel();
  }
}
