import { readdir } from 'node:fs/promises';
import { SECOND_MS } from '../../../shared/util/time.ts';
import type { Clock, Timer } from '../../runtime/clock.ts';
import { descriptorLimit } from '../process/privileges.ts';
import { by, counter, formatValue, gauge, type Metric, type Sample } from './exposition.ts';

const PROBE_INTERVAL_MS = 20;
const DELAY_BOUNDS_SECONDS = [0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.25, 0.5, 1, 5, Number.POSITIVE_INFINITY];

/** What the process as a whole uses, and how late its event loop runs a timer. */
export class ProcessMetrics {
  readonly #probe: Timer;
  readonly #buckets = DELAY_BOUNDS_SECONDS.map((bound) => ({ bound, count: 0 }));
  readonly #delay = { count: 0, sum: 0, max: 0 };

  constructor(clock: Clock) {
    let lastMs = clock.monotonicMs();
    this.#probe = clock.every(PROBE_INTERVAL_MS, () => {
      const nowMs = clock.monotonicMs();
      this.#noteDelay(Math.max(0, nowMs - lastMs - PROBE_INTERVAL_MS) / SECOND_MS);
      lastMs = nowMs;
    });
  }

  async collect(): Promise<Metric[]> {
    const descriptors = await countDescriptors();
    const { rss, heapUsed, heapTotal, external } = process.memoryUsage();
    const { user, system } = process.cpuUsage();
    const timers = process.getActiveResourcesInfo().filter((kind) => kind === 'Timeout').length;
    const busySeconds = performance.eventLoopUtilization().active / SECOND_MS;
    return [
      gauge('process_resident_memory_bytes', 'Resident memory', rss),
      counter('process_cpu_seconds_total', 'CPU time of all threads', (user + system) / 1e6),
      gauge('process_start_time_seconds', 'When the process started', performance.timeOrigin / SECOND_MS),
      gauge('process_open_fds', 'Open file descriptors', descriptors),
      gauge('process_max_fds', 'The limit on file descriptors', descriptorLimit()),
      gauge('ramson_heap_bytes', "The main thread's heap", by('state', { used: heapUsed, total: heapTotal, external })),
      gauge('ramson_timers', 'Timers that are set', timers),
      counter('ramson_event_loop_busy_seconds_total', 'Time for which the main thread was not waiting', busySeconds),
      gauge('ramson_event_loop_delay_max_seconds', 'The longest delay since start-up', this.#delay.max),
      this.#delayHistogram(),
    ];
  }

  close(): void {
    this.#probe.cancel();
  }

  #noteDelay(seconds: number): void {
    this.#delay.count++;
    this.#delay.sum += seconds;
    this.#delay.max = Math.max(this.#delay.max, seconds);
    for (const bucket of this.#buckets) if (seconds <= bucket.bound) bucket.count++;
  }

  #delayHistogram(): Metric {
    return {
      name: 'ramson_event_loop_delay_seconds',
      type: 'histogram',
      help: `How late a ${PROBE_INTERVAL_MS} ms timer runs`,
      samples: [
        ...this.#buckets.map(({ bound, count }): Sample => [{ le: formatValue(bound) }, count, '_bucket']),
        [{}, this.#delay.sum, '_sum'],
        [{}, this.#delay.count, '_count'],
      ],
    };
  }
}

/** Undefined where the system does not tell, or when there is no descriptor left to ask with. */
function countDescriptors(): Promise<number | undefined> {
  return readdir('/dev/fd').then(
    (names) => names.length - 1,
    () => undefined,
  );
}
