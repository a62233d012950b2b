import { toHex } from '../../../shared/bytes/encoding.ts';
import type { RelayIdentity } from '../../../shared/relay-target.ts';
import type { Channel } from '../../link/channel.ts';

/** How the relay before the last hop of a self-test is chosen. */
export interface ProbeRoute {
  readonly prefersMiddle: (relay: RelayIdentity) => boolean;
  /** Called with the chosen one, before the circuit is begun. */
  readonly onMiddle: (relay: RelayIdentity) => void;
}

/**
 * A relay that has a link with us extends over it, which proves nothing unless it dialled the address under test.
 * So a probe goes through a relay with no such link. A small network may have none, and then one relay's idle link
 * is closed, if `mayClose`.
 */
export function routeProbe(host: string, channels: Iterable<Channel>, mayClose: boolean): ProbeRoute {
  const inTheWay = new Map<string, Channel[]>();
  for (const channel of channels) {
    if (!channel.peer || (!channel.isInitiator && channel.netinfo?.yourAddress === host)) continue;
    const key = toHex(channel.peer.rsaId);
    inTheWay.set(key, [...(inTheWay.get(key) ?? []), channel]);
  }
  return {
    prefersMiddle: ({ rsaId }) => !inTheWay.has(toHex(rsaId)),
    onMiddle: ({ rsaId }) => {
      const links = inTheWay.get(toHex(rsaId)) ?? [];
      if (mayClose && links.every(({ lanes }) => lanes.size === 0)) for (const link of links) link.close();
    },
  };
}
