import type { Options } from '../../../shared/options/options.ts';
import { type Endpoint, formatEndpoint, isIpv6, isPrivateIp } from '../../../shared/policy/address.ts';
import type { RelayTarget } from '../../../shared/relay-target.ts';
import { pick, type Random } from '../../../shared/util/random.ts';
import type { Live } from '../../../shared/util/signal.ts';
import { MINUTE_MS, SECOND_MS } from '../../../shared/util/time.ts';
import type { Directory } from '../../directory/directory.ts';
import type { DirReply } from '../../directory/http/routes.ts';
import type { DirServer } from '../../directory/http/server.ts';
import type { Channel } from '../../link/channel.ts';
import type { Channels } from '../../link/channels.ts';
import type { Clock } from '../../runtime/clock.ts';
import type { Log } from '../../runtime/log.ts';
import type { NetworkParams } from '../../runtime/params.ts';
import type { RelayKeys } from '../keys/relay-keys.ts';
import type { RelayStatistics } from '../stats/relay-statistics.ts';
import type { Hibernation } from './accounting.ts';
import { BandwidthTest, type LoopCircuit } from './bandwidth-test.ts';
import { advertisedRates, type ClaimOptions, configuredFields } from './claims.ts';
import { ClockWatch } from './clock-watch.ts';
import type { OwnAddress } from './own-address.ts';
import { type Claims, OwnDescriptor } from './own-descriptor.ts';
import type { OwnExitPolicy } from './own-exit-policy.ts';
import { type ProbeRoute, routeProbe } from './probe-route.ts';
import { Publisher } from './publisher.ts';
import { Reachability } from './reachability.ts';
import { Uptime } from './uptime.ts';

type LifeOption =
  | 'AssumeReachable'
  | 'AssumeReachableIPv6'
  | 'PublishServerDescriptor'
  | 'DisableNetwork'
  | 'ExtendAllowPrivateAddresses'
  | 'TestingTorNetwork';

const ASK_FOR_ADDRESS_MS = 15 * SECOND_MS;
const CONFIRM_ADDRESS_MS = 20 * MINUTE_MS;

interface RelayLifeDeps {
  readonly clock: Clock;
  readonly log: Log;
  readonly params: NetworkParams;
  readonly random: Random;
  readonly options: Live<ClaimOptions & Pick<Options, LifeOption>>;
  readonly channels: Pick<Channels, 'all' | 'request'>;
  readonly keys: RelayKeys;
  readonly address: OwnAddress;
  readonly exitPolicy: OwnExitPolicy;
  readonly hibernation: Live<Hibernation>;
  readonly statistics: RelayStatistics;
  readonly directory: Directory;
  readonly dirServer: Pick<DirServer, 'route'>;
  readonly transportLines: (ownAddress: string) => readonly string[];
  /** Builds a circuit whose last hop is `target`. Undefined if that fails. */
  readonly buildLoop: (target: RelayTarget, route?: ProbeRoute) => Promise<LoopCircuit | undefined>;
}

/** How a relay joins the network and stays on it: it tests itself, describes itself, and publishes. */
export class RelayLife {
  readonly uptime: Uptime;
  readonly reachability: Reachability;
  readonly descriptor: OwnDescriptor;
  readonly publisher: Publisher;
  readonly clockWatch: ClockWatch;
  readonly #deps: RelayLifeDeps;
  readonly #bandwidthTest: BandwidthTest;
  readonly #stops: (() => void)[];
  #askedForAddressMs = Number.NEGATIVE_INFINITY;

  constructor(deps: RelayLifeDeps) {
    const { options, directory, hibernation, dirServer } = deps;
    this.#deps = deps;
    this.clockWatch = new ClockWatch(deps);
    this.uptime = new Uptime(deps);
    this.reachability = new Reachability({
      ...deps,
      canTest: () => this.#canBuild,
      probe: (orPort) => this.#probe(orPort),
    });
    this.descriptor = new OwnDescriptor({
      ...deps,
      uptime: this.uptime,
      claims: () => this.#claims(),
      isOverlooked: () => this.#isOverlooked(),
    });
    this.publisher = new Publisher({ ...deps, descriptor: this.descriptor, mayPublish: () => this.#mayPublish() });
    this.#bandwidthTest = new BandwidthTest({
      ...deps,
      canTest: () => this.#mayTestBandwidth(),
      buildLoop: () => this.#buildLoop(this.reachability.orPorts[0]),
      bandwidth: () => this.#bandwidth(),
    });
    let couldBuild = this.#canBuild;
    const review = (): void => {
      if (this.#canBuild && !couldBuild) this.reachability.retry();
      couldBuild = this.#canBuild;
      this.descriptor.checkSoon();
      // After the descriptor's turn, so that an outdated one is not sent just ahead of its replacement.
      deps.clock.soon(() => this.publisher.consider());
      this.#bandwidthTest.consider();
    };
    const sources = [options, deps.params, deps.exitPolicy, hibernation, this.reachability, directory, deps.statistics];
    const addressTimer = deps.clock.every(ASK_FOR_ADDRESS_MS, () => this.#askForAddress());
    this.#stops = [
      () => addressTimer.cancel(),
      ...sources.map(({ changed }) => changed.on(review)),
      this.uptime.moved.on((uptimeMs) => this.#bandwidthTest.noteMove(uptimeMs)),
      this.clockWatch.jumped.on(() => this.descriptor.checkSoon('the clock has jumped')),
      dirServer.route('GET', '/tor/server/authority', () => serve(this.descriptor.current?.descriptor)),
      // A bridge's holds the secrets of its transports.
      dirServer.route('GET', '/tor/extra/authority', () =>
        serve(options.current.BridgeRelay ? undefined : this.descriptor.current?.extraInfo),
      ),
    ];
  }

  /** An authority at the far end of a link that we dialled is trusted for the time and for our address. */
  noteOpenChannel({ isInitiator, peer, netinfo, remote }: Channel): void {
    const { address, clock, directory } = this.#deps;
    if (!isInitiator || !peer || !netinfo) return;
    if (!directory.authorities.some(({ rsaId }) => rsaId.equals(peer.rsaId))) return;
    if (netinfo.time > 0)
      this.clockWatch.noteAuthoritySkew(clock.wallMs() - netinfo.time * SECOND_MS, formatEndpoint(remote));
    if (netinfo.yourAddress !== undefined && netinfo.yourAddress !== remote.host) address.suggest(netinfo.yourAddress);
  }

  /** Only a relay outside our own network shows that an ORPort is reachable. */
  noteCreatedCircuit({ isInitiator, peer, netinfo, remote }: Channel): void {
    if (isInitiator || !peer || !netinfo?.yourAddress || !this.reachability.isWaiting) return;
    if (isPrivateIp(remote.host) && !this.#deps.options.current.ExtendAllowPrivateAddresses) return;
    this.reachability.noteInboundCircuit(netinfo.yourAddress);
  }

  close(): void {
    for (const stop of this.#stops) stop();
    const { uptime, reachability, descriptor, publisher, clockWatch } = this;
    for (const part of [uptime, reachability, descriptor, publisher, clockWatch, this.#bandwidthTest]) part.close();
  }

  get #canBuild(): boolean {
    const { directory, hibernation, options } = this.#deps;
    return directory.hasEnoughForCircuits && hibernation.current === 'awake' && !options.current.DisableNetwork;
  }

  /** Behind NAT, only the NETINFO on a link to an authority can tell us our address, or that it has changed. */
  #askForAddress(): void {
    const { address, channels, clock, directory, random } = this.#deps;
    const method = address.orPort(4)?.method;
    const isDue = clock.monotonicMs() - this.#askedForAddressMs >= CONFIRM_ADDRESS_MS;
    const authority = (method === undefined || (method === 'DIRSERV' && isDue)) && pick(random, directory.authorities);
    if (!authority) return;
    this.#askedForAddressMs = clock.monotonicMs();
    const orPorts = authority.orPorts.filter(({ host }) => !isIpv6(host));
    channels.request({ rsaId: authority.rsaId, ed25519Id: authority.ed25519Id, orPorts }, () => {});
  }

  #mayPublish(): boolean {
    const { directory, hibernation, options } = this.#deps;
    // A bridge uploads over a full circuit.
    if (options.current.BridgeRelay && !directory.hasEnoughForCircuits) return false;
    return this.reachability.isConfirmed && hibernation.current !== 'hard' && !options.current.DisableNetwork;
  }

  #mayTestBandwidth(): boolean {
    const { TestingTorNetwork, AssumeReachable } = this.#deps.options.current;
    return this.#canBuild && this.reachability.isConfirmed && !(TestingTorNetwork && AssumeReachable);
  }

  /** In service no link is closed for it: a guessed IPv6 address that never answers is probed for as long as we run. */
  async #probe(orPort: Endpoint): Promise<void> {
    const route = routeProbe(orPort.host, this.#deps.channels.all, !this.reachability.isConfirmed);
    (await this.#buildLoop(orPort, route))?.close();
  }

  async #buildLoop(orPort: Endpoint | undefined, route?: ProbeRoute): Promise<LoopCircuit | undefined> {
    const { keys, options, buildLoop } = this.#deps;
    const ntorKey = keys.descriptorKeys().ntorKey.publicKey;
    const own = { ...keys.identity, ntorKey, nickname: options.current.Nickname };
    return orPort && buildLoop({ ...own, orPorts: [orPort] }, route);
  }

  #isOverlooked(): boolean {
    const { clock, directory, keys, options } = this.#deps;
    const { consensus, relays } = directory;
    if (options.current.BridgeRelay || !consensus || consensus.validUntilMs < clock.wallMs()) return false;
    return relays.byRsaId(keys.identity.rsaId)?.hasFlag('StaleDesc') ?? true;
  }

  #bandwidth(): Claims['bandwidth'] {
    const { options, hibernation, statistics } = this.#deps;
    const observed = hibernation.current === 'awake' ? statistics.history.observed : 0;
    return { ...advertisedRates(options.current), observed };
  }

  #claims(): Claims | undefined {
    const { address, clock, exitPolicy, hibernation, keys, options, statistics, transportLines } = this.#deps;
    const ipv4 = address.orPort(4);
    if (!ipv4 || !statistics.isReady) return undefined;
    const own = { rsaId: keys.identity.rsaId, wallMs: clock.wallMs() };
    return {
      fields: {
        ...configuredFields(options.current, own),
        orPorts: this.reachability.orPorts,
        exitPolicy: exitPolicy.current.rules,
        isHibernating: hibernation.current !== 'awake',
      },
      bandwidth: this.#bandwidth(),
      transportLines: transportLines(ipv4.host),
      overloadLines: statistics.overload.descriptorLines(),
      statisticsLines: () => statistics.extraInfoLines(),
    };
  }
}

function serve(text: string | undefined): DirReply {
  return text === undefined ? { status: 404 } : { status: 200, body: text };
}
