import { randomInt } from 'node:crypto';
import { CELL_BODY_BYTES, nameOf, RelayCommand } from '../../shared/cells/constants.ts';
import { encodeSendme, parseConfluxSwitch, parseSendme } from '../../shared/cells/flow-messages.ts';
import {
  FORMAT_V0,
  FORMAT_V1,
  isStreamCommand,
  maxBodyBytes,
  type RelayFormat,
} from '../../shared/cells/relay-format.ts';
import { PeerError } from '../../shared/errors.ts';
import type { CipherKind, HopCipher } from '../../shared/native/kernel.ts';
import { offsetOf } from '../../shared/pool/cell-pool.ts';
import { SLOT_BODY_AT } from '../../shared/pool/layout.ts';
import type { Share } from '../runtime/share.ts';
import { CircuitWindow, FIXED_INCREMENT } from './circuit-window.ts';
import type { CircuitContext } from './context.ts';
import type { Route } from './route.ts';
import { type StreamAcceptor, StreamGroup } from './stream-group.ts';
import { Vegas } from './vegas.ts';

/** What the tables of a hop's streams cost while they are empty. */
const STREAM_TABLES_BYTES = 1536;
const ZEROS_BEFORE_PADDING = 4;
/** A cell this much short of full has enough random padding to make the next SENDME's tag unguessable. */
const UNGUESSABLE_BYTES = ZEROS_BEFORE_PADDING + 16;

/** The circuit under a hop. */
export interface HopWire {
  readonly isBlocked: boolean;
  readonly share: Share;
  /** Seals the message in a loose slot with the hop's cipher, and queues it. It must not close the circuit. */
  transmit(hop: Hop, slot: number, command: number, nowMs: number): void;
  /** A message that concerns neither streams nor flow control. */
  message(hop: Hop, command: number, body: Buffer): void;
  close(reason: number): void;
}

/** A hop's membership of a conflux set. */
interface Leg {
  readonly streams: StreamGroup;
  receive(slot: number, nowMs: number): void;
  switched(delta: number): void;
  lost(reason: number): void;
}

export interface HopTerms {
  readonly kind: CipherKind;
  readonly cipher: HopCipher;
  /** Set if congestion control was negotiated. */
  readonly sendmeIncrement: number | undefined;
}

/** One end of the conversation between a circuit's origin and one of its hops. Relays and clients share it. */
export class Hop implements Route {
  readonly wire: HopWire;
  readonly kind: CipherKind;
  readonly cipher: HopCipher;
  readonly format: RelayFormat;
  readonly window: CircuitWindow;
  leg: Leg | undefined;
  /** A client with no consensus yet cannot know that version 0 is refused, so a directory circuit lets it pass. */
  acceptsBareSendme = false;
  readonly #context: CircuitContext;
  readonly #acceptor: StreamAcceptor | undefined;
  readonly #maxData: number;
  #streams: StreamGroup | undefined;
  #fullCellsLeft = fullCellsAllowed();
  #isClosed = false;

  /** `acceptor` is given at a relay; it marks this as the end that answers streams. */
  constructor(
    context: CircuitContext,
    wire: HopWire,
    { kind, cipher, sendmeIncrement }: HopTerms,
    acceptor?: StreamAcceptor,
  ) {
    const { tuning, stats } = context;
    this.#context = context;
    this.#acceptor = acceptor;
    this.wire = wire;
    this.kind = kind;
    stats.hopsByCipher[kind]++;
    this.cipher = cipher;
    this.format = kind === 'cgo' ? FORMAT_V1 : FORMAT_V0;
    this.#maxData = maxBodyBytes(this.format, RelayCommand.DATA);
    const limits = kind === 'tor1-onion' ? tuning.onion : tuning.exit;
    this.window =
      sendmeIncrement === undefined
        ? new CircuitWindow(FIXED_INCREMENT, tuning.fixedWindow)
        : new CircuitWindow(sendmeIncrement, new Vegas(sendmeIncrement, tuning, limits, stats));
  }

  get hasCongestionControl(): boolean {
    return this.window.vegas !== undefined;
  }

  /** On a conflux leg these are the set's streams. */
  get streams(): StreamGroup {
    if (this.leg) return this.leg.streams;
    if (!this.#streams) {
      this.#streams = new StreamGroup(this.#context, this, this.wire.share, this.#acceptor);
      if (this.#isClosed) this.#streams.close();
      else this.wire.share.charge(this.#context.memory.accounts.circuits, STREAM_TABLES_BYTES);
    }
    return this.#streams;
  }

  get hasHadStreams(): boolean {
    return this.#streams?.hasHadStreams ?? false;
  }

  get hasStreams(): boolean {
    return (this.#streams?.size ?? 0) > 0;
  }

  dataRoom(): number {
    if (this.#isClosed || this.wire.isBlocked || !this.window.hasRoom) return 0;
    return this.#fullCellsLeft > 0 ? this.#maxData : this.#maxData - UNGUESSABLE_BYTES;
  }

  sendData(
    streamId: number,
    source: Buffer,
    from: number,
    length: number,
    nowMs = this.#context.clock.monotonicMs(),
  ): void {
    this.#transmit(RelayCommand.DATA, streamId, source, from, length, nowMs);
    this.#fullCellsLeft = length > this.#maxData - UNGUESSABLE_BYTES ? this.#fullCellsLeft - 1 : fullCellsAllowed();
    if (this.window.sent()) this.window.expect(this.cipher.sealedTag(), nowMs);
  }

  send(command: number, streamId: number, body: Buffer): void {
    if (this.#isClosed) return;
    if (body.length > maxBodyBytes(this.format, command))
      throw new RangeError(`${nameOf(RelayCommand, command)} does not fit in a cell`);
    this.#transmit(command, streamId, body, 0, body.length, this.#context.clock.monotonicMs());
  }

  /** Of the message in a slot that is not sealed. */
  bodyLength(slot: number): number {
    return this.format.length(this.#context.pool.bytesOf(slot), offsetOf(slot) + SLOT_BODY_AT);
  }

  /** Takes a cell that this hop's cipher has just recognised. */
  receive(slot: number, nowMs: number): void {
    const { format } = this;
    const bytes = this.#context.pool.bytesOf(slot);
    const at = offsetOf(slot) + SLOT_BODY_AT;
    const command = format.command(bytes, at);
    const length = format.length(bytes, at);
    // Counted on arrival, whatever becomes of the stream and however long conflux holds the cell.
    if (command === RelayCommand.DATA && this.window.received()) {
      this.send(RelayCommand.SENDME, 0, encodeSendme(this.cipher.openedTag()));
    }
    if (isStreamCommand(command)) {
      if (this.leg) this.leg.receive(slot, nowMs);
      else this.streams.deliver(slot, format, nowMs);
      return;
    }
    const streamId = format.streamId(bytes, at);
    const bodyAt = at + format.headerBytes(command);
    if (streamId === 0) this.#circuitMessage(command, Buffer.from(bytes.subarray(bodyAt, bodyAt + length)), nowMs);
    else if (command === RelayCommand.SENDME) this.streams.streamSendme(streamId);
    else this.streams.stray(command);
  }

  /** The window or the circuit's queue has room again. */
  resume(): void {
    (this.leg?.streams ?? this.#streams)?.pump();
  }

  /** Called by the circuit as it closes. The circuit destroys the cipher. */
  close(reason: number): void {
    if (this.#isClosed) return;
    this.#isClosed = true;
    this.window.vegas?.close();
    if (this.#streams) this.wire.share.release(this.#context.memory.accounts.circuits, STREAM_TABLES_BYTES);
    this.#streams?.close();
    this.leg?.lost(reason);
  }

  #circuitMessage(command: number, body: Buffer, nowMs: number): void {
    if (command === RelayCommand.SENDME) {
      const tag = parseSendme(body);
      if (!tag && !this.acceptsBareSendme && !this.#context.tuning.acceptsBareSendme)
        throw new PeerError('SENDME without a tag');
      this.window.acknowledged(tag, nowMs, this.wire.isBlocked);
      this.resume();
    } else if (command === RelayCommand.CONFLUX_SWITCH) {
      if (!this.leg) throw new PeerError('SWITCH on a circuit that is not linked');
      this.leg.switched(parseConfluxSwitch(body));
    } else {
      this.wire.message(this, command, body);
    }
  }

  #transmit(command: number, streamId: number, source: Buffer, from: number, length: number, nowMs: number): void {
    const { pool } = this.#context;
    const slot = pool.allocate();
    try {
      const bytes = pool.bytesOf(slot);
      const dataAt = SLOT_BODY_AT + this.format.headerBytes(command);
      this.format.writeHeader(bytes, offsetOf(slot) + SLOT_BODY_AT, command, streamId, length);
      pool.kernel.copyIn(slot, dataAt, source, from, length);
      if (dataAt + length < SLOT_BODY_AT + CELL_BODY_BYTES) this.#pad(slot, bytes, dataAt + length);
      this.wire.transmit(this, slot, command, nowMs);
    } finally {
      pool.settle(slot);
    }
  }

  #pad(slot: number, bytes: Buffer, from: number): void {
    const end = SLOT_BODY_AT + CELL_BODY_BYTES;
    const randomAt = Math.min(from + ZEROS_BEFORE_PADDING, end);
    for (let at = from; at < randomAt; at++) bytes[offsetOf(slot) + at] = 0;
    this.#context.fillRandom(slot, randomAt, end - randomAt);
  }
}

function fullCellsAllowed(): number {
  return randomInt(FIXED_INCREMENT / 2, FIXED_INCREMENT - 1);
}
