import { lookup } from 'node:dns/promises';
import { networkInterfaces } from 'node:os';
import { NO_BYTES } from '../../shared/bytes/encoding.ts';
import { RelayCommand } from '../../shared/cells/constants.ts';
import { messageOf } from '../../shared/errors.ts';
import { parseIp } from '../../shared/policy/address.ts';
import { buildExitPolicy } from '../../shared/policy/exit-policy.ts';
import type { RelayTarget } from '../../shared/relay-target.ts';
import type { Variable } from '../../shared/util/signal.ts';
import type { OriginCircuit } from '../circuit/origin-circuit.ts';
import { formatBytes } from '../operator/doctor/finding.ts';
import { Bridge } from '../relay/bridge/bridge.ts';
import { describeCapacity, statedCapacity } from '../relay/circuits/stated-capacity.ts';
import { ExitResolver } from '../relay/dns/exit-resolver.ts';
import type { RelayKeys } from '../relay/keys/relay-keys.ts';
import { Accounting } from '../relay/life/accounting.ts';
import type { LoopCircuit } from '../relay/life/bandwidth-test.ts';
import { OwnAddress } from '../relay/life/own-address.ts';
import { OwnExitPolicy } from '../relay/life/own-exit-policy.ts';
import type { ProbeRoute } from '../relay/life/probe-route.ts';
import { RelayLife } from '../relay/life/relay-life.ts';
import { watchHandshakeOverload } from '../relay/stats/handshake-overload.ts';
import { RelayStatistics } from '../relay/stats/relay-statistics.ts';
import type { GeoIp } from '../runtime/geoip.ts';
import type { Listeners } from '../runtime/listeners.ts';
import { type Own, startParts } from '../runtime/parts.ts';
import type { StateFile } from '../runtime/state-file.ts';
import type { WorkerPool } from '../runtime/worker-pool.ts';
import type { Core } from './core.ts';
import type { DirectoryPart } from './directory-part.ts';
import { createRelayTraffic, type RelayTraffic } from './relay-traffic.ts';

interface RelayPartDeps {
  readonly core: Core;
  readonly state: StateFile;
  readonly listeners: Listeners;
  readonly workers: WorkerPool;
  readonly geoip: GeoIp;
  readonly keys: RelayKeys;
  readonly dataDirectory: string;
  readonly directoryPart: DirectoryPart;
  /** Set here while the accounting quota is spent, so that the rest of the node keeps off the network. */
  readonly isDormant: Variable<boolean>;
  /** Builds a circuit whose last hop is `target`. */
  readonly buildTestCircuit: (target: RelayTarget, route?: ProbeRoute) => Promise<OriginCircuit>;
}

export interface RelayPart extends Omit<RelayTraffic, 'accept' | 'close'> {
  readonly keys: RelayKeys;
  readonly address: OwnAddress;
  readonly resolver: ExitResolver;
  readonly exitPolicy: OwnExitPolicy;
  readonly accounting: Accounting;
  readonly statistics: RelayStatistics;
  readonly life: RelayLife;
  readonly bridge: Bridge;
  /** For a graceful shutdown: open circuits go on, and no new link, circuit or stream is taken. */
  stopAccepting(): void;
  /** Await it before closing the state file. */
  close(): Promise<void>;
}

/** The whole relay role. The listeners must be bound already. If it rejects, it has left nothing running. */
export function createRelayPart(deps: RelayPartDeps): Promise<RelayPart> {
  return startParts(deps.core.log, async (own) => {
    const part = assemble(deps, own);
    for (const close of connect(deps, part)) own({ close });
    logCapacity(deps.core);
    return part;
  });
}

function assemble(deps: RelayPartDeps, own: Own) {
  const { core, state, listeners, keys, geoip, dataDirectory, directoryPart } = deps;
  const { bandwidth, options } = core;
  const { rsaId } = keys.identity;
  const basics = { ...core, state, dataDirectory, rsaId, interfaceAddresses };
  let isStopping = false;

  const isExit = (): boolean =>
    !options.current.DisableNetwork && !buildExitPolicy(options.current).rejectsEverything();
  const resolver = own(new ExitResolver({ ...core, isExit }));
  const address = own(
    new OwnAddress({
      ...basics,
      boundPort: (spec) =>
        listeners.bound('or').find(({ host, flags }) => host === spec.host && !flags.has('NoAdvertise'))?.port,
      allowsPrivate: () => {
        const { DirAuthority, AlternateDirAuthority, PublishServerDescriptor } = options.current;
        return DirAuthority.length + AlternateDirAuthority.length > 0 || PublishServerDescriptor.join() === '0';
      },
      lookUp: async (name, family) => (await lookup(name, { family })).address,
    }),
  );
  const exitPolicy = own(new OwnExitPolicy({ ...basics, address, hijacking: resolver.hijacking }));
  const totals = () => ({ read: bandwidth.read.bytes, written: bandwidth.write.bytes });
  const accounting = own(new Accounting({ ...basics, totals }));
  const { hibernation } = accounting;
  const isClosing = (): boolean => isStopping || hibernation.current !== 'awake';
  const traffic = own(createRelayTraffic({ ...deps, address, resolver, exitPolicy, isClosing }));
  const rendezvousCells = (): number => traffic.circuits.counts.joinedCells;
  const { counts, padding } = traffic.circuits;
  const drops = () => ({ read: counts.dropsReceived, written: padding.counts.cellsSent });
  const statistics = own(new RelayStatistics({ ...basics, geoip, rendezvousCells, drops }));
  const bridge = own(new Bridge({ ...basics, listeners, address, onClient: traffic.accept }));
  const life = own(
    new RelayLife({
      ...core,
      keys,
      address,
      exitPolicy,
      hibernation,
      statistics,
      directory: directoryPart.directory,
      dirServer: directoryPart.server,
      transportLines: (ownAddress) => bridge.transports.extraInfoLines(ownAddress),
      buildLoop: (target, route) => buildLoop(deps, target, route),
    }),
  );
  const stopAccepting = (): void => {
    isStopping = true;
  };
  return { ...traffic, keys, address, resolver, exitPolicy, accounting, statistics, life, bridge, stopAccepting };
}

/** Passes each part the news of the others. Returns the functions that stop it. */
function connect(deps: RelayPartDeps, part: ReturnType<typeof assemble>): (() => void)[] {
  const { core, directoryPart, geoip, isDormant, listeners } = deps;
  const { channels, log, memory, options, shortage } = core;
  const { accounting, address, bridge, circuits, life, onionQueue, statistics } = part;
  const followHibernation = (): void => {
    const isHard = accounting.hibernation.current === 'hard';
    if (isHard !== isDormant.current) isDormant.set(isHard);
    if (isHard) channels.closeAll();
  };
  const loadGeoIp = (): void => {
    const { DirReqStatistics, EntryStatistics, BridgeRelay, TestingTorNetwork } = options.current;
    if (BridgeRelay || EntryStatistics || (DirReqStatistics && !TestingTorNetwork)) void geoip.load();
  };
  followHibernation();
  loadGeoIp();
  return [
    accounting.hibernation.changed.on(followHibernation),
    options.changed.on(loadGeoIp),
    listeners.changed.on(() => address.refresh()),
    bridge.transports.changed.on(() => life.descriptor.checkSoon()),
    channels.changed.on((channel) => channel.state === 'open' && life.noteOpenChannel(channel)),
    circuits.creator.answered.on((channel) => life.noteCreatedCircuit(channel)),
    part.clientConnected.on((client) => statistics.noteClient(client.address, client.transport)),
    part.exitStreamEnded.on((stream) => statistics.exits.noteStream(stream.port, stream)),
    part.onionRoles.descriptorStored.on((blindedKey) => statistics.onions.noteDescriptor(blindedKey)),
    directoryPart.server.exchanged.on((report) => statistics.noteExchange(report)),
    shortage.occurred.on((what) =>
      what === 'ports' ? statistics.overload.noteGeneral() : statistics.overload.noteDescriptorsExhausted(),
    ),
    memory.capacity.exhausted.on((resource) => {
      statistics.overload.noteGeneral();
      if (resource === 'sockets') statistics.overload.noteDescriptorsExhausted();
    }),
    watchHandshakeOverload(core, onionQueue, () => {
      log.notice('hist', 'General overload -> Ntor dropped: too large a share of circuit requests went unanswered.');
      statistics.overload.noteGeneral();
    }),
  ];
}

function logCapacity({ channels, log, memory }: Core): void {
  const { limits } = memory.capacity;
  const [connections, queues] = [limits.memory, memory.limit].map(formatBytes);
  log.notice(
    'mm',
    `This relay can hold ${describeCapacity(statedCapacity(limits, channels.linkBytes))} at once ` +
      `(MaxMemInConnections ${connections}, MaxMemInQueues ${queues}).`,
  );
}

async function buildLoop(
  { core, buildTestCircuit }: RelayPartDeps,
  target: RelayTarget,
  route: ProbeRoute | undefined,
): Promise<LoopCircuit | undefined> {
  try {
    const circuit = await buildTestCircuit(target, route);
    return { sendDrop: () => circuit.send(RelayCommand.DROP, NO_BYTES), close: () => circuit.close() };
  } catch (error) {
    core.log.info('circ', `A self-test circuit failed: ${messageOf(error)}`);
    return undefined;
  }
}

function interfaceAddresses(): string[] {
  try {
    return Object.values(networkInterfaces()).flatMap((list = []) =>
      list.flatMap(({ address }) => parseIp(address) ?? []),
    );
  } catch {
    // A sandbox may forbid the netlink socket that this takes.
    return [];
  }
}
