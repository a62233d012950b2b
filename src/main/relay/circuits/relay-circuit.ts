import { CellCommand, DestroyReason } from '../../../shared/cells/constants.ts';
import { maxBodyBytes } from '../../../shared/cells/relay-format.ts';
import { PeerError } from '../../../shared/errors.ts';
import type { CircuitContext } from '../../circuit/context.ts';
import { Hop, type HopWire } from '../../circuit/hop.ts';
import type { KeyedHop } from '../../circuit/hop-keys.ts';
import type { Stream } from '../../circuit/stream.ts';
import { type Channel, Usage } from '../../link/channel.ts';
import type { Lane, LaneOwner } from '../../link/lane.ts';
import type { Claimant } from '../../runtime/claim.ts';
import type { Holder } from '../../runtime/memory.ts';
import { Share } from '../../runtime/share.ts';

/** What a circuit costs while it holds no data: its objects, two lanes and its keys. */
export const CIRCUIT_BYTES = 2560;
const MAX_RELAY_EARLY = 8;
/** When memory is short, circuits are judged beside those that have been used about as much: by these counts of cells. */
const STAGE_CELLS = [1, 4, 16, 64];

/** What a circuit uses of the relay that holds it. */
export interface CircuitHome {
  readonly context: CircuitContext;
  readonly counts: { joinedCells: number; protocolViolations: number };
  message(circuit: RelayCircuit, command: number, body: Buffer): void;
  stream(circuit: RelayCircuit, stream: Stream, request: Buffer): void;
  created(circuit: RelayCircuit, command: number, body: Buffer): void;
  overflowed(circuit: RelayCircuit, isOutbound: boolean): void;
  forget(circuit: RelayCircuit): void;
}

/** The way on from a relay: asked for, then `lane` once the link is there, then `isOpen` once the next hop has answered. */
export interface NextHop {
  /** The command that the answer must have. */
  readonly answer: number;
  lane: Lane | undefined;
  isOpen: boolean;
  stopWaiting: (() => void) | undefined;
}

/** A circuit through or to this relay. This is the path of a relayed cell. */
export class RelayCircuit implements LaneOwner, HopWire, Holder, Claimant {
  readonly previous: Channel;
  readonly share: Share;
  lastActiveMs: number;
  /** Undefined until the handshake is answered. */
  hop: Hop | undefined;
  next: NextHop | undefined;
  /** Set by a conflux set or an onion-service role. Such a circuit takes no other part. */
  role: 'conflux' | 'introduction' | 'rendezvous' | undefined;
  /** Whether the message being handled came in RELAY_EARLY. */
  cameEarly = false;
  isClosed = false;
  readonly #home: CircuitHome;
  readonly #back: Lane;
  #joined: RelayCircuit | undefined;
  #binding = '';
  #earlyCellsLeft = MAX_RELAY_EARLY;
  #cellsCounted = 0;
  #stage = 0;
  #chargedBytes = 0;
  #isOverflowing = false;
  #closeHooks: (() => void)[] | undefined;
  #cancelHandshake: (() => void) | undefined;

  constructor(home: CircuitHome, previous: Channel, id: number) {
    this.#home = home;
    this.previous = previous;
    this.#back = previous.acceptLane(id, this);
    this.lastActiveMs = Math.floor(home.context.clock.monotonicMs());
    this.share = new Share(previous.share.held, this);
    this.charge(CIRCUIT_BYTES);
    previous.share.review();
  }

  get isBlocked(): boolean {
    return this.#back.isBlocked;
  }

  /** It ends here, has no role and has had no stream. */
  get isFresh(): boolean {
    return !this.next && !this.role && !this.hop?.hasHadStreams;
  }

  /** KH of its handshake. */
  get binding(): Buffer {
    return Buffer.from(this.#binding, 'latin1');
  }

  /** For what is kept on its behalf. Whatever has not been released is released when it closes. */
  charge(bytes: number): void {
    if (this.isClosed) return;
    this.#chargedBytes += bytes;
    this.share.charge(this.#home.context.memory.accounts.circuits, bytes);
  }

  release(bytes: number): void {
    this.charge(-bytes);
  }

  awaitHandshake(cancel: () => void): void {
    this.#cancelHandshake = cancel;
  }

  open(keys: KeyedHop, command: number, answer: Buffer): void {
    const { context } = this.#home;
    this.#cancelHandshake = undefined;
    this.#binding = keys.binding;
    this.hop = new Hop(context, this, keys, (stream, request) => this.#home.stream(this, stream, request));
    this.#back.sendBody(command, answer, context.clock.monotonicMs());
  }

  fits(command: number, body: Buffer): boolean {
    return this.hop !== undefined && body.length <= maxBodyBytes(this.hop.format, command);
  }

  /** Sends a message to the client. On a closed circuit it does nothing. */
  send(command: number, body: Buffer): void {
    this.hop?.send(command, 0, body);
  }

  /** From now on, cells that are not for us cross to the other circuit, and each closes with the other. */
  joinTo(other: RelayCircuit): void {
    this.#joined = other;
    other.#joined = this;
  }

  onClosed(hook: () => void): void {
    this.#closeHooks = [...(this.#closeHooks ?? []), hook];
  }

  /** Gives up the way on, so that the circuit ends here again. */
  truncate(reason: number): void {
    this.next?.stopWaiting?.();
    this.next?.lane?.close(reason);
    this.next = undefined;
  }

  close(reason: number): void {
    if (this.isClosed) return;
    this.release(this.#chargedBytes);
    this.isClosed = true;
    this.#cancelHandshake?.();
    this.#back.close(reason);
    this.truncate(reason);
    this.#home.forget(this);
    this.previous.share.review();
    this.hop?.close(reason);
    this.hop?.cipher.destroy();
    this.#joined?.close(reason);
    for (const hook of this.#closeHooks ?? []) hook();
  }

  oldestDataMs(): number {
    const nowMs = this.#home.context.clock.monotonicMs();
    return Math.min(this.#back.oldestMs(nowMs), this.next?.lane?.oldestMs(nowMs) ?? Number.POSITIVE_INFINITY);
  }

  shed(): void {
    this.close(DestroyReason.RESOURCELIMIT);
  }

  relayCell(lane: Lane, command: number, slot: number, nowMs: number): void {
    const { hop, next } = this;
    const isEarly = command === CellCommand.RELAY_EARLY;
    if (hop === undefined) throw new PeerError('a relay cell before the handshake was answered');
    // V8 stores a whole number without a box, and so without a write barrier for each cell.
    this.lastActiveMs = Math.floor(nowMs);
    if (this.#stage < STAGE_CELLS.length) this.#countCell();
    if (lane !== this.#back) {
      if (isEarly || !next?.isOpen)
        throw new PeerError('RELAY_EARLY toward the client, or a relay cell before CREATED');
      this.#passBack(hop, slot, nowMs);
      return;
    }
    if (isEarly && --this.#earlyCellsLeft < 0) throw new PeerError('too many RELAY_EARLY cells');
    if (hop.cipher.open(slot, command)) {
      this.cameEarly = isEarly;
      hop.receive(slot, nowMs);
    } else if (next?.lane !== undefined) {
      if (!isEarly) this.previous.noteUsage(Usage.USER_TRAFFIC);
      if (next.lane.length < this.#home.context.tuning.outboundQueueLimit) next.lane.send(command, slot, nowMs);
      else this.#overflow(true);
    } else if (this.#joined?.hop !== undefined) {
      this.#home.counts.joinedCells++;
      this.#joined.#passBack(this.#joined.hop, slot, nowMs);
    } else {
      throw new PeerError('a cell that is for no hop');
    }
  }

  transmit(hop: Hop, slot: number, _command: number, nowMs: number): void {
    const { context } = this.#home;
    this.lastActiveMs = Math.floor(nowMs);
    hop.cipher.seal(slot, CellCommand.RELAY);
    this.#back.send(CellCommand.RELAY, slot, nowMs);
    if (this.#back.length < context.tuning.queueLimit || this.#isOverflowing) return;
    this.#isOverflowing = true;
    context.defer(() => this.#overflow(false));
  }

  message(_hop: Hop, command: number, body: Buffer): void {
    this.#home.message(this, command, body);
  }

  createdCell(lane: Lane, command: number, body: Buffer): void {
    if (lane === this.#back) throw new PeerError('CREATED from the previous hop');
    this.#home.created(this, command, body);
  }

  /** A peer's reason is not passed on: it would be a side channel between the two ends. */
  laneLost(_lane: Lane, reason: number, byPeer: boolean): void {
    this.close(byPeer ? DestroyReason.DESTROYED : reason);
  }

  laneUnblocked(lane: Lane): void {
    if (lane === this.#back) this.hop?.resume();
  }

  linkIdle(): void {
    if (!this.next && !this.role && !this.hop?.hasStreams) this.close(DestroyReason.FINISHED);
  }

  fail(error: unknown): void {
    const { context, counts } = this.#home;
    if (error instanceof PeerError) {
      counts.protocolViolations++;
      context.log.peerFault('Closing a circuit: ', error.message);
    } else {
      context.log.bug('handling a cell', error);
    }
    this.close(error instanceof PeerError ? DestroyReason.TORPROTOCOL : DestroyReason.INTERNAL);
  }

  #countCell(): void {
    if (++this.#cellsCounted !== STAGE_CELLS[this.#stage]) return;
    this.share.enterStage(++this.#stage);
    if (this.#stage > 1) this.previous.share.noteUse();
  }

  #passBack(hop: Hop, slot: number, nowMs: number): void {
    if (this.#back.length >= this.#home.context.tuning.queueLimit) {
      this.#overflow(false);
      return;
    }
    hop.cipher.wrap(slot, CellCommand.RELAY);
    this.#back.send(CellCommand.RELAY, slot, nowMs);
  }

  #overflow(isOutbound: boolean): void {
    if (this.isClosed) return;
    this.#home.overflowed(this, isOutbound);
    this.close(DestroyReason.RESOURCELIMIT);
  }
}
