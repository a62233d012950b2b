import type { Channels } from '../../../link/channels.ts';
import { statedCapacity } from '../../../relay/circuits/stated-capacity.ts';
import type { Memory } from '../../../runtime/memory.ts';
import type { InfoKeys } from './get-info.ts';

interface Deps {
  readonly memory: Pick<Memory, 'capacity' | 'total'>;
  readonly channels: Pick<Channels, 'linkBytes' | 'size'>;
  countCircuits(): number;
}

/** Ramson's own keys. Each `usage/X` goes with a `limits/max-X`. */
export function capacityInfo({ memory, channels, countCircuits }: Deps): InfoKeys {
  const { capacity } = memory;
  const { limits } = capacity;
  return {
    'limits/max-links': () => statedCapacity(limits, channels.linkBytes).links,
    'limits/max-circuits': () => statedCapacity(limits, channels.linkBytes).circuits,
    'limits/max-mem-in-connections': () => limits.memory,
    'limits/max-sockets': () => (Number.isFinite(limits.sockets) ? limits.sockets : -1),
    'usage/links': () => channels.size,
    'usage/circuits': countCircuits,
    'usage/mem-in-connections': () => capacity.used('memory'),
    'usage/mem-in-queues': () => memory.total,
    'usage/sockets': () => capacity.used('sockets'),
  };
}
