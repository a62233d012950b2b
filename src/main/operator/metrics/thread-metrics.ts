import { SECOND_MS } from '../../../shared/util/time.ts';
import type { Channels } from '../../link/channels.ts';
import type { ThreadLoad, Transports } from '../../link/transport.ts';
import { counter, gauge, type Metric, type Sample } from './exposition.ts';

/** The main thread, and then each link thread. */
export function threadLoads({ loads = [] }: Pick<Transports, 'loads'>, channels: Pick<Channels, 'size'>): ThreadLoad[] {
  const links = Math.max(0, channels.size - loads.reduce((sum, load) => sum + load.links, 0));
  const busySeconds = performance.eventLoopUtilization().active / SECOND_MS;
  return [{ name: 'main', links, busySeconds, restarts: 0 }, ...loads];
}

export function threadMetrics(loads: readonly ThreadLoad[]): Metric[] {
  const each = (figure: 'busySeconds' | 'links'): Sample[] =>
    loads.map((load) => [{ thread: load.name }, load[figure]]);
  const restarts = loads.reduce((sum, load) => sum + load.restarts, 0);
  return [
    counter('ramson_thread_busy_seconds_total', 'Time for which each thread was not waiting', each('busySeconds')),
    gauge('ramson_thread_links', 'The links whose TLS each thread does', each('links')),
    counter('ramson_link_thread_restarts_total', 'Link threads that ended and were replaced', restarts),
  ];
}
