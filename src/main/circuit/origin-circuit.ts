import { randomInt } from 'node:crypto';
import { NO_BYTES } from '../../shared/bytes/encoding.ts';
import { CellCommand, DestroyReason, HandshakeType, nameOf, RelayCommand } from '../../shared/cells/constants.ts';
import { encodeCreate2, encodeExtend2, parseCreated2 } from '../../shared/cells/create-cells.ts';
import { encodeMachineRequest, PaddingMachine } from '../../shared/cells/padding-messages.ts';
import { PeerError } from '../../shared/errors.ts';
import { WrongIdentity } from '../../shared/link/handshake.ts';
import { isIpv6 } from '../../shared/policy/address.ts';
import type { RelayTarget } from '../../shared/relay-target.ts';
import { Signal } from '../../shared/util/signal.ts';
import { type Channel, Usage } from '../link/channel.ts';
import type { Channels } from '../link/channels.ts';
import type { Lane, LaneOwner } from '../link/lane.ts';
import type { Claimant } from '../runtime/claim.ts';
import type { Holder } from '../runtime/memory.ts';
import { Share } from '../runtime/share.ts';
import type { CircuitContext } from './context.ts';
import { Hop, type HopWire } from './hop.ts';
import { type KeyedHop, keyHop } from './hop-keys.ts';
import type { HopWishes, StartedHandshake } from './origin-handshake.ts';
import type { StreamGroup } from './stream-group.ts';

const CIRCUIT_BYTES = 8 * 1024;
/** The most that a padding machine sends: ten cells, and word of its start and its end. */
const CELLS_PER_MACHINE = 12;

/** How a circuit of ours ended. `extend` rejects with it too. */
export class CircuitClosed extends Error {
  /** A DESTROY reason. */
  readonly reason: number;
  readonly byPeer: boolean;

  constructor(reason: number, byPeer: boolean, cause?: Error) {
    super(`the circuit closed: ${cause?.message ?? nameOf(DestroyReason, reason)}`, { cause });
    this.reason = reason;
    this.byPeer = byPeer;
  }
}

export interface OriginHome {
  readonly context: CircuitContext;
  readonly channels: Pick<Channels, 'request'>;
  readonly padsCircuits: boolean;
  startHandshake(target: RelayTarget, wishes: HopWishes): StartedHandshake;
  forget(circuit: OriginCircuit): void;
}

interface Extension {
  readonly target: RelayTarget;
  readonly handshake: StartedHandshake;
  readonly resolve: () => void;
  readonly reject: (error: CircuitClosed) => void;
}

/** A circuit that starts here. It has no time-outs and chooses no path: those are its user's. */
export class OriginCircuit implements LaneOwner, HopWire, Holder, Claimant {
  readonly id: number;
  readonly hops: Hop[] = [];
  /** The relays that it has reached. An onion hop is in `hops` but not here. */
  readonly path: RelayTarget[] = [];
  readonly closed = new Signal<CircuitClosed>();
  /** It counts against nobody, unless its user moves it. */
  readonly share: Share;
  lastActiveMs: number;
  ending: CircuitClosed | undefined;
  channel: Channel | undefined;
  /** Relay cells, for the control port. */
  cellsRead = 0;
  cellsWritten = 0;
  /** Those read that were not a fault of the peer's, and the bytes of the messages. */
  validCellsRead = 0;
  bodyBytesRead = 0;
  bodyBytesWritten = 0;
  /** Given each message from the last hop that the circuit does not handle itself. False, or a throw, closes it. */
  onMessage: ((command: number, body: Buffer) => boolean) | undefined;
  readonly #home: OriginHome;
  #lane: Lane | undefined;
  #extension: Extension | undefined;
  #stopWaiting: (() => void) | undefined;
  #binding = '';
  /** Spent on the first messages whatever they are, so that a relay cannot count our hops. */
  #earlyCellsLeft = randomInt(7, 9);
  #machinesStarted = 0;
  #paddingReceived = 0;
  #isOverflowing = false;

  constructor(home: OriginHome, id: number) {
    this.#home = home;
    this.id = id;
    const { clock, memory } = home.context;
    this.lastActiveMs = clock.monotonicMs();
    this.share = new Share(memory.capacity.own, this);
    this.share.charge(memory.accounts.circuits, CIRCUIT_BYTES);
  }

  get isBlocked(): boolean {
    return this.#lane?.isBlocked ?? true;
  }

  get lastHop(): Hop {
    const hop = this.hops.at(-1);
    if (!hop) throw new Error('the circuit has no hop yet');
    return hop;
  }

  /** The last hop's streams. For another hop's, use `hops[n].streams`. */
  get streams(): StreamGroup {
    return this.lastHop.streams;
  }

  /** KH of the last relay's handshake. */
  get binding(): Buffer {
    return Buffer.from(this.#binding, 'latin1');
  }

  /** Adds one hop. A target without an ntor key can only be the first, and is reached with CREATE_FAST. */
  extend(target: RelayTarget, wishes: HopWishes = {}): Promise<void> {
    return new Promise((resolve, reject) => {
      if (this.ending) throw this.ending;
      if (this.#extension || (this.hops.length > 0 && (!target.ntorKey || this.#earlyCellsLeft === 0))) {
        throw new Error('the circuit cannot be extended now, or not to a relay without an ntor key');
      }
      const handshake = this.#home.startHandshake(target, wishes);
      this.#extension = { target, handshake, resolve, reject };
      const skin = { type: handshake.type, data: handshake.request };
      if (this.hops.length > 0) this.send(RelayCommand.EXTEND2, encodeExtend2({ target: asExtendedTo(target), skin }));
      else this.#stopWaiting = this.#home.channels.request(target, (channel) => this.#create(channel, handshake));
    });
  }

  /** The end-to-end hop of a rendezvous circuit. `keyStream` is 128 bytes, and is wiped. */
  addOnionHop(keyStream: Buffer, end: 'client' | 'service', sendmeIncrement: number | undefined): void {
    if (this.ending) return;
    const keys = { keyStream, cipher: 'tor1-onion' as const, sendmeIncrement };
    this.#addHop(keyHop(this.#home.context.pool.kernel, end === 'client' ? 'client' : 'relay', keys));
  }

  /** Sends to the last hop. On a closed circuit it does nothing. */
  send(command: number, body: Buffer): void {
    if (!this.ending) this.lastHop.send(command, 0, body);
  }

  /** Asks the second hop to disguise this as an ordinary circuit. Call it just after INTRODUCE1, or on RENDEZVOUS_ESTABLISHED. */
  padAs(purpose: keyof typeof PaddingMachine): void {
    const middle = this.hops[1];
    if (!middle || !this.#home.padsCircuits || !this.path[1]?.protocols?.supports('Padding', 2)) return;
    const request = { start: true, machine: PaddingMachine[purpose], counter: ++this.#machinesStarted };
    middle.send(RelayCommand.PADDING_NEGOTIATE, 0, encodeMachineRequest(request));
    if (purpose === 'RENDEZVOUS') middle.send(RelayCommand.DROP, 0, NO_BYTES);
  }

  close(reason: number = DestroyReason.FINISHED): void {
    this.#end(new CircuitClosed(reason, false));
  }

  oldestDataMs(): number {
    return this.#lane?.oldestMs(this.#home.context.clock.monotonicMs()) ?? Number.POSITIVE_INFINITY;
  }

  shed(): void {
    this.close(DestroyReason.RESOURCELIMIT);
  }

  transmit(hop: Hop, slot: number, command: number, nowMs: number): void {
    const index = this.hops.indexOf(hop);
    const isEarly = this.#earlyCellsLeft > 0 && (index > 0 || command === RelayCommand.EXTEND2);
    if (isEarly) this.#earlyCellsLeft--;
    const cellCommand = isEarly ? CellCommand.RELAY_EARLY : CellCommand.RELAY;
    this.bodyBytesWritten += hop.bodyLength(slot);
    hop.cipher.seal(slot, cellCommand);
    for (let nearer = index - 1; nearer >= 0; nearer--) this.hops[nearer]?.cipher.wrap(slot, cellCommand);
    this.#lane?.send(cellCommand, slot, nowMs);
    this.cellsWritten++;
    if (index > 0) this.channel?.noteUsage(command === RelayCommand.EXTEND2 ? Usage.FULL_CIRCUITS : Usage.USER_TRAFFIC);
    if ((this.#lane?.length ?? 0) < this.#home.context.tuning.outboundQueueLimit || this.#isOverflowing) return;
    this.#isOverflowing = true;
    this.#home.context.defer(() => this.shed());
  }

  message(hop: Hop, command: number, body: Buffer): void {
    const isLast = hop === this.lastHop;
    if (command === RelayCommand.EXTENDED2 && isLast) this.#extended(parseCreated2(body));
    else if (command === RelayCommand.TRUNCATED) this.#end(new CircuitClosed(body[0] ?? DestroyReason.NONE, true));
    else if (command === RelayCommand.DROP || command === RelayCommand.PADDING_NEGOTIATED) this.#checkPadding(hop);
    else if (!isLast || !this.onMessage?.(command, body))
      throw new PeerError(`unexpected ${nameOf(RelayCommand, command)}`);
  }

  relayCell(_lane: Lane, command: number, slot: number, nowMs: number): void {
    if (command === CellCommand.RELAY_EARLY) throw new PeerError('RELAY_EARLY toward the client');
    this.cellsRead++;
    this.lastActiveMs = nowMs;
    for (const hop of this.hops) {
      if (!hop.cipher.open(slot, command)) continue;
      this.#receive(hop, slot, nowMs);
      return;
    }
    throw new PeerError('a cell that no hop sent');
  }

  createdCell(_lane: Lane, command: number, body: Buffer): void {
    const isFast = this.#extension?.handshake.type === HandshakeType.FAST;
    if (this.hops.length > 0 || command !== (isFast ? CellCommand.CREATED_FAST : CellCommand.CREATED2)) {
      throw new PeerError(`unexpected ${nameOf(CellCommand, command)}`);
    }
    this.#extended(isFast ? body : parseCreated2(body));
  }

  laneLost(_lane: Lane, reason: number, byPeer: boolean): void {
    this.#end(new CircuitClosed(reason, byPeer));
  }

  laneUnblocked(): void {
    for (const hop of this.hops) hop.resume();
  }

  fail(error: unknown): void {
    const { log } = this.#home.context;
    if (error instanceof PeerError) log.peerFault('Closing a circuit of ours: ', error.message);
    else log.bug('handling a cell on a circuit of ours', error);
    const reason = error instanceof PeerError ? DestroyReason.TORPROTOCOL : DestroyReason.INTERNAL;
    this.#end(new CircuitClosed(reason, false, error instanceof Error ? error : undefined));
  }

  /** It counts first, since a valid message may end the circuit, and the counts are then reported. */
  #receive(hop: Hop, slot: number, nowMs: number): void {
    const length = hop.bodyLength(slot);
    this.validCellsRead++;
    this.bodyBytesRead += length;
    try {
      hop.receive(slot, nowMs);
    } catch (error) {
      this.validCellsRead--;
      this.bodyBytesRead -= length;
      throw error;
    }
  }

  #create(channel: Channel | Error, { type, request }: StartedHandshake): void {
    if (channel instanceof Error) {
      const reason = channel instanceof WrongIdentity ? DestroyReason.OR_IDENTITY : DestroyReason.CONNECTFAILED;
      this.#end(new CircuitClosed(reason, false, channel));
      return;
    }
    this.channel = channel;
    this.#lane = channel.openLane(this);
    const nowMs = this.#home.context.clock.monotonicMs();
    if (!this.#lane) this.close(DestroyReason.RESOURCELIMIT);
    else if (type === HandshakeType.FAST) this.#lane.sendBody(CellCommand.CREATE_FAST, request, nowMs);
    else this.#lane.sendBody(CellCommand.CREATE2, encodeCreate2({ type, data: request }), nowMs);
  }

  #extended(reply: Buffer): void {
    const extension = this.#extension;
    if (!extension) throw new PeerError('an answer to a handshake that we did not start');
    this.#addHop(keyHop(this.#home.context.pool.kernel, 'client', extension.handshake.finish(reply)));
    this.path.push(extension.target);
    this.#extension = undefined;
    extension.resolve();
  }

  #addHop(keyed: KeyedHop): void {
    this.hops.push(new Hop(this.#home.context, this, keyed));
    this.#binding = keyed.binding;
  }

  /** Cells that we would drop in silence are a way to mark a circuit, so only padding that we asked for is let by. */
  #checkPadding(hop: Hop): void {
    if (hop !== this.hops[1] || ++this.#paddingReceived > this.#machinesStarted * CELLS_PER_MACHINE)
      throw new PeerError('padding that we did not ask for');
  }

  #end(ending: CircuitClosed): void {
    if (this.ending) return;
    this.ending = ending;
    this.#stopWaiting?.();
    // A client gives no reason, since it could say something about the client.
    this.#lane?.close(DestroyReason.NONE);
    this.#home.forget(this);
    this.share.release(this.#home.context.memory.accounts.circuits, CIRCUIT_BYTES);
    this.#extension?.reject(ending);
    for (const hop of this.hops) hop.close(ending.reason);
    for (const hop of this.hops) hop.cipher.destroy();
    this.closed.emit(ending);
  }
}

/** tor names an IPv6 ORPort in EXTEND2 only to test its own, so naming both would tell each hop that we are not tor. */
function asExtendedTo(target: RelayTarget): RelayTarget {
  const ipv4 = target.orPorts.find(({ host }) => !isIpv6(host));
  return ipv4 ? { ...target, orPorts: [ipv4] } : target;
}
