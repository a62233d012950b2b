import { getHeapSpaceStatistics, setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import type { System } from '../../../shared/native/system.ts';

/** Room for the program and a directory the size of the public network's, several times over. */
const BASE_HEAP_BYTES = 256 << 20;
/** Relaying leaves little garbage, so a larger one would only fill the cache and the process. */
const MOST_YOUNG_BYTES = 4 << 20;

export type Heap = Pick<ProcessHeap, keyof ProcessHeap>;

/** V8's and the C library's heaps. It changes the whole process, so only a program of our own may make one. */
export class ProcessHeap {
  readonly #system: System | undefined;
  readonly #isSizedByOperator = /--max[-_](old|semi)[-_]space/.test(
    [...process.execArgv, process.env.NODE_OPTIONS].join(),
  );
  #limit = 0;
  #youngMayGrow = true;
  #lastUse = performance.eventLoopUtilization();
  #collectAtOnce: (() => void) | undefined;

  constructor(system: System | undefined) {
    this.#system = system;
  }

  /** Undefined while it cannot be read, as when descriptors have run out. */
  residentBytes(): number | undefined {
    try {
      return process.memoryUsage.rss();
    } catch {
      return undefined;
    }
  }

  /** The share of the time since the last call in which the main thread was at work. */
  busyShare(): number {
    const before = this.#lastUse;
    this.#lastUse = performance.eventLoopUtilization();
    return performance.eventLoopUtilization(this.#lastUse, before).utilization;
  }

  /** Sizes V8's generations for this much charged memory. Call it often: the young one is capped by halting its growth. */
  fit(limit: number): void {
    if (this.#isSizedByOperator) return;
    if (limit !== this.#limit) this.#system?.limitScriptHeap(BASE_HEAP_BYTES + limit);
    this.#limit = limit;
    const youngBytes = getHeapSpaceStatistics().find(({ space_name }) => space_name === 'new_space')?.space_size ?? 0;
    const mayGrow = 2 * youngBytes <= MOST_YOUNG_BYTES;
    // The sizes themselves are read only as V8 starts. This flag is read at each growth.
    if (mayGrow !== this.#youngMayGrow) setFlagsFromString(`--semi-space-growth-factor=${mayGrow ? 2 : 1}`);
    this.#youngMayGrow = mayGrow;
  }

  /** With the C kernel it only starts the collection, which then runs in small steps. */
  collect(): void {
    if (this.#system?.startCollecting()) return;
    if (!this.#collectAtOnce) setFlagsFromString('--expose-gc');
    this.#collectAtOnce ??= runInNewContext('gc') as () => void;
    this.#collectAtOnce();
  }

  trim(): void {
    this.#system?.trimHeap();
  }
}
