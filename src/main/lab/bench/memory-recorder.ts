import { type Contender, ownerOf } from '../contenders/contender.ts';
import type { Daemon } from '../daemon.ts';
import type { Curve } from '../report/plots.ts';
import { residentBytes } from '../usage.ts';

const FIRST_GAP_MS = 250;
const MOST_POINTS = 400;

export interface MemoryCurve {
  readonly workload: string;
  readonly program: string;
  /** Of its largest process. */
  readonly rss: Curve;
}

/** Reads each contender's RSS throughout a workload. The longer that lasts, the less often. */
export class MemoryRecorder {
  readonly #workload: string;
  readonly #contenders: readonly Contender[];
  readonly #daemons: () => readonly Daemon[];
  readonly #startMs = performance.now();
  #points: { seconds: number; sizes: number[] }[] = [];
  #gapMs = FIRST_GAP_MS;
  #timer: NodeJS.Timeout | undefined;

  constructor(workload: string, contenders: readonly Contender[], daemons: () => readonly Daemon[]) {
    this.#workload = workload;
    this.#contenders = contenders;
    this.#daemons = daemons;
    this.#record();
  }

  curvesOf(contenders: readonly Contender[]): MemoryCurve[] {
    return contenders.map((contender) => ({
      workload: this.#workload,
      program: contender.name,
      rss: this.#points.map(({ seconds, sizes }) => [seconds, sizes[this.#contenders.indexOf(contender)] ?? 0]),
    }));
  }

  close(): void {
    clearTimeout(this.#timer);
  }

  #record(): void {
    const sizes = this.#contenders.map((contender) => {
      const own = this.#daemons().filter(({ name }) => ownerOf(name, [contender]));
      return Number(Math.max(0, ...own.map(mebibytesOf)).toFixed(1));
    });
    if (this.#points.push({ seconds: Math.round(performance.now() - this.#startMs) / 1000, sizes }) > MOST_POINTS) {
      this.#points = this.#points.filter((_, index) => index % 2 === 0);
      this.#gapMs *= 2;
    }
    this.#timer = setTimeout(() => this.#record(), this.#gapMs);
  }
}

function mebibytesOf(daemon: Daemon): number {
  try {
    return (daemon.isRunning && residentBytes(daemon.pid).now / 2 ** 20) || 0;
  } catch {
    // It has just ended.
    return 0;
  }
}
