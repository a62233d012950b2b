import { ENTRY_PORTS, type Options } from '../../shared/options/options.ts';
import { routeTo } from '../../shared/options/routes.ts';
import { type Live, Variable } from '../../shared/util/signal.ts';
import { Bootstrap } from '../client/bootstrap.ts';
import { BuildTimes } from '../client/circuits/build-times.ts';
import { CircuitBuilder } from '../client/circuits/builder.ts';
import { Carriers } from '../client/circuits/carriers.ts';
import { ControlledCircuits } from '../client/circuits/controlled.ts';
import { DirStreams } from '../client/circuits/dir-streams.ts';
import { ExitBuilder } from '../client/circuits/exit-builder.ts';
import { ExitPool } from '../client/circuits/exit-pool.ts';
import { OnionPool } from '../client/circuits/onion-pool.ts';
import type { Dormancy } from '../client/dormancy.ts';
import { EntryPorts } from '../client/entry/entry-ports.ts';
import { createPathing } from '../client/paths/pathing.ts';
import { needsCountries } from '../client/paths/relay-rules.ts';
import { AddressMap } from '../client/streams/address-map.ts';
import { ClientStreams } from '../client/streams/client-streams.ts';
import { connect, type Destination, lookUp } from '../client/streams/in-process.ts';
import { Screening } from '../client/streams/screening.ts';
import type { Directory, OpenDirStream } from '../directory/directory.ts';
import type { KnownRelay } from '../directory/known-relay.ts';
import type { GeoIp } from '../runtime/geoip.ts';
import type { Listeners } from '../runtime/listeners.ts';
import type { StateFile } from '../runtime/state-file.ts';
import { createBridgesPart } from './bridges-part.ts';
import type { Core } from './core.ts';

const FIRST_PREDICTED_PORT = 443;

interface ClientPartDeps {
  readonly core: Core;
  readonly state: StateFile;
  readonly listeners: Pick<Listeners, 'serve' | 'serveDns'>;
  readonly directory: Directory;
  readonly geoip: GeoIp;
  /** A relay's own, which no path may use. */
  readonly ownRsaId?: (() => Buffer | undefined) | undefined;
  /** While it is true, no circuit is built. */
  readonly isDormant?: Live<boolean> | undefined;
  readonly dormancy?: Dormancy;
}

export type ClientPart = ReturnType<typeof createClientPart>;

/** Every node has one: a relay needs it for directory requests and self-tests. Close it before the state file. */
export function createClientPart(deps: ClientPartDeps) {
  const { core, state, listeners, directory, geoip, ownRsaId, dormancy } = deps;
  const { options, ready, stops } = followOptions(deps);
  const bridges = new Variable<readonly KnownRelay[] | undefined>(undefined);
  const basics = {
    ...core,
    options,
    state,
    dormancy,
    bridges,
    directory,
    listeners,
    account: core.memory.accounts.streams,
  };
  const bootstrap = new Bootstrap(core.log);
  const pathing = createPathing({ ...basics, countryOf: (ip) => geoip.country(ip), ownRsaId });
  const buildTimes = new BuildTimes(basics);
  const building = { ...basics, ...pathing, bootstrap, buildTimes };
  const builder = new CircuitBuilder(building);
  const pooling = { ...building, builder, carriers: new Carriers(building) };
  const exits = new ExitPool({ ...pooling, exitBuilder: new ExitBuilder(pooling) });
  const addresses = new AddressMap({ ...basics, account: core.memory.accounts.addresses });
  const screening = new Screening({ ...basics, addresses });
  const streams = new ClientStreams({ ...pooling, screening, addresses, exits, onions: new OnionPool(pooling) });
  const ports = new EntryPorts({ ...basics, streams });
  const dirStreams = new DirStreams(pooling);

  directory.useGuards(
    (isAcceptable) => (options.current.UseEntryGuards ? pathing.guards.pick('directory', isAcceptable) : undefined),
    (server) => pathing.rules.reachablePorts(server).length > 0,
  );
  if (hasEntryPorts(options.current)) exits.expect(FIRST_PREDICTED_PORT);
  stops.push(
    streams.newIdentity.on(() => pathing.vanguards.drop()),
    directory.progressed.on((progress) => bootstrap.noteDirectory(progress)),
    core.channels.changed.on(({ isInitiator, state, remote }) => {
      const isDetour = state === 'connecting' && routeTo(options.current, remote).is !== 'direct';
      if (isInitiator && !isDetour) bootstrap.noteLink(state);
    }),
    core.outbound.rerouted.on(() => {
      pathing.guards.forgetFailures();
      directory.tryAgain();
    }),
    core.outbound.detoured.on(({ via, isReached }) => bootstrap.noteDetour(via, isReached)),
  );
  const openDirStream: OpenDirStream = (target, isAnonymous) => dirStreams.open(target, isAnonymous);
  const bridgesPart = createBridgesPart({ ...pooling, openDirStream });
  return {
    bootstrap,
    bridgeDownloads: () => bridgesPart.downloads,
    builder,
    buildTimes,
    guards: pathing.guards,
    vanguards: pathing.vanguards,
    streams,
    screening,
    addresses,
    controlled: new ControlledCircuits(pooling),
    openDirStream,
    connect: (destination: Destination) => connect(streams, destination),
    lookUp: (command: 'resolve' | 'reverse', host: string) => lookUp(streams, command, host),
    /** Await it before starting the directory. */
    start: ready,
    close(): void {
      for (const stop of stops) stop?.();
      for (const part of [bridgesPart, exits, streams, ports, builder, buildTimes, addresses]) part.close();
    },
  };
}

/** The node's options, with DisableNetwork also while we hibernate or cannot yet tell one country from another. */
function followOptions({ core: { options: configured, log }, geoip, isDormant, dormancy }: ClientPartDeps) {
  let isLoading = false;
  let loading = Promise.resolve();
  const derive = (): Options => {
    const DisableNetwork = configured.current.DisableNetwork || isLoading || (isDormant?.current ?? false);
    const __DisablePredictedCircuits = configured.current.__DisablePredictedCircuits || (dormancy?.current ?? false);
    return { ...configured.current, DisableNetwork, __DisablePredictedCircuits };
  };
  const options = new Variable(derive());
  const update = (): void => options.set(derive());
  const reload = (): void => {
    isLoading = needsCountries(configured.current);
    update();
    if (!isLoading) return;
    const own = geoip.load().then(() => {
      if (loading !== own) return;
      if (!geoip.digest(4))
        log.warn('config', 'The options name countries, but there is no GeoIP file to tell them by.');
      isLoading = false;
      update();
    });
    loading = own;
  };
  reload();
  const stops = [configured.changed.on(reload), isDormant?.changed.on(update), dormancy?.changed.on(update)];
  return { options, ready: () => loading, stops };
}

function hasEntryPorts(options: Options): boolean {
  return ENTRY_PORTS.some((name) => options[name].length > 0);
}
