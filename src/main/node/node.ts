import { loadNative, type Native } from '../../shared/native/load.ts';
import { isRelay, type Options } from '../../shared/options/options.ts';
import { type Live, Signal, Variable } from '../../shared/util/signal.ts';
import { Dormancy } from '../client/dormancy.ts';
import type { OpenDirStream } from '../directory/directory.ts';
import { budgetsOn } from '../link/host-budgets.ts';
import { thisHost } from '../link/thread-count.ts';
import type { Heap } from '../operator/process/heap.ts';
import { Reclaimer } from '../operator/process/reclaimer.ts';
import { RelayKeys } from '../relay/keys/relay-keys.ts';
import type { Clock } from '../runtime/clock.ts';
import { openDataDirectory } from '../runtime/data-directory.ts';
import { watchDescriptors } from '../runtime/descriptor-watch.ts';
import { GeoIp } from '../runtime/geoip.ts';
import { Listeners } from '../runtime/listeners.ts';
import type { Log } from '../runtime/log.ts';
import { type Own, startParts } from '../runtime/parts.ts';
import { StateFile } from '../runtime/state-file.ts';
import { WorkerPool } from '../runtime/worker-pool.ts';
import { createClientPart } from './client-part.ts';
import { createCore } from './core.ts';
import { createDetourPart } from './detour-part.ts';
import { createDirectoryPart } from './directory-part.ts';
import { Heartbeat } from './heartbeat.ts';
import { createOnionPart } from './onion-part.ts';
import { createRelayPart } from './relay-part.ts';
import { RelayRole } from './relay-role.ts';

interface NodeDeps {
  readonly log: Log;
  readonly clock: Clock;
  /** Whether the operator passed `--public-network`. */
  readonly publicNetwork: boolean;
  /** Each node needs its own. */
  readonly native?: Native;
  /** These two are the caller's to close, if the caller gives them. */
  readonly listeners?: Listeners;
  readonly workers?: WorkerPool;
  /** Given only if the node has the process to itself, and may steer its garbage collector. */
  readonly heap?: Heap;
}

export type RunningNode = Awaited<ReturnType<typeof startNode>>;

/** Starts a relay, a client or both, as the options say. If it throws, it has left nothing running. */
export function startNode(options: Live<Options>, deps: NodeDeps) {
  return startParts(deps.log, (own) => assemble(options, deps, own));
}

async function assemble(options: Live<Options>, deps: NodeDeps, own: Own) {
  const { log, clock, publicNetwork, native = loadNative() } = deps;
  const paths = own(openDataDirectory(options.current, { log, system: native.system }));
  const listeners = deps.listeners ?? own(new Listeners(log));
  await listeners.bind(options.current);
  const numCpus = options.current.NumCPUs;
  const memoryLimit = budgetsOn(thisHost(native.links !== undefined), options.current).queues;
  const workers = deps.workers ?? own(new WorkerPool({ log, numCpus, memoryLimit }));
  const isDormant = new Variable(false);
  const core = own(createCore({ options, clock, log, native, isDormant }));
  own(createDetourPart(core, paths.data));
  if (deps.heap) own(new Reclaimer({ ...core, heap: deps.heap }));
  own({ close: watchDescriptors(core).cancel });
  listeners.mayKeep = (kind) => core.reserve.mayKeep(kind === 'control' || kind === 'metrics');
  const state = own(new StateFile({ directory: paths.data, options, clock, log }));
  const geoip = own(new GeoIp(core));
  const dormancy = own(new Dormancy({ ...core, state }));
  dormancy.changed.on(() => {
    core.channels.upkeep.isDormant = dormancy.current;
  });
  const shared = { core, state, listeners, workers, geoip, isDormant, dormancy, dataDirectory: paths.data };
  const openKeys = (options: Live<Options>): Promise<RelayKeys> =>
    RelayKeys.open({ ...core, options, state, dataDirectory: paths.data, keyDirectory: paths.keys });
  // A relay has its identity before it reports any progress, since scripts then read the fingerprint file.
  const firstKeys = isRelay(options.current) ? [await openKeys(options)] : [];
  own({ close: () => firstKeys.pop()?.close() });
  const relay: RelayRole = new RelayRole({
    ...shared,
    openKeys: async (options) => firstKeys.pop() ?? openKeys(options),
    createPart: (options, keys) =>
      createRelayPart({
        ...shared,
        core: { ...core, options },
        keys,
        directoryPart,
        buildTestCircuit: async (target, route) =>
          (await client.builder.build({ ...route, purpose: 'testing', target, attempts: 1 })).origin,
      }),
  });
  const ownRsaId = (): Buffer | undefined => relay.current?.keys.identity.rsaId;

  // The directory fetches over the client's circuits, and the client chooses its paths from the directory.
  const openDirStream: OpenDirStream = (target, isAnonymous) => client.openDirStream(target, isAnonymous);
  const directoryPart = own(
    createDirectoryPart({
      ...core,
      ...shared,
      cacheDirectory: paths.cache,
      publicNetwork,
      openDirStream,
      ownRsaId,
      isHibernating: isDormant,
    }),
  );
  const { directory } = directoryPart;
  const client = own(createClientPart({ ...shared, directory, ownRsaId }));

  /** The node may not go on: it carries the reason, for the operator. */
  const mustStop = new Signal<string>();
  // What the cache says at start-up must reach a listener that is added once we have returned.
  const stop = (why: string): void => clock.soon(() => mustStop.emit(why));
  relay.changed.on(() => relay.current?.keys.expired.on(({ message }) => stop(message)));
  directory.protocolsMissing.on(stop);
  await own(relay).follow(options.current);
  const onion = own(createOnionPart({ core, workers, directory, client }));
  const heartbeat = own(new Heartbeat({ core, listeners, directory, relay }));
  onion.start();
  dormancy.watch({ streams: client.streams, services: onion.services });
  await client.start();
  await directoryPart.start();
  // The parts add their last figures to the state file while they are still open.
  own({ close: () => state.save() });
  return {
    ...shared,
    directory,
    dirServer: directoryPart.server,
    client,
    relayRole: relay,
    /** It comes and goes with the ORPort. */
    get relay() {
      return relay.current;
    },
    onion,
    mustStop,
    countCircuits: (): number => core.origins.all.size + (relay.current?.circuits.all.size ?? 0),
    logStatistics: (): void => heartbeat.logStatistics(),
    stopAccepting(): void {
      listeners.closeAllButControl();
      relay.current?.stopAccepting();
    },
  };
}
