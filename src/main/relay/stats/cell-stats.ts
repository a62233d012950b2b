import { SECOND_MS } from '../../../shared/util/time.ts';
import type { QueueTimes } from '../../link/timed-lane.ts';
import type { Clock } from '../../runtime/clock.ts';
import type { Account } from '../../runtime/memory.ts';
import type { ReportSource } from './daily-report.ts';

const DECILES = 10;
/** Circuits whose counts of cells are within 2% of each other are summed together, so a day has few bins. */
const BINS_PER_DOUBLING = 32;
const QUEUES_PER_CIRCUIT = 2;
const OPEN_CIRCUIT_BYTES = 256;

interface Circuit {
  onClosed(hook: () => void): void;
}

/** Sums over some circuits: of their cells, of the mean length of their queues, and of their cells' mean wait. */
interface Sums {
  circuits: number;
  cells: number;
  queued: number;
  waitMs: number;
}

const noSums = (): Sums => ({ circuits: 0, cells: 0, queued: 0, waitMs: 0 });

/** How long cells wait in circuits' queues, by deciles from the loudest circuits to the quietest (dir-spec 2.1.2). */
export class CellStats implements ReportSource {
  readonly name = 'buffer-stats';
  readonly keywords = [
    'cell-stats-end',
    'cell-processed-cells',
    'cell-queued-cells',
    'cell-time-in-queue',
    'cell-circuits-per-decile',
  ] as const;
  readonly isEnabled: () => boolean;
  readonly #clock: Clock;
  readonly #account: Account;
  readonly #open = new Map<Circuit, QueueTimes & { sinceMs: number }>();
  readonly #bins = new Map<number, Sums>();

  constructor(clock: Clock, account: Account, isEnabled: () => boolean) {
    this.#clock = clock;
    this.#account = account;
    this.isEnabled = isEnabled;
  }

  /** For each new lane of a relayed circuit. Undefined while this is switched off. */
  timesOf(circuit: Circuit): QueueTimes | undefined {
    if (!this.isEnabled()) return undefined;
    const known = this.#open.get(circuit);
    if (known) return known;
    const times = { cells: 0, waitedMs: 0, sinceMs: this.#clock.monotonicMs() };
    this.#open.set(circuit, times);
    this.#account.charge(OPEN_CIRCUIT_BYTES);
    circuit.onClosed(() => {
      this.#open.delete(circuit);
      this.#account.release(OPEN_CIRCUIT_BYTES);
      this.#collect(times);
    });
    return times;
  }

  values(): string[] {
    for (const times of this.#open.values()) this.#collect(times);
    const bins = [...this.#bins].sort(([a], [b]) => b - a).map(([, sums]) => sums);
    const count = bins.reduce((sum, { circuits }) => sum + circuits, 0);
    const deciles = Array.from({ length: DECILES }, (_, at) =>
      sumOfRanks(bins, Math.ceil((at * count) / DECILES), Math.ceil(((at + 1) * count) / DECILES)),
    );
    const means = (field: keyof Sums, format: (mean: number) => string | number): string =>
      deciles.map((sums) => format(sums[field] / (sums.circuits || 1))).join(',');
    return [
      means('cells', Math.floor),
      means('queued', (mean) => mean.toFixed(2)),
      means('waitMs', Math.round),
      String(Math.ceil(count / DECILES)),
    ];
  }

  reset(): void {
    for (const times of this.#open.values()) this.#collect(times);
    this.#bins.clear();
  }

  /** Adds what a circuit has done so far to the day, and starts it afresh. */
  #collect(times: QueueTimes & { sinceMs: number }): void {
    const { cells, waitedMs, sinceMs } = times;
    const nowMs = this.#clock.monotonicMs();
    Object.assign(times, { cells: 0, waitedMs: 0, sinceMs: nowMs });
    if (cells === 0) return;
    const bin = Math.floor(Math.log2(cells) * BINS_PER_DOUBLING);
    const sums = this.#bins.get(bin) ?? noSums();
    this.#bins.set(bin, sums);
    sums.circuits++;
    sums.cells += cells;
    sums.queued += waitedMs / Math.max(SECOND_MS, nowMs - sinceMs) / QUEUES_PER_CIRCUIT;
    sums.waitMs += waitedMs / cells;
  }
}

/** The circuits of a bin that lies across either end count as alike. */
function sumOfRanks(bins: readonly Sums[], from: number, to: number): Sums {
  const total = noSums();
  let rank = 0;
  for (const bin of bins) {
    const taken = Math.min(to, rank + bin.circuits) - Math.max(from, rank);
    rank += bin.circuits;
    if (taken <= 0) continue;
    total.circuits += taken;
    for (const field of ['cells', 'queued', 'waitMs'] as const) total[field] += (bin[field] * taken) / bin.circuits;
  }
  return total;
}
