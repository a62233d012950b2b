import type { Source } from '../../shared/link/source.ts';
import type { Clock } from '../runtime/clock.ts';

const WINDOW_MS = 20;
/** From this many links in a window, there would be two wake-ups or more for each of KIST's 2 ms. */
const MANY_LINKS = 16;

export interface PacedScheduler {
  /** Runs `work`, and then writes what it has queued. */
  batch(work: () => void): void;
  /** Runs `work` as a batch when the interval next ends. False if this scheduler has no interval. */
  atNextTick(work: () => void): boolean;
}

/** A link, as the pacer counts it. */
export interface PacedLink {
  /** The last window in which it was read. */
  readWindow: number;
}

/**
 * When the main thread reads its links. A wake-up costs more than the cells that it brings, since caches have gone cold.
 * So while many links are active, they are read together just before each of the scheduler's ticks. A cell then waits
 * for the tick, as it always does under tor's KIST. With few active links, each is read as soon as it has something.
 */
export class ReadPacer {
  readonly #clock: Pick<Clock, 'monotonicMs' | 'soon'>;
  readonly #scheduler: PacedScheduler;
  readonly #resting = new Set<Source>();
  #window = 1;
  #windowEndsMs = 0;
  #activeLinks = 0;
  #wasBusy = false;

  constructor(clock: Pick<Clock, 'monotonicMs' | 'soon'>, scheduler: PacedScheduler) {
    this.#clock = clock;
    this.#scheduler = scheduler;
  }

  noteRead(link: PacedLink): void {
    if (link.readWindow === this.#window) return;
    link.readWindow = this.#window;
    this.#activeLinks++;
  }

  /** For a source that has woken the thread. */
  readonly serve = (source: Source): void => this.#scheduler.batch(() => this.#poll(source));

  readonly #tick = (): void => {
    for (const source of [...this.#resting]) this.#poll(source);
  };

  #poll(source: Source): void {
    const isBusy = this.#isBusy();
    const hasMore = source.poll();
    const isPaced = isBusy && this.#scheduler.atNextTick(this.#tick);
    source.setWaking(!isPaced);
    if (!isPaced) {
      this.#resting.delete(source);
    } else if (!hasMore) {
      this.#resting.add(source);
    } else {
      // A link that fills its turn is not held to the ticks, or they would cap its rate.
      this.#resting.delete(source);
      this.#clock.soon(() => this.serve(source));
    }
  }

  #isBusy(): boolean {
    const nowMs = this.#clock.monotonicMs();
    if (nowMs >= this.#windowEndsMs) {
      this.#wasBusy = this.#activeLinks >= MANY_LINKS && nowMs < this.#windowEndsMs + WINDOW_MS;
      this.#window = (this.#window + 1) | 0;
      this.#windowEndsMs = nowMs + WINDOW_MS;
      this.#activeLinks = 0;
    }
    return this.#wasBusy;
  }
}
