import type { CellPool } from '../../../shared/pool/cell-pool.ts';
import { SECOND_MS } from '../../../shared/util/time.ts';
import type { Clock, Timer } from '../../runtime/clock.ts';
import type { Memory } from '../../runtime/memory.ts';
import { trimInSteps } from '../../runtime/spare-memory.ts';
import type { Heap } from './heap.ts';

const BUSY_TICK_MS = 100;
const QUIET_TICK_MS = 500;
const QUIET_SHARE = 0.1;
/** Time for a collection to finish and for its sweeping to free what the C library can then give back. */
const COLLECTION_MS = 400;
const LEAST_SLACK_BYTES = 8 << 20;
const SLACK_SHARE_OF_LIMIT = 0.08;
/** Waste beyond this, or beyond a quarter of what is in use, is collected at leisure however high the limit is. */
const NOTICEABLE_BYTES = 24 << 20;
const LEISURE_MS = 10 * SECOND_MS;
/** Enough to outlast idle workers and lingering sockets, which each free more. */
const QUIET_ROUNDS = 5;
const QUIET_ROUND_MS = 3 * SECOND_MS;

interface ReclaimerDeps {
  readonly clock: Clock;
  readonly heap: Heap;
  readonly memory: Pick<Memory, 'total' | 'limit' | 'underPressure' | 'capacity'>;
  readonly pool: Pick<CellPool, 'trim'>;
  readonly buffers: { trim(): void };
  readonly transports?: { collect?(): void };
}

/**
 * Keeps the process's size near what the accounts say. Waste is resident memory that no account explains: garbage,
 * empty slabs and free pages. V8 knows neither the limit nor most of that waste, and left alone would keep it.
 */
export class Reclaimer {
  readonly #deps: ReclaimerDeps;
  #timer: Timer;
  /** The least waste seen since the last collection. */
  #settledBytes = Number.POSITIVE_INFINITY;
  #collectedMs: number;
  #quietSinceMs: number;
  /** Start-up leaves waste too. */
  #quietRoundsLeft = QUIET_ROUNDS;

  constructor(deps: ReclaimerDeps) {
    this.#deps = deps;
    this.#collectedMs = deps.clock.monotonicMs();
    this.#quietSinceMs = this.#collectedMs;
    this.#timer = deps.clock.after(0, () => this.#tick());
  }

  close(): void {
    this.#timer.cancel();
  }

  get #chargedBytes(): number {
    const { total, capacity } = this.#deps.memory;
    return total + capacity.used('memory');
  }

  get #limitBytes(): number {
    const { limit, capacity } = this.#deps.memory;
    return limit + capacity.limits.memory;
  }

  #tick(): void {
    const { clock, heap } = this.#deps;
    const nowMs = clock.monotonicMs();
    const isQuiet = heap.busyShare() < QUIET_SHARE;
    if (!isQuiet) this.#quietSinceMs = nowMs;
    this.#timer = clock.after(isQuiet ? QUIET_TICK_MS : BUSY_TICK_MS, () => this.#tick());
    heap.fit(this.#limitBytes);
    const resident = heap.residentBytes();
    if (resident === undefined) return;
    this.#settledBytes = Math.min(this.#settledBytes, resident - this.#chargedBytes);
    const grownBytes = resident - this.#chargedBytes - this.#settledBytes;
    if (grownBytes > LEAST_SLACK_BYTES) this.#quietRoundsLeft = QUIET_ROUNDS;
    if (grownBytes > this.#slackBytes(nowMs)) {
      this.#collect();
    } else if (this.#quietRoundsLeft > 0 && nowMs - Math.max(this.#quietSinceMs, this.#collectedMs) >= QUIET_ROUND_MS) {
      this.#quietRoundsLeft--;
      this.#deps.buffers.trim();
      this.#collect();
    }
  }

  #slackBytes(nowMs: number): number {
    const { limit, capacity, underPressure } = this.#deps.memory;
    // Room that connections are not using is no reason to keep waste.
    const inUse = limit + capacity.used('memory');
    const urgent = Math.max(LEAST_SLACK_BYTES, inUse * SLACK_SHARE_OF_LIMIT * (underPressure ? 1 : 2));
    if (nowMs - this.#collectedMs < LEISURE_MS) return urgent;
    return Math.min(urgent, Math.max(NOTICEABLE_BYTES, this.#chargedBytes / 4));
  }

  #collect(): void {
    const { clock, heap, pool } = this.#deps;
    this.#timer.cancel();
    this.#timer = clock.after(COLLECTION_MS, () => {
      heap.trim();
      // Its own work is not the relay's being busy.
      heap.busyShare();
      this.#collectedMs = clock.monotonicMs();
      this.#settledBytes = (heap.residentBytes() ?? Number.POSITIVE_INFINITY) - this.#chargedBytes;
      this.#timer = clock.after(BUSY_TICK_MS, () => this.#tick());
    });
    trimInSteps(clock, pool);
    heap.collect();
    this.#deps.transports?.collect?.();
  }
}
