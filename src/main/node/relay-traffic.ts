import type { Socket } from 'node:net';
import { type Endpoint, unmapIp } from '../../shared/policy/address.ts';
import type { Policy } from '../../shared/policy/policy.ts';
import { type Live, Signal } from '../../shared/util/signal.ts';
import type { Directory } from '../directory/directory.ts';
import type { Channel } from '../link/channel.ts';
import type { TransportClient } from '../relay/bridge/ext-or-handshake.ts';
import { RelayCircuits } from '../relay/circuits/relay-circuits.ts';
import { DosDefences } from '../relay/defences/dos-defences.ts';
import type { ExitResolver } from '../relay/dns/exit-resolver.ts';
import { Exit } from '../relay/exit/exit.ts';
import type { RelayKeys } from '../relay/keys/relay-keys.ts';
import type { OwnAddress } from '../relay/life/own-address.ts';
import { OnionQueue } from '../relay/onion-queue.ts';
import { startOnionRoles } from '../relay/onion-roles/roles.ts';
import type { Listeners } from '../runtime/listeners.ts';
import type { Outbound } from '../runtime/outbound.ts';
import type { WorkerPool } from '../runtime/worker-pool.ts';
import type { Core } from './core.ts';
import type { DirectoryPart } from './directory-part.ts';

interface RelayTrafficDeps {
  readonly core: Core;
  readonly listeners: Listeners;
  readonly workers: WorkerPool;
  readonly directoryPart: DirectoryPart;
  readonly keys: RelayKeys;
  readonly address: OwnAddress;
  readonly resolver: ExitResolver;
  readonly exitPolicy: Live<Policy>;
  /** True while hibernating or shutting down. */
  readonly isClosing: () => boolean;
}

export type RelayTraffic = ReturnType<typeof createRelayTraffic>;

/** The part of a relay that peers talk to: its ORPort, circuits, exit and onion-service roles. */
export function createRelayTraffic(deps: RelayTrafficDeps) {
  const { core, workers, directoryPart, keys, address, resolver, exitPolicy, isClosing } = deps;
  const { channels, options } = core;
  const { directory, server } = directoryPart;
  const isKnownRelay = (rsaId: Buffer): boolean =>
    directory.relays.byRsaId(rsaId) !== undefined || directory.authorities.some((one) => one.rsaId.equals(rsaId));

  const defences = new DosDefences(core);
  const onionQueue = new OnionQueue({ ...core, workers, keys });
  const exitStreamEnded = new Signal<{ readonly port: number; readonly read: number; readonly written: number }>();
  const connect: Outbound['connect'] = (to, purpose) => {
    const socket = core.outbound.connect(to, purpose);
    const report = (): void =>
      exitStreamEnded.emit({ port: to.port, read: socket.bytesRead, written: socket.bytesWritten });
    return options.current.ExitPortStatistics ? socket.once('connect', () => socket.once('close', report)) : socket;
  };
  const exit = new Exit({
    ...core,
    outbound: { connect, sourcePortCount: core.outbound.sourcePortCount },
    defences,
    resolver,
    isClosing,
    isKnownRelay,
    policy: () => exitPolicy.current,
    isInsideNetwork: (endpoint) => isInsideNetwork(directory, endpoint),
    servesDirectory: () => directoryPart.servesBeginDir,
    serveDirectory: (stream, peer) => server.serve(stream, peer),
  });
  const circuits = new RelayCircuits({
    ...core,
    defences,
    onionQueue,
    exit,
    isClosing,
    knownRelay: (rsaId) => directory.relays.byRsaId(rsaId),
    hasIpv6: () => address.orPort(6) !== undefined,
  });
  channels.serveAs({
    credentials: () => keys.linkCredentials.current,
    get isBridge() {
      return options.current.BridgeRelay;
    },
    addresses: () => address.addresses,
    isKnownRelay,
    createCell: circuits.createCell,
  });

  const onionRoles = startOnionRoles({ ...core, workers, circuits, defences, dirServer: server });

  const clientConnected = new Signal<{ readonly address: string; readonly transport: string | undefined }>();
  const transportOf = new WeakMap<Channel, string>();
  /** For a connection on which TLS comes next. */
  const accept = (socket: Socket, { address: host = socket.remoteAddress, transport }: TransportClient = {}): void => {
    const remote =
      host === undefined || isClosing() ? undefined : { host: unmapIp(host), port: socket.remotePort ?? 0 };
    const release = remote && defences.admitConnection(remote.host);
    if (!remote || !release) {
      socket.destroy();
      return;
    }
    core.outbound.constrain(socket);
    const channel = channels.accept(socket, remote, release);
    if (channel && transport !== undefined) transportOf.set(channel, transport);
  };

  const stops = [
    deps.listeners.serve('or', (socket) => accept(socket)),
    channels.changed.on((channel) => {
      if (channel.state !== 'open' || !channel.isClient) return;
      clientConnected.emit({ address: channel.remote.host, transport: transportOf.get(channel) });
    }),
    ...[options, exitPolicy].map(({ changed }) =>
      changed.on(() => options.current.ReevaluateExitPolicy && exit.enforcePolicy()),
    ),
  ];
  const close = (): void => {
    for (const stop of stops) stop();
    channels.closeAll();
    circuits.close();
    onionQueue.close();
    onionRoles.close();
    defences.close();
  };
  return { defences, onionQueue, exit, circuits, onionRoles, clientConnected, exitStreamEnded, accept, close };
}

function isInsideNetwork({ relays, authorities }: Directory, endpoint: Endpoint): boolean {
  const isSame = (other: Endpoint | undefined): boolean =>
    other?.host === endpoint.host && other.port === endpoint.port;
  return (
    relays.byEndpoint(endpoint) !== undefined ||
    authorities.some(({ orPorts, dirPort }) => isSame(dirPort) || orPorts.some(isSame))
  );
}
