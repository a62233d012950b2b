import type { Live } from '../../../shared/util/signal.ts';
import type { Clock } from '../../runtime/clock.ts';
import type { Log } from '../../runtime/log.ts';
import type { WorkerPool } from '../../runtime/worker-pool.ts';
import type { DirSettings } from '../settings.ts';

export type DirWorkers = Pick<WorkerPool, 'run'>;

export interface StoreDeps {
  readonly cacheDirectory: string;
  readonly clock: Clock;
  readonly log: Log;
  readonly settings: Live<DirSettings>;
  readonly workers: DirWorkers;
}
