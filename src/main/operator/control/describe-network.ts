import { codeOf } from '../../../shared/errors.ts';
import { formatEndpoint } from '../../../shared/policy/address.ts';
import { longName } from '../../client/paths/relay-rules.ts';
import type { Directory } from '../../directory/directory.ts';
import type { Channel } from '../../link/channel.ts';
import type { Channels } from '../../link/channels.ts';
import type { Clock } from '../../runtime/clock.ts';

/** A consensus has thousands of entries. Cells get a turn after each so many. */
const ENTRIES_PER_TURN = 200;

const LINK_FAILURES: Readonly<Record<string, string>> = {
  ECONNREFUSED: 'CONNECTREFUSED',
  ECONNRESET: 'CONNECTRESET',
  EPIPE: 'CONNECTRESET',
  ETIMEDOUT: 'TIMEOUT',
  ENETUNREACH: 'NOROUTE',
  EHOSTUNREACH: 'NOROUTE',
  EMFILE: 'RESOURCELIMIT',
  ENFILE: 'RESOURCELIMIT',
};

/** The entry of each relay in the consensus. */
export async function statusEntries(directory: Pick<Directory, 'relays' | 'texts'>, clock: Clock): Promise<string[]> {
  const entries: string[] = [];
  for (const relay of directory.relays.all) {
    const count = entries.push(directory.texts.status(relay));
    if (count % ENTRIES_PER_TURN === 0) await new Promise<void>((resolve) => clock.soon(resolve));
  }
  return entries;
}

/** Its far end and its status, as in `GETINFO orconn-status`. */
export function describeLink(channel: Channel, directory: Pick<Directory, 'relays'>): string {
  const { role, peer, remote } = channel;
  const rsaId = role.is === 'initiator' ? role.expected.rsaId : peer?.rsaId;
  const target = rsaId ? longName(directory.relays.byRsaId(rsaId) ?? { rsaId, orPorts: [] }) : formatEndpoint(remote);
  return `${target} ${linkStatus(channel)}`;
}

export function linkEndReason({ state, failure }: Channel): string | undefined {
  if (state !== 'closed') return undefined;
  return failure ? (LINK_FAILURES[codeOf(failure.error) ?? ''] ?? 'MISC') : 'DONE';
}

export function liveness(channels: Pick<Channels, 'all'>): 'up' | 'down' {
  for (const { state } of channels.all) if (state === 'open') return 'up';
  return 'down';
}

function linkStatus({ state, isInitiator, version }: Channel): string {
  if (state === 'open') return 'CONNECTED';
  if (state === 'closed') return version > 0 ? 'CLOSED' : 'FAILED';
  return isInitiator ? 'LAUNCHED' : 'NEW';
}
