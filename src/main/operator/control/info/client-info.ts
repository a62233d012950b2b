import { parseOnionAddress } from '../../../../shared/onion/address.ts';
import { formatTime } from '../../../../shared/util/time.ts';
import type { Bootstrap } from '../../../client/bootstrap.ts';
import type { CircuitBuilder } from '../../../client/circuits/builder.ts';
import type { EntryGuards } from '../../../client/guards/entry-guards.ts';
import type { Guard } from '../../../client/guards/guard-sample.ts';
import type { AddressMap, Mapping } from '../../../client/streams/address-map.ts';
import type { ClientStream, StreamStatus } from '../../../client/streams/client-stream.ts';
import type { ClientStreams } from '../../../client/streams/client-streams.ts';
import type { Directory } from '../../../directory/directory.ts';
import type { Channels } from '../../../link/channels.ts';
import type { Descriptors } from '../../../onion/client/descriptors.ts';
import type { OnionServices } from '../../../onion/service/services.ts';
import type { EphemeralServices } from '../commands/onion-services.ts';
import { describeBootstrap, describeCircuit, describeMapped, describeStream, guardName } from '../describe-client.ts';
import { describeLink, liveness } from '../describe-network.ts';
import { asWord, refuse } from '../syntax.ts';
import type { InfoKeys } from './get-info.ts';

interface Deps {
  readonly addresses: Pick<AddressMap, 'mappings' | 'isVirtual'>;
  readonly bootstrap: Pick<Bootstrap, 'status' | 'isDone'>;
  readonly builder: Pick<CircuitBuilder, 'circuits' | 'isReady'>;
  readonly channels: Pick<Channels, 'all'>;
  readonly descriptors: Pick<Descriptors, 'cached'>;
  readonly directory: Pick<Directory, 'relays'>;
  readonly ephemeral: Pick<EphemeralServices, 'ownedBy'>;
  readonly guards: Pick<EntryGuards, 'all'>;
  readonly services: Pick<OnionServices, 'get'>;
  readonly streams: Pick<ClientStreams, 'streams'>;
}

export function clientInfo(deps: Deps): InfoKeys {
  const { addresses, bootstrap, builder, channels, descriptors, directory, ephemeral, guards, services, streams } =
    deps;
  const mappings =
    (...sources: Mapping['source'][]) =>
    (): string =>
      lines(
        addresses.mappings.filter(({ source }) => sources.includes(source)),
        (mapping) => describeMapping(mapping, addresses),
      );
  const onion = (text: string): string =>
    parseOnionAddress(text) ? text.toLowerCase() : refuse(551, 'Invalid address');
  return {
    'circuit-status': () => lines(builder.circuits.values(), (circuit) => describeCircuit(circuit)),
    'stream-status': () => lines(streams.streams.values(), (stream) => describeStream(stream, standingOf(stream))),
    'orconn-status': () => lines(channels.all, (channel) => describeLink(channel, directory)),
    'entry-guards': () => guards.all.map((guard) => `${guardName(guard)} ${guardStatus(guard)}\n`).join(''),
    'network-liveness': () => liveness(channels),
    'status/bootstrap-phase': () => describeBootstrap(bootstrap.status),
    'status/circuit-established': () => bootstrap.isDone && builder.isReady,
    'address-mappings/all': mappings('config', 'control', 'automap', 'tracked exit'),
    'address-mappings/config': mappings('config'),
    'address-mappings/control': mappings('control'),
    'address-mappings/cache': mappings('automap', 'tracked exit'),
    'onions/current': (_, caller) => ephemeral.ownedBy(caller).join('\n'),
    'onions/detached': () => ephemeral.ownedBy(undefined).join('\n'),
    'hs/client/desc/id/*': (address) => descriptors.cached(onion(address))?.text ?? refuse(551, 'Not found in cache'),
    'hs/service/desc/id/*': (address) => services.get(onion(address))?.descriptor ?? refuse(551, 'Not found in cache'),
  };
}

function lines<T>(items: Iterable<T>, describe: (item: T) => string): string {
  return Array.from(items, describe).join('\n');
}

/** Some of a stream's statuses are only passing news. */
function standingOf({ status, circuit, request }: ClientStream): StreamStatus {
  if (status !== 'CONTROLLER_WAIT' && status !== 'REMAP' && status !== 'DETACHED') return status;
  if (circuit) return 'SENTCONNECT';
  return request.command === 'connect' ? 'NEW' : 'NEWRESOLVE';
}

function guardStatus({ confirmed, unlistedSinceMs, isReachable }: Readonly<Guard>): string {
  if (!confirmed) return 'never-connected';
  if (unlistedSinceMs !== undefined) return `unusable ${formatTime(unlistedSinceMs)}`;
  return isReachable === false ? 'down' : 'up';
}

function describeMapping({ from, to, expiresWallMs }: Mapping, addresses: Deps['addresses']): string {
  return `${describeMapped(from, addresses)} ${asWord(to)} ${expiresWallMs === undefined ? 'NEVER' : `"${formatTime(expiresWallMs)}"`}`;
}
