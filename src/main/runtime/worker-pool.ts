import { availableParallelism } from 'node:os';
import { LostJob, messageOf, PeerError } from '../../shared/errors.ts';
import { type JobResult, restoreBuffers } from '../../shared/jobs/envelope.ts';
import type { JobInput, JobKind, JobOutput } from '../../shared/jobs/jobs.ts';
import { SECOND_MS } from '../../shared/util/time.ts';
import type { Log } from './log.ts';
import { WorkerLane } from './worker-lane.ts';

/** The compiled entry, whether this file runs from src/ or from dist/. */
const ENTRY = new URL('../../../dist/workers/index.js', import.meta.url).href;
/** As in tor, more cores than this are used only if NumCPUs says so. */
const MAX_DETECTED_CPUS = 16;
/** A thread takes about 10 MiB that no account counts. */
const MEMORY_LIMIT_PER_THREAD = 64 << 20;
const MAX_THREADS = 128;
const MAX_BULK_THREADS = 2;
const IDLE_MS = 10 * SECOND_MS;
const WARNING_INTERVAL_SECONDS = 60;

interface WorkerPoolDeps {
  readonly log: Log;
  /** NumCPUs. Zero, the default, follows the cores and the memory limit. */
  readonly numCpus?: number;
  readonly memoryLimit?: number;
  /** The URL of the module that the threads run. */
  readonly entry?: string;
  readonly idleMs?: number;
}

interface WorkerLoad {
  readonly threads: number;
  /** Jobs that are waiting or running. */
  readonly pending: number;
  readonly completed: number;
  /** Jobs lost to a bug or to a thread's death. */
  readonly failed: number;
  readonly busySeconds: number;
}

/** A small limit on a large host would otherwise be passed by the threads alone. */
export function defaultThreads(cores: number, memoryLimit = Number.POSITIVE_INFINITY): number {
  return Math.min(cores, MAX_DETECTED_CPUS, Math.max(2, Math.floor(memoryLimit / MEMORY_LIMIT_PER_THREAD)));
}

/**
 * Runs jobs off the main thread. Threads start when there is work and end when there has been none for a while.
 * It knows nothing of any node, so the nodes of one process can share it. Callers bound how many jobs they submit.
 */
export class WorkerPool {
  /** How many urgent jobs can run at once. */
  readonly size: number;
  readonly #urgent: WorkerLane;
  readonly #bulk: WorkerLane;
  readonly #tally = { pending: 0, completed: 0, failed: 0, busySeconds: 0 };

  constructor({ log, numCpus = 0, memoryLimit, entry = ENTRY, idleMs = IDLE_MS }: WorkerPoolDeps) {
    this.size = Math.min(numCpus || defaultThreads(availableParallelism(), memoryLimit), MAX_THREADS);
    const onError = (error: unknown): void => {
      const text = `A worker thread ended, and will be replaced: ${messageOf(error)}`;
      log.limited('worker ended', WARNING_INTERVAL_SECONDS, 'warn', 'general', text);
    };
    const lane = (maxThreads: number) => new WorkerLane({ filename: entry, maxThreads, idleTimeout: idleMs }, onError);
    this.#urgent = lane(this.size);
    this.#bulk = lane(Math.min(Math.ceil(this.size / 2), MAX_BULK_THREADS));
  }

  get load(): WorkerLoad {
    return { ...this.#tally, threads: this.#urgent.threads + this.#bulk.threads };
  }

  /** For work that may take long, such as parsing or compressing a consensus. */
  run<Kind extends JobKind>(kind: Kind, input: JobInput<Kind>): Promise<JobOutput<Kind>> {
    return this.#run(this.#bulk, kind, input);
  }

  /** For a few milliseconds of work that a circuit waits for. It has threads of its own, so `run` never delays it. */
  runUrgent<Kind extends JobKind>(kind: Kind, input: JobInput<Kind>): Promise<JobOutput<Kind>> {
    return this.#run(this.#urgent, kind, input);
  }

  /** Unfinished jobs are rejected. */
  async close(): Promise<void> {
    await Promise.all([this.#urgent.close(), this.#bulk.close()]);
  }

  async #run<Kind extends JobKind>(lane: WorkerLane, kind: Kind, input: JobInput<Kind>) {
    let result: JobResult;
    this.#tally.pending++;
    try {
      result = await lane.run({ kind, input });
    } catch (error) {
      this.#tally.failed++;
      if (error instanceof Error && error.name === 'DataCloneError') throw error;
      throw new LostJob(messageOf(error), { cause: error });
    } finally {
      this.#tally.pending--;
    }
    if ('bug' in result) {
      this.#tally.failed++;
      throw result.bug;
    }
    this.#tally.completed++;
    this.#tally.busySeconds += result.busyMs / SECOND_MS;
    if ('peerFault' in result) throw new PeerError(result.peerFault);
    return restoreBuffers(result.output) as JobOutput<Kind>;
  }
}
