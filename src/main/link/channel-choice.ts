import type { Endpoint } from '../../shared/policy/address.ts';
import type { RelayTarget } from '../../shared/relay-target.ts';
import type { Channel } from './channel.ts';
import { hasIdentity } from './handshake.ts';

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

/** The channel on its way to `target`, if there is one. */
export function pendingChannel(channels: Iterable<Channel>, target: RelayTarget): Channel | undefined {
  for (const channel of channels) {
    const { state, role, remote } = channel;
    if (state === 'open' || role.is !== 'initiator' || !target.orPorts.some((port) => isSame(port, remote))) continue;
    // A dial that names another Ed25519 identity will fail, and must not take this request down with it.
    const expected = role.expected.ed25519Id;
    if (expected && target.ed25519Id ? expected.equals(target.ed25519Id) : expected === target.ed25519Id)
      return channel;
  }
  return undefined;
}

/** Of several open channels to one relay, retires all that the best makes needless. */
export function retireDuplicates(channels: Iterable<Channel>, ownAddresses: readonly string[]): void {
  const [best, ...others] = [...channels].filter(isUsable).sort(bestFirst(ownAddresses));
  for (const other of others) {
    const isSameRelay = best?.peer && other.peer && hasIdentity(other.peer, best.peer);
    if (isSameRelay && (best.isCanonical || best.remote.host === other.remote.host)) other.isRetired = true;
  }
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

function isSame(a: Endpoint, b: Endpoint): boolean {
  return a.host === b.host && a.port === b.port;
}
