// Getting a bridge's descriptor, from the bridge or from its authority: bridges-spec, section 3.
import { NO_BYTES, toHex } from '../../../shared/bytes/encoding.ts';
import {
  MAX_DESCRIPTOR_BYTES,
  parseServerDescriptor,
  type ServerDescriptor,
} from '../../../shared/documents/server-descriptor.ts';
import { messageOf, PeerError } from '../../../shared/errors.ts';
import type { Options } from '../../../shared/options/options.ts';
import type { Endpoint } from '../../../shared/policy/address.ts';
import type { RelayTarget } from '../../../shared/relay-target.ts';
import type { Live } from '../../../shared/util/signal.ts';
import { SECOND_MS } from '../../../shared/util/time.ts';
import type { Directory, OpenDirStream } from '../../directory/directory.ts';
import { dirRequest } from '../../directory/http/client.ts';
import type { Channels } from '../../link/channels.ts';
import type { Clock } from '../../runtime/clock.ts';
import type { Log } from '../../runtime/log.ts';
import type { Memory } from '../../runtime/memory.ts';
import type { CircuitBuilder } from '../circuits/builder.ts';

export interface FetcherDeps {
  readonly options: Live<Pick<Options, 'UpdateBridgesFromAuthority' | 'TestingDirConnectionMaxStall'>>;
  readonly directory: Pick<Directory, 'authorities'>;
  readonly builder: Pick<CircuitBuilder, 'isReady'>;
  readonly channels: Pick<Channels, 'request'>;
  readonly openDirStream: OpenDirStream;
  readonly memory: Memory;
  readonly clock: Clock;
  readonly log: Log;
}

export interface Fetched {
  readonly text: Buffer;
  readonly descriptor: ServerDescriptor;
  /** The address of the server that gave it. */
  readonly source: string;
}

/** Throws a PeerError unless the text is one descriptor, of that bridge, with good signatures. */
export function readBridgeDescriptor(text: Buffer, rsaId: Buffer, nowMs: number): ServerDescriptor {
  const { claims, verify } = parseServerDescriptor(text);
  if (!claims.rsaId.equals(rsaId)) throw new PeerError("the descriptor is another relay's");
  return verify(nowMs);
}

/** The identity that whoever is at this address proves. The link stays open for the circuits that follow. */
export function learnIdentity({ channels }: FetcherDeps, address: Endpoint): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    channels.request({ rsaId: NO_BYTES, orPorts: [address] }, (channel) => {
      if (channel instanceof Error) reject(new PeerError(channel.message));
      else if (channel.peer) resolve(channel.peer.rsaId);
    });
  });
}

/** The authority is asked only over a full circuit, and so never for our first bridge. Rejects with a PeerError. */
export async function fetchBridgeDescriptor(deps: FetcherDeps, address: Endpoint, rsaId: Buffer): Promise<Fetched> {
  const { options, directory, builder, clock, log, memory } = deps;
  const ask = async (server: RelayTarget, path: string, anonymous: boolean): Promise<Fetched> => {
    const stream = await deps.openDirStream(server, anonymous);
    const stallMs = options.current.TestingDirConnectionMaxStall * SECOND_MS;
    const limits = { stallMs, maxBodyBytes: MAX_DESCRIPTOR_BYTES, account: memory.accounts.directory };
    const { status, body } = await dirRequest(stream, { path, anonymous, ...limits }, clock);
    if (status !== 200) throw new PeerError(`the server said ${status}`);
    const source = server.orPorts[0]?.host ?? '';
    return { text: body, descriptor: readBridgeDescriptor(body, rsaId, clock.wallMs()), source };
  };
  const authority = directory.authorities.find(({ isBridgeAuthority }) => isBridgeAuthority);
  if (authority && options.current.UpdateBridgesFromAuthority && builder.isReady) {
    try {
      const fetched = await ask(authority, `/tor/server/fp/${toHex(rsaId)}.z`, true);
      log.info('dir', 'The bridge authority gave us a descriptor.');
      return fetched;
    } catch (error) {
      if (!(error instanceof PeerError)) throw error;
      log.info('dir', `The bridge authority gave us no descriptor (${messageOf(error)}). Asking the bridge itself.`);
    }
  }
  // With no onion key, since the one that we hold may be what is out of date.
  return ask({ rsaId, orPorts: [address] }, '/tor/server/authority.z', false);
}
