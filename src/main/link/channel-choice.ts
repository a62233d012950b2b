import { toHex } from '../../shared/bytes/encoding.ts';
import { hasIdentity } from '../../shared/link/handshake.ts';
import { type Endpoint, formatEndpoint } from '../../shared/policy/address.ts';
import type { RelayIdentity, RelayTarget } from '../../shared/relay-target.ts';
import type { Channel } from './channel.ts';

/** Keeps the choice among one identity's links short, however many it opens. */
const MOST_ALTERNATIVES = 7;

/**
 * The open channel that a circuit to `target` should use, among those with its RSA identity. A channel that is neither
 * canonical nor to the address asked for is passed over: someone may have had us dial the relay through them.
 */
export function bestChannel(
  channels: Iterable<Channel>,
  target: RelayTarget,
  ownAddresses: readonly string[],
): Channel | undefined {
  const usable = [...channels].filter(
    (channel) =>
      isUsable(channel) &&
      channel.peer !== undefined &&
      hasIdentity(channel.peer, target) &&
      (channel.isCanonical || target.orPorts.some(({ host }) => host === channel.remote.host)),
  );
  return usable.sort(bestFirst(ownAddresses))[0];
}

/**
 * Names a dial. Both identities count: one with a false Ed25519 identity will fail, and must neither take other
 * requests down with it nor bar us from the real relay.
 */
export function dialKey(to: Endpoint, { rsaId, ed25519Id }: RelayIdentity): string {
  return `${formatEndpoint(to)} ${toHex(rsaId)} ${ed25519Id && toHex(ed25519Id)}`;
}

/** Of the open channels to one relay, retires all that the best makes needless, and takes the retired out of the set. */
export function retireDuplicates(channels: Set<Channel>, ownAddresses: readonly string[]): void {
  const [best, ...others] = [...channels].filter(isUsable).sort(bestFirst(ownAddresses));
  for (const [index, other] of others.entries()) {
    const isSameRelay = best?.peer && other.peer && hasIdentity(other.peer, best.peer);
    const isNeedless = isSameRelay && (best.isCanonical || best.remote.host === other.remote.host);
    if (isNeedless || index >= MOST_ALTERNATIVES) other.isRetired = true;
  }
  for (const channel of channels) if (channel.isRetired) channels.delete(channel);
}

function isUsable(channel: Channel): boolean {
  return channel.state === 'open' && !channel.isRetired;
}

/** Canonical to us, then canonical to the peer, then the older: a newcomer cannot displace a working link. */
function bestFirst(ownAddresses: readonly string[]): (a: Channel, b: Channel) => number {
  const rank = ({ isCanonical, netinfo }: Channel): number =>
    2 * Number(isCanonical) + Number(ownAddresses.includes(netinfo?.yourAddress ?? ''));
  return (a, b) => rank(b) - rank(a) || a.createdMs - b.createdMs;
}
