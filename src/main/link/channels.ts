import type { Socket } from 'node:net';
import { ownedCopy } from '../../shared/bytes/encoding.ts';
import { DestroyReason } from '../../shared/cells/constants.ts';
import type { LinkCredentials } from '../../shared/crypto/link-certs.ts';
import { codeOf } from '../../shared/errors.ts';
import type { HandshakeRole } from '../../shared/link/handshake.ts';
import type { Options } from '../../shared/options/options.ts';
import { type Endpoint, formatEndpoint } from '../../shared/policy/address.ts';
import type { CellPool } from '../../shared/pool/cell-pool.ts';
import type { RelayTarget } from '../../shared/relay-target.ts';
import { pick, type Random } from '../../shared/util/random.ts';
import { type Live, Signal } from '../../shared/util/signal.ts';
import { MINUTE_MS, SECOND_MS } from '../../shared/util/time.ts';
import type { Bandwidth } from '../runtime/bandwidth.ts';
import type { Clock, Timer } from '../runtime/clock.ts';
import { type Log, Sensitive } from '../runtime/log.ts';
import type { Memory } from '../runtime/memory.ts';
import type { NetworkParams } from '../runtime/params.ts';
import type { PeerShare } from '../runtime/peer-shares.ts';
import { isSocketShortage } from '../runtime/socket-shortage.ts';
import { Teardown } from '../runtime/teardown.ts';
import { CellTurns } from './cell-turns.ts';
import { Channel, type ChannelHome } from './channel.ts';
import { bestChannel, dialKey, retireDuplicates } from './channel-choice.ts';
import { FailedConnects } from './failed-connects.ts';
import type { Lane } from './lane.ts';
import { LinkShare, LinkShares } from './link-share.ts';
import type { Outbox, Wire } from './outbox.ts';
import type { Transport, Transports } from './transport.ts';
import { UPKEEP_INTERVAL_MS, Upkeep, type UpkeepSettings } from './upkeep.ts';

/** A relay can come to be listed after its link has opened. */
const TICKS_PER_LISTING_CHECK = 60;
const LOST_CIRCUITS_PER_TURN = 512;

interface ChannelsDeps {
  readonly pool: CellPool;
  readonly clock: Clock;
  readonly log: Log;
  readonly memory: Memory;
  readonly params: NetworkParams;
  readonly random: Random;
  readonly bandwidth: Bandwidth;
  readonly options: Live<UpkeepSettings & Pick<Options, 'DisableNetwork' | 'TestingTorNetwork'>>;
  readonly transports: Transports;
  readonly scheduler: { attach(wire: Wire): Outbox };
  isDormant(): boolean;
}

/** What a relay adds to the channels of a node. */
interface RelayRole {
  credentials(): LinkCredentials;
  /** A bridge dials as a client would, so that relays cannot list it. */
  readonly isBridge: boolean;
  /** The addresses in our descriptor. */
  addresses(): readonly string[];
  isKnownRelay(rsaId: Buffer): boolean;
  readonly createCell: ChannelHome['createCell'];
}

type ChannelCallback = (result: Channel | Error) => void;

/** All of a node's channels: it dials and accepts them, finds the best one to a relay, and tends them. */
export class Channels {
  /** Emitted on each change of a channel's state, the first included. */
  readonly changed = new Signal<Channel>();
  /** `isOurs` if we chose its id. */
  readonly laneOpened = new Signal<{ channel: Channel; lane: Lane; isOurs: boolean }>();
  readonly counts = { paddingReceived: 0, destroysReceived: 0, refusedForMemory: 0 };
  readonly upkeep: Upkeep;
  /** Set by a relay's statistics. */
  queueTimes: ChannelHome['queueTimes'] | undefined;
  readonly #deps: ChannelsDeps;
  readonly #home: ChannelHome;
  /** Each channel, with what to call when it closes. */
  readonly #all = new Map<Channel, (() => void) | undefined>();
  /** By `dialKey`. */
  readonly #dialling = new Map<string, Channel>();
  /** Those that are open, and were not retired when last looked at. */
  readonly #byIdentity = new Map<string, Set<Channel>>();
  readonly #waiting = new Map<Channel, Set<ChannelCallback>>();
  readonly #failed = new FailedConnects();
  readonly #timer: Timer;
  #relay: RelayRole | undefined;
  #ticks = 0;
  #isClosed = false;

  constructor(deps: ChannelsDeps) {
    const { pool, clock, log, memory, params, options } = deps;
    this.#deps = deps;
    this.upkeep = new Upkeep(deps);
    const waterMarks = { high: 0, low: 0 };
    const readMarks = (): void => {
      waterMarks.high = params.get('cellq_high', 256, 1, 1000);
      waterMarks.low = Math.min(params.get('cellq_low', 10, 1, 1000), waterMarks.high - 1);
    };
    readMarks();
    params.changed.on(readMarks);
    const shares = new LinkShares(clock, memory, deps.transports.linkBytes);
    this.#home = {
      pool,
      clock,
      log,
      memory,
      waterMarks,
      turns: new CellTurns(clock),
      lostCircuits: new Teardown(clock, LOST_CIRCUITS_PER_TURN),
      queueTimes: (owner) => this.queueTimes?.(owner),
      counts: this.counts,
      ownAddresses: () => this.#relay?.addresses() ?? [],
      shareFor: (channel) =>
        new LinkShare(shares, channel, memory.capacity.peers.at(channel.remote.host), channel.isInitiator),
      schedule: (wire) => deps.scheduler.attach(wire),
      createCell: (channel, id, command, body) => {
        if (this.#relay) this.#relay.createCell(channel, id, command, body);
        else channel.outbox.sendDestroy(id, DestroyReason.TORPROTOCOL);
      },
      stateChanged: (channel) => this.#stateChanged(channel),
      laneOpened: (channel, lane, isOurs) =>
        this.laneOpened.hasListeners && this.laneOpened.emit({ channel, lane, isOurs }),
    };
    memory.addHolders(() => this.all);
    options.changed.on(() => options.current.DisableNetwork && this.closeAll());
    this.#timer = clock.every(UPKEEP_INTERVAL_MS, () => this.#tend());
  }

  get all(): Iterable<Channel> {
    return this.#all.keys();
  }

  get size(): number {
    return this.#all.size;
  }

  get linkBytes(): number {
    return this.#deps.transports.linkBytes;
  }

  serveAs(role: RelayRole | undefined): void {
    this.#relay = role;
  }

  /** Takes a connection to our ORPort, on which nothing has been read. `onClosed` is called even if it is refused. */
  accept(socket: Socket, remote: Endpoint, onClosed?: () => void): Channel | undefined {
    const own = this.#relay?.credentials();
    if (!own || !this.#mayConnect()) {
      socket.destroy();
      onClosed?.();
      return undefined;
    }
    const channel = this.#add(this.#deps.transports.accept(socket, own), remote, { is: 'responder', own }, onClosed);
    this.changed.emit(channel);
    this.#deps.memory.capacity.enforce();
    if (channel.state === 'closed') this.counts.refusedForMemory++;
    return channel;
  }

  /**
   * Finds or dials a channel to `target`. `done` may be called at once. Returns the function that stops waiting. A
   * dial counts against the peer who is its `cause`; without one it is our own.
   */
  request(target: RelayTarget, done: ChannelCallback, cause?: PeerShare): () => void {
    const known = this.#byIdentity.get(keyOf(target.rsaId)) ?? [];
    const channel =
      bestChannel(known, target, this.#home.ownAddresses()) ?? this.#pendingTo(target) ?? this.#dial(target, cause);
    if (!(channel instanceof Error)) channel.share.wantedBy(cause, channel.state === 'open');
    if (channel instanceof Error || channel.state === 'open') {
      done(channel);
      return () => {};
    }
    const waiting = this.#waiting.get(channel) ?? new Set();
    this.#waiting.set(channel, waiting.add(done));
    return () => waiting.delete(done);
  }

  /** Our own way out has changed, so a relay that failed a moment ago may be dialled again. */
  forgetFailures(): void {
    this.#failed.clear();
  }

  closeAll(): void {
    for (const channel of this.all) channel.close();
  }

  close(): void {
    this.#isClosed = true;
    this.#timer.cancel();
    this.closeAll();
    this.#home.lostCircuits.finish();
  }

  #mayConnect(): boolean {
    return !this.#isClosed && !this.#deps.isDormant() && !this.#deps.options.current.DisableNetwork;
  }

  #pendingTo(target: RelayTarget): Channel | undefined {
    return target.orPorts.map((port) => this.#dialling.get(dialKey(port, target))).find(Boolean);
  }

  #dial(target: RelayTarget, cause: PeerShare | undefined): Channel | Error {
    const { clock, random, transports } = this.#deps;
    if (!this.#mayConnect()) return new Error('the network is disabled');
    const to = pick(
      random,
      target.orPorts.filter((port) => !this.#failed.has(port, target, clock.monotonicMs())),
    );
    if (!to) return new Error('a connection to that relay failed a moment ago');
    const own = this.#relay?.isBridge ? undefined : this.#relay?.credentials();
    const expected = { rsaId: ownedCopy(target.rsaId), ed25519Id: target.ed25519Id && ownedCopy(target.ed25519Id) };
    const channel = this.#add(transports.dial(to), to, { is: 'initiator', own, expected }, undefined);
    if (cause) channel.share.passTo(cause, false);
    this.#dialling.set(dialKey(to, expected), channel);
    this.changed.emit(channel);
    return channel;
  }

  #add(transport: Transport, remote: Endpoint, role: HandshakeRole, onClosed: (() => void) | undefined): Channel {
    const meter = this.#deps.bandwidth.meter(remote.host, this.#relay !== undefined);
    const channel = new Channel(this.#home, transport, remote, role, meter);
    this.#all.set(channel, onClosed);
    return channel;
  }

  #tend(): void {
    const nowMs = this.#deps.clock.monotonicMs();
    const checksListing = ++this.#ticks % TICKS_PER_LISTING_CHECK === 0;
    for (const channel of this.all) {
      this.upkeep.tend(channel, nowMs);
      if (checksListing) this.#assureIfListed(channel);
      channel.share.review();
    }
  }

  /** A listed relay has a share of its own, in which the links that it needs are not counted. */
  #assureIfListed({ peer, share, isRetired, isInitiator }: Channel): void {
    if (!peer || !this.#relay?.isKnownRelay(peer.rsaId)) return;
    // Anyone can have us dial a relay many times over, through a proxy. The needless links stay on their account.
    if (isInitiator && isRetired && !share.isAssured) return;
    const payer = this.#deps.memory.capacity.peers.relay(peer.rsaId);
    if (payer !== share.payer || share.isAssured === isRetired) share.passTo(payer, !isRetired);
  }

  #stateChanged(channel: Channel): void {
    const { state, role, remote } = channel;
    if ((state === 'open' || state === 'closed') && role.is === 'initiator') {
      const key = dialKey(remote, role.expected);
      if (this.#dialling.get(key) === channel) this.#dialling.delete(key);
    }
    if (channel.state === 'open') this.#opened(channel);
    if (channel.state === 'closed') this.#closed(channel);
    this.changed.emit(channel);
    if (channel.state !== 'open' && channel.state !== 'closed') return;
    const waiting = this.#waiting.get(channel) ?? [];
    this.#waiting.delete(channel);
    const failure = channel.state === 'closed' && (channel.failure?.error ?? new Error('the link was closed'));
    for (const done of waiting) done(failure || channel);
    channel.share.settled();
  }

  #opened(channel: Channel): void {
    const { peer, meter } = channel;
    this.upkeep.begin(channel);
    if (peer) {
      const known = this.#byIdentity.get(keyOf(peer.rsaId)) ?? new Set();
      this.#byIdentity.set(keyOf(peer.rsaId), known.add(channel));
      const rivals = [...known];
      retireDuplicates(known, this.#home.ownAddresses());
      for (const rival of rivals) this.#assureIfListed(rival);
    }
    if (this.#relay) this.#deps.bandwidth.limitConnection(meter, !peer || !this.#relay.isKnownRelay(peer.rsaId));
  }

  #closed(channel: Channel): void {
    const { role, remote, failure } = channel;
    this.#all.get(channel)?.();
    this.#all.delete(channel);
    const rsaId = channel.peer?.rsaId;
    const known = rsaId && this.#byIdentity.get(keyOf(rsaId));
    if (rsaId && known?.delete(channel) && known.size === 0) this.#byIdentity.delete(keyOf(rsaId));
    if (!failure) return;
    const { clock, log, options } = this.#deps;
    const cause = codeOf(failure.error) ?? failure.error.message;
    log.info('or', 'The link with ', new Sensitive(formatEndpoint(remote)), ` ended while ${failure.during}: ${cause}`);
    // Running short of sockets is our fault, not that relay's.
    if (role.is === 'responder' || failure.during === 'open' || isSocketShortage(failure.error)) return;
    const pauseMs = options.current.TestingTorNetwork ? SECOND_MS : MINUTE_MS;
    this.#failed.note(remote, role.expected, clock.monotonicMs() + pauseMs);
  }
}

function keyOf(rsaId: Buffer): string {
  return rsaId.toString('latin1');
}
