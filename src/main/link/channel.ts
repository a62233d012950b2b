import { NO_BYTES } from '../../shared/bytes/encoding.ts';
import { read16, read32 } from '../../shared/bytes/unchecked.ts';
import { CELL_BODY_BYTES, CellCommand, nameOf } from '../../shared/cells/constants.ts';
import { type Netinfo, parsePaddingNegotiate } from '../../shared/cells/link-cells.ts';
import type { LinkIdentity } from '../../shared/crypto/link-certs.ts';
import { PeerError } from '../../shared/errors.ts';
import { type CellReceiver, Framer } from '../../shared/link/framer.ts';
import { type HandshakeResult, type HandshakeRole, LinkHandshake } from '../../shared/link/handshake.ts';
import { wireBytes } from '../../shared/link/tls-settings.ts';
import type { Endpoint } from '../../shared/policy/address.ts';
import { IntMap } from '../../shared/util/int-map.ts';
import type { Meter } from '../runtime/bandwidth.ts';
import type { Log } from '../runtime/log.ts';
import type { Holder } from '../runtime/memory.ts';
import type { CellTurns } from './cell-turns.ts';
import { CircuitIds } from './circuit-ids.ts';
import type { Lane, LaneOwner } from './lane.ts';
import { LaneTable, type LaneTableDeps } from './lane-table.ts';
import type { LinkShare } from './link-share.ts';
import type { Outbox, Wire } from './outbox.ts';
import { LinkPadding } from './padding.ts';
import type { ChannelEvents, Transport } from './transport.ts';

export type ChannelState = 'connecting' | 'securing' | 'handshaking' | 'open' | 'closed';

export const Usage = { NONE: 0, FULL_CIRCUITS: 1, USER_TRAFFIC: 2 } as const;

/**
 * So few waiting DESTROYs are no reason to close a link. Strangers can open any number of links, so what theirs may
 * keep must be small beside what the links and their circuits are charged.
 */
const FEW_DESTROYS = { assured: 1024, others: 8 };

const LONG_READ_BYTES = 4096;
/** 10 µs for a cell: several times what relaying one takes. */
const CHEAP_MS_PER_BYTE = 0.01 / 514;
/** Any read can take this long, if its link's state has left the caches. */
const COLD_READ_MS = 0.05;
/** What a request goes on to cost once its cell has been handled, where we cannot time it. */
const LATER_WORK_MS = 0.15;

/** What every channel of a node shares. */
export interface ChannelHome extends LaneTableDeps {
  readonly log: Log;
  readonly turns: CellTurns;
  readonly counts: { paddingReceived: number; destroysReceived: number };
  ownAddresses(): readonly string[];
  shareFor(channel: Channel): LinkShare;
  schedule(wire: Wire): Outbox;
  /** `body` is valid only during the call. */
  createCell(channel: Channel, circuitId: number, command: number, body: Buffer): void;
  stateChanged(channel: Channel): void;
  laneOpened(channel: Channel, lane: Lane, isOurs: boolean): void;
}

/** One link to a relay or from a client, from its handshake to its end. */
export class Channel implements ChannelEvents, CellReceiver, Holder {
  state: ChannelState;
  /** Why it closed, and in which state; undefined if we chose to close it. */
  failure: { readonly error: Error; readonly during: ChannelState } | undefined;
  readonly remote: Endpoint;
  readonly role: HandshakeRole;
  readonly meter: Meter;
  readonly createdMs: number;
  readonly share: LinkShare;
  readonly lanes = new IntMap<Lane>();
  readonly padding = new LinkPadding();
  version = 0;
  /** Undefined for a client, and until the channel is open. */
  peer: LinkIdentity | undefined;
  netinfo: Netinfo | undefined;
  /** Too old, or second best: it keeps its circuits, and gets no new ones. */
  isRetired = false;
  /** Its last long read took little time for its length, as relayed data does and requests do not. */
  isCheap = false;
  usage: number = Usage.NONE;
  lastReadMs: number;
  bytesRead = 0;
  idleTimeoutMs = Number.POSITIVE_INFINITY;
  /** The `lastWriteMs` of the latest long silence that its circuits have been told of. */
  idleNotedMs = 0;
  idBytes = 2;
  readonly #home: ChannelHome;
  readonly #transport: Transport;
  readonly #framer: Framer;
  #handshake: LinkHandshake | undefined;
  #table: LaneTable | undefined;
  /** The connection's end, while cells that came before it wait for their turn. */
  #ending: Error | undefined;
  #laterRequests = 0;

  constructor(home: ChannelHome, transport: Transport, remote: Endpoint, role: HandshakeRole, meter: Meter) {
    this.#home = home;
    this.#transport = transport;
    this.remote = remote;
    this.role = role;
    this.meter = meter;
    this.state = this.isInitiator ? 'connecting' : 'securing';
    this.createdMs = home.clock.monotonicMs();
    this.lastReadMs = this.createdMs;
    this.share = home.shareFor(this);
    this.#framer = new Framer(this, this.share);
    transport.start(this);
  }

  get isInitiator(): boolean {
    return this.role.is === 'initiator';
  }

  get isOpening(): boolean {
    return this.state !== 'open';
  }

  get isClient(): boolean {
    return this.peer === undefined;
  }

  /** The peer says that the address at which we see it is its own. Such a link is safe to reuse for any extend. */
  get isCanonical(): boolean {
    return this.peer !== undefined && this.netinfo?.myAddresses.includes(this.remote.host) === true;
  }

  get outbox(): Outbox {
    return this.#openTable().outbox;
  }

  get bytesWritten(): number {
    return this.#table?.outbox.bytesWritten ?? 0;
  }

  get lastHadCircuitsMs(): number {
    return this.#table?.emptiedMs ?? this.createdMs;
  }

  /** A lane with an id of our choosing; undefined if the channel has closed or has no id to spare. */
  openLane(owner: LaneOwner): Lane | undefined {
    const lane = this.state === 'open' ? this.#openTable().open(owner) : undefined;
    if (lane) this.#home.laneOpened(this, lane, true);
    return lane;
  }

  acceptLane(id: number, owner: LaneOwner): Lane {
    const lane = this.#openTable().accept(id, owner);
    this.#home.laneOpened(this, lane, false);
    return lane;
  }

  noteUsage(usage: number): void {
    if (usage > this.usage) this.usage = usage;
  }

  /** The cell that is being handled has started work that will run after it. */
  noteRequest(): void {
    this.#laterRequests++;
  }

  sendPadding(): void {
    this.padding.cellsWritten++;
    this.outbox.sendControl(CellCommand.PADDING, NO_BYTES);
  }

  oldestDataMs(): number {
    if (this.state !== 'open') return Number.POSITIVE_INFINITY;
    const { assured, others } = FEW_DESTROYS;
    const { isAssured } = this.share;
    return this.outbox.oldestDataMs(isAssured ? assured : Math.min(assured, others + this.lanes.size), isAssured);
  }

  shed(): void {
    this.close();
  }

  close(error?: Error): void {
    if (this.state === 'closed') return;
    this.failure = error && { error, during: this.state };
    this.state = 'closed';
    this.#transport.destroy();
    this.#table?.outbox.close();
    this.#handshake = undefined;
    this.#framer.clear();
    this.#home.turns.forget(this);
    this.meter.read.cancelWait();
    this.share.close();
    this.#table?.loseAll();
    this.#home.stateChanged(this);
  }

  ownAddresses(): readonly string[] {
    return this.#home.ownAddresses();
  }

  connected(): void {
    this.#enter('securing');
  }

  secured(): void {
    if (!this.#transport.shakesHands) this.#beginHandshake();
    this.#enter('handshaking');
  }

  opened({ version, peer, netinfo }: HandshakeResult): void {
    this.#handshake = undefined;
    this.version = version;
    this.idBytes = version >= 4 ? 4 : 2;
    this.peer = peer;
    this.netinfo = netinfo;
    this.padding.isEnabled = version >= 5;
    const ids = new CircuitIds(version, this.isInitiator, this.role.own?.identity, peer);
    const cellBytes = this.idBytes + 1 + CELL_BODY_BYTES;
    const outbox = this.#home.schedule({
      transport: this.#transport,
      cellBytes,
      allowance: this.meter.write,
      lanes: this.lanes,
    });
    this.#table = new LaneTable(this.#home, this.lanes, ids, outbox);
    this.#enter('open');
  }

  received(length: number, bytes: Buffer, at = 0, wireLength = wireBytes(length)): void {
    if (this.state === 'closed') return;
    this.lastReadMs = this.#home.clock.monotonicMs();
    this.bytesRead += length;
    this.meter.read.spend(this.lastReadMs, wireLength);
    if (!this.#transport.readsInTurns) this.#pauseIfOutOfTokens();
    const { turns } = this.#home;
    if (turns.isShort && this.state === 'open' && length > 0 && turns.keeps(this, bytes, at, length)) return;
    this.#handle(bytes, at, length);
  }

  /** For bytes that had to wait for their turn. */
  handle(bytes: Buffer, at: number, length: number): void {
    this.lastReadMs = this.#home.clock.monotonicMs();
    this.#handle(bytes, at, length);
  }

  stopReading(): void {
    this.#transport.pause();
  }

  readAgain(): void {
    if (this.#ending) {
      this.close(this.#ending);
      return;
    }
    this.#transport.resume();
    if (!this.#transport.readsInTurns) this.#pauseIfOutOfTokens();
  }

  grew(bytes: number): void {
    this.share.charge(bytes);
  }

  failed(error: Error): void {
    if (this.#home.turns.has(this)) this.#ending ??= error;
    else this.close(error);
  }

  faulted(error: unknown): void {
    if (error instanceof PeerError) this.#home.log.peerFault('Closing a link: ', error.message);
    else this.#home.log.bug('reading from a link', error);
    this.close(error instanceof Error ? error : undefined);
  }

  cell(bytes: Buffer, at: number, length: number): boolean {
    const command = bytes[at + this.idBytes] as number;
    if (this.#handshake) {
      this.#continueHandshake(this.#handshake, bytes.subarray(at, at + length));
    } else {
      const id = this.idBytes === 4 ? read32(bytes, at) : read16(bytes, at);
      const bodyAt = at + this.idBytes + 1;
      if (command === CellCommand.RELAY || command === CellCommand.RELAY_EARLY)
        this.#openTable().relayCell(id, command, bytes, bodyAt, this.lastReadMs);
      // Nothing is made for these, since a peer can pack nine thousand into one read.
      else if (command === CellCommand.VPADDING || command >= CellCommand.AUTHORIZE || command === CellCommand.VERSIONS)
        return true;
      else this.#otherCell(id, command, bytes.subarray(bodyAt, at + length));
    }
    return this.state !== 'closed';
  }

  #handle(bytes: Buffer, at: number, length: number): void {
    const { clock, memory, turns } = this.#home;
    try {
      const wasOpen = this.state === 'open';
      this.#framer.feed(bytes, at + length, at);
      const tookMs = clock.monotonicMs() - this.lastReadMs + this.#laterRequests * LATER_WORK_MS;
      this.#laterRequests = 0;
      const isCheap = tookMs < length * CHEAP_MS_PER_BYTE;
      if (length >= LONG_READ_BYTES) this.isCheap = isCheap;
      if (!isCheap && tookMs > COLD_READ_MS && wasOpen) turns.spend(this, tookMs);
      memory.enforce();
    } catch (error) {
      this.faulted(error);
    }
  }

  #openTable(): LaneTable {
    if (!this.#table) throw new Error('the channel never opened');
    return this.#table;
  }

  #pauseIfOutOfTokens(): void {
    if (this.meter.read.turn(this.#home.clock.monotonicMs()) > 0) return;
    this.#transport.pause();
    this.meter.read.wait(() => this.#home.turns.has(this) || this.#transport.resume());
  }

  #otherCell(id: number, command: number, body: Buffer): void {
    const table = this.#openTable();
    switch (command) {
      case CellCommand.CREATE:
      case CellCommand.CREATE_FAST:
      case CellCommand.CREATE2:
        if (table.admitsCreate(id)) this.#home.createCell(this, id, command, body);
        break;
      case CellCommand.CREATED:
      case CellCommand.CREATED_FAST:
      case CellCommand.CREATED2:
        table.createdCell(id, command, body);
        break;
      case CellCommand.DESTROY:
        this.#home.counts.destroysReceived++;
        table.destroyCell(id, body.readUInt8(0));
        break;
      case CellCommand.PADDING:
        this.#home.counts.paddingReceived++;
        this.padding.cellsRead++;
        break;
      case CellCommand.PADDING_NEGOTIATE: {
        const negotiation = this.version >= 5 && this.isClient ? parsePaddingNegotiate(body) : undefined;
        if (negotiation) this.padding.negotiate(negotiation);
        break;
      }
      case CellCommand.CERTS:
      case CellCommand.AUTH_CHALLENGE:
      case CellCommand.AUTHENTICATE:
        throw new PeerError(`${nameOf(CellCommand, command)} on an open link`);
    }
  }

  #beginHandshake(): void {
    const { role, remote } = this;
    const tls = this.#transport;
    this.#handshake = new LinkHandshake({ role, tls, peerAddress: remote.host, ownAddresses: this.ownAddresses() });
    this.#flushHandshake(this.#handshake);
  }

  #continueHandshake(handshake: LinkHandshake, cell: Buffer): void {
    handshake.receive(cell, this.#home.clock.wallMs());
    this.idBytes = handshake.idBytes;
    this.#flushHandshake(handshake);
    if (handshake.result) this.opened(handshake.result);
  }

  #flushHandshake(handshake: LinkHandshake): void {
    const bytes = handshake.takeOutgoing();
    if (bytes.length === 0) return;
    this.meter.write.spend(this.#home.clock.monotonicMs(), wireBytes(bytes.length));
    this.#transport.write(bytes, () => {});
  }

  #enter(state: ChannelState): void {
    this.state = state;
    this.#home.stateChanged(this);
  }
}
