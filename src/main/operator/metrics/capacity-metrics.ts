import type { Channels } from '../../link/channels.ts';
import { statedCapacity } from '../../relay/circuits/stated-capacity.ts';
import type { Capacity } from '../../runtime/capacity.ts';
import { by, counter, gauge, type Metric } from './exposition.ts';

export function capacityMetrics(capacity: Capacity, channels: Pick<Channels, 'linkBytes'>): Metric[] {
  const { limits, evictions } = capacity;
  const { links, circuits } = statedCapacity(limits, channels.linkBytes);
  const socketLimit = Number.isFinite(limits.sockets) ? limits.sockets : undefined;
  return [
    gauge('ramson_capacity_links', 'Links that fit beside ramson_capacity_circuits', links),
    gauge('ramson_capacity_circuits', 'Circuits that fit beside ramson_capacity_links', circuits),
    gauge('ramson_connection_memory_bytes', 'Memory charged to links, circuits and streams', capacity.used('memory')),
    gauge('ramson_connection_memory_limit_bytes', 'The limit on that memory (MaxMemInConnections)', limits.memory),
    gauge('ramson_peer_sockets', 'Sockets held for links, streams and other clients', capacity.used('sockets')),
    gauge('ramson_peer_sockets_limit', 'How many of those the limit on file descriptors allows', socketLimit),
    counter('ramson_evictions_total', 'Links, circuits and streams closed to make room', by('resource', evictions)),
  ];
}
