import { Piscina } from 'piscina';
import type { JobRequest, JobResult } from '../../shared/jobs/envelope.ts';
import { Shares } from '../../shared/util/shares.ts';

const YOUNG_GENERATION_MB = 3;

type Pool = Piscina<JobRequest, JobResult>;

/**
 * One Piscina pool and its queue. With no minimum of threads, Piscina starts one only when it is given a job, and
 * forgets its queue when the last thread dies. So jobs wait here, and it gets no more of them than it has threads.
 */
export class WorkerLane {
  readonly #open: () => Pool;
  /** Kinds of job take turns, so that a flood of one kind does not hold up the others. */
  readonly #waiting = new Shares<() => void>();
  #piscina: Pool;
  #vacancies: number;
  #closed = false;

  constructor(
    options: { readonly filename: string; readonly maxThreads: number; readonly idleTimeout: number },
    onError: (error: unknown) => void,
  ) {
    this.#vacancies = options.maxThreads;
    this.#open = () => {
      const piscina: Pool = new Piscina({
        ...options,
        minThreads: 0,
        recordTiming: false,
        resourceLimits: { maxYoungGenerationSizeMb: YOUNG_GENERATION_MB },
      });
      piscina.on('error', onError);
      piscina.on('workerDestroy', () => queueMicrotask(() => this.#rejectStranded()));
      return piscina;
    };
    this.#piscina = this.#open();
  }

  get threads(): number {
    return this.#piscina.threads.length;
  }

  async run(request: JobRequest): Promise<JobResult> {
    if (this.#vacancies > 0) this.#vacancies--;
    else await new Promise<void>((resolve) => this.#waiting.add(resolve, [request.kind]));
    try {
      if (this.#closed) throw new Error('the worker pool is closed');
      return await this.#piscina.run(request);
    } finally {
      const next = this.#waiting.shift();
      if (next) next();
      else this.#vacancies++;
    }
  }

  close(): Promise<void> {
    this.#closed = true;
    return this.#piscina.destroy();
  }

  /** A thread that dies while starting, such as for want of descriptors, has not yet taken the job it was meant for. */
  #rejectStranded(): void {
    if (this.#closed || this.threads > 0 || this.#piscina.queueSize === 0) return;
    // Piscina does not promise that a destroyed pool takes more jobs.
    void this.#piscina.destroy();
    this.#piscina = this.#open();
  }
}
