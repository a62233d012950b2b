import type { Options } from '../../shared/options/options.ts';

const MIB = 2 ** 20;
const GIB = 2 ** 30;
/** The program, its workers, and a directory the size of the public network's. */
const IDLE_BYTES = 200 * MIB;
const LINK_THREAD_BYTES = 12 * MIB;
/** Garbage and free pages come on top of what is charged. */
const PEAK_FACTOR = 1.2;
const LARGE_HOST_BYTES = 8 * GIB;
const LEAST_DEFAULT_BYTES = 32 * MIB;
const MOST_DEFAULT_BYTES = (['arm', 'ia32'].includes(process.arch) ? 1 : 8) * GIB;
/** A relay has a link to every other however small its host is, so on a small one connections get more than half. */
const SMALL_HOST = { fraction: 0.65, upToBytes: 512 * MIB };
const LEAST_OF_WANTED = 0.9;

type BudgetOptions = Pick<Options, 'MaxMemInQueues' | 'MaxMemInConnections'>;

export interface MemoryBudgets {
  /** What the process takes whatever its peers do. */
  readonly idle: number;
  /** For queues and caches. */
  readonly queues: number;
  /** For links, circuits and streams. */
  readonly connections: number;
}

/** An option that is 0 gets its part of the memory that the idle process leaves. */
export function memoryBudgets(options: BudgetOptions, availableBytes: number, linkThreads: number): MemoryBudgets {
  const idle = IDLE_BYTES + linkThreads * LINK_THREAD_BYTES;
  const usable = (availableBytes - idle) / PEAK_FACTOR;
  const connections = options.MaxMemInConnections || defaultForConnections(usable, options.MaxMemInQueues);
  const torsDefault = availableBytes * (availableBytes < LARGE_HOST_BYTES ? 0.75 : 0.4);
  return {
    idle,
    connections,
    queues: options.MaxMemInQueues || asDefault(Math.min(torsDefault, usable - connections)),
  };
}

/** The size of the process when both are full. */
export function peakBytes({ idle, queues, connections }: MemoryBudgets): number {
  return idle + PEAK_FACTOR * (queues + connections);
}

/** It gives way a little to a setting for queues. A torrc of tor's may well set more than could ever fit beside it. */
function defaultForConnections(usableBytes: number, queueBytes: number): number {
  const wanted = Math.max(usableBytes / 2, Math.min(usableBytes * SMALL_HOST.fraction, SMALL_HOST.upToBytes));
  const left = usableBytes - queueBytes;
  return asDefault(left >= LEAST_OF_WANTED * wanted ? Math.min(left, wanted) : wanted);
}

function asDefault(bytes: number): number {
  return Math.floor(Math.min(Math.max(bytes, LEAST_DEFAULT_BYTES), MOST_DEFAULT_BYTES) / MIB) * MIB;
}
