import { randomInt } from 'node:crypto';
import { NO_BYTES } from '../../shared/bytes/encoding.ts';
import { EndReason, nameOf, RelayCommand } from '../../shared/cells/constants.ts';
import type { RelayFormat } from '../../shared/cells/relay-format.ts';
import { type Begin, encodeBegin, encodeResolve } from '../../shared/cells/stream-messages.ts';
import { PeerError } from '../../shared/errors.ts';
import { offsetOf } from '../../shared/pool/cell-pool.ts';
import { SLOT_BODY_AT } from '../../shared/pool/layout.ts';
import { IntMap } from '../../shared/util/int-map.ts';
import { Signal } from '../../shared/util/signal.ts';
import type { Share } from '../runtime/share.ts';
import type { CircuitContext } from './context.ts';
import { HalfClosedStreams } from './half-closed.ts';
import type { Route } from './route.ts';
import { STREAM_BYTES, Stream, type StreamHome } from './stream.ts';

const MAX_STREAM_ID = 0xffff;
/** Leaves ids free, with the half-closed ones, so that the search for one is short. */
const MAX_STREAMS = 32_768;
const CELLS_PER_TURN = 16;
/** A socket that is started uses none of the window until it is read, so the window cannot say how many to start. */
const READERS_PER_TURN = 16;

/** Takes a stream that the peer has opened. It must `accept`, `answer`, `end` or `abort` it, now or later. */
export type StreamAcceptor = (stream: Stream, request: Buffer) => void;

export function opensStream(command: number): boolean {
  return command === RelayCommand.BEGIN || command === RelayCommand.BEGIN_DIR || command === RelayCommand.RESOLVE;
}

/** The streams that share a hop or a conflux set. They take turns at its window. */
export class StreamGroup implements StreamHome {
  readonly route: Route;
  /** Its circuit's or its conflux set's. */
  readonly share: Share;
  readonly xoffBytes: number;
  /** The last stream has ended. */
  readonly emptied = new Signal();
  /** Without one, a peer that opens a stream breaks the protocol. An onion service sets its own. */
  acceptor: StreamAcceptor | undefined;
  hasHadStreams = false;
  readonly #context: CircuitContext;
  readonly #streams = new IntMap<Stream>();
  readonly #waiting = new Set<Stream>();
  readonly #halfClosed: HalfClosedStreams;
  readonly #isOrigin: boolean;
  #lastId = randomInt(MAX_STREAM_ID);
  #isPumping = false;
  #pumpsSoon = false;
  #isClosed = false;

  constructor(context: CircuitContext, route: Route, share: Share, acceptor: StreamAcceptor | undefined) {
    this.#context = context;
    this.route = route;
    this.share = share;
    this.acceptor = acceptor;
    this.#isOrigin = acceptor === undefined;
    this.xoffBytes = acceptor ? context.tuning.xoffExitBytes : context.tuning.xoffClientBytes;
    this.#halfClosed = new HalfClosedStreams(context, share);
  }

  get size(): number {
    return this.#streams.size;
  }

  get waiting(): number {
    return this.#waiting.size;
  }

  /** False once the circuit has closed, or has all the streams that it can take. Opening one then throws. */
  get canOpen(): boolean {
    return !this.#isClosed && this.#streams.size < MAX_STREAMS;
  }

  begin(request: Begin): Stream {
    return this.#open(RelayCommand.BEGIN, encodeBegin(request));
  }

  beginDir(): Stream {
    return this.#open(RelayCommand.BEGIN_DIR, NO_BYTES);
  }

  /** The answers come to `onEnded`, as `resolved`. */
  resolve(name: string): Stream {
    return this.#open(RelayCommand.RESOLVE, encodeResolve(name));
  }

  /** Takes a stream's message, in a loose slot. */
  deliver(slot: number, format: RelayFormat, nowMs: number): void {
    if (this.#isClosed) return;
    const bytes = this.#context.pool.bytesOf(slot);
    const at = offsetOf(slot) + SLOT_BODY_AT;
    const command = format.command(bytes, at);
    const id = format.streamId(bytes, at);
    const length = format.length(bytes, at);
    const headerBytes = format.headerBytes(command);
    const stream = this.#streams.get(id);
    if (stream && command === RelayCommand.DATA) {
      stream.receiveData(slot, SLOT_BODY_AT + headerBytes, length, nowMs);
      return;
    }
    const isRequest = opensStream(command);
    if (id === 0 || (isRequest && stream)) {
      this.stray(command);
    } else if (stream || isRequest) {
      const body = Buffer.from(bytes.subarray(at + headerBytes, at + headerBytes + length));
      if (stream) stream.receive(command, body);
      else this.#acceptStream(id, command, body);
    } else if (!this.#halfClosed.admits(id, command === RelayCommand.DATA, nowMs)) {
      this.stray(command);
    }
  }

  streamSendme(id: number): void {
    if (this.route.hasCongestionControl) throw new PeerError('stream SENDME under congestion control');
    const stream = this.#streams.get(id);
    if (stream) stream.receive(RelayCommand.SENDME, NO_BYTES);
    else if (!this.#halfClosed.admits(id, false, this.#context.clock.monotonicMs())) this.stray(RelayCommand.SENDME);
  }

  /** A relay drops a message that fits no stream. An origin may not: cells dropped in silence can mark a circuit. */
  stray(command: number): void {
    if (this.#isOrigin) throw new PeerError(`${nameOf(RelayCommand, command)} that fits no stream`);
    this.#context.log.peerFault('Dropping a relay message that fits no stream, with command ', command);
  }

  wantsToSend(stream: Stream): void {
    this.#waiting.add(stream);
    this.pump();
  }

  /** Sends waiting data for as long as the route has room. */
  pump(): void {
    if (this.#isPumping) return;
    this.#isPumping = true;
    try {
      let readers = 0;
      // A Set's iterator visits what is added behind it, so a stream with more to send goes round again.
      for (const stream of this.#waiting) {
        if (this.route.dataRoom() === 0) break;
        if (!stream.hasBacklog && ++readers > READERS_PER_TURN) {
          this.#pumpSoon();
          break;
        }
        this.#waiting.delete(stream);
        if (stream.sendWaiting(this.#waiting.size > 0 ? CELLS_PER_TURN : Number.POSITIVE_INFINITY))
          this.#waiting.add(stream);
      }
    } finally {
      this.#isPumping = false;
    }
  }

  remove(stream: Stream, cellsAllowed: number): void {
    this.#streams.delete(stream.id);
    this.#waiting.delete(stream);
    if (this.#isClosed) return;
    this.#halfClosed.add(stream.id, cellsAllowed, this.#context.clock.monotonicMs());
    if (this.#streams.size === 0) this.emptied.emit();
  }

  close(): void {
    this.#isClosed = true;
    this.#halfClosed.shed();
    for (const stream of this.#streams.values()) {
      try {
        stream.circuitClosed();
      } catch (error) {
        this.#context.log.bug('ending a stream', error);
      }
    }
  }

  #pumpSoon(): void {
    if (this.#pumpsSoon) return;
    this.#pumpsSoon = true;
    this.#context.defer(() => {
      this.#pumpsSoon = false;
      this.pump();
    });
  }

  #open(command: number, request: Buffer): Stream {
    if (!this.canOpen) throw new Error('the circuit is closed or full');
    do this.#lastId = (this.#lastId % MAX_STREAM_ID) + 1;
    while (this.#streams.has(this.#lastId) || this.#halfClosed.has(this.#lastId, this.#context.clock.monotonicMs()));
    this.route.send(command, this.#lastId, request);
    return this.#add(this.#lastId, command, true);
  }

  #acceptStream(id: number, command: number, request: Buffer): void {
    if (!this.acceptor) throw new PeerError(`${nameOf(RelayCommand, command)} toward a client`);
    this.#halfClosed.delete(id);
    const { capacity } = this.#context.memory;
    const hasRoom =
      this.canOpen &&
      !capacity.refuses(this.share, 'memory', STREAM_BYTES) &&
      !(command === RelayCommand.BEGIN && capacity.refuses(this.share, 'sockets', 1));
    const stream = this.#add(id, command, false);
    if (hasRoom) this.acceptor(stream, request);
    else stream.abort(EndReason.RESOURCELIMIT);
  }

  #add(id: number, command: number, isOurs: boolean): Stream {
    const stream = new Stream(this.#context, this, id, command, isOurs);
    this.#streams.set(id, stream);
    this.hasHadStreams = true;
    return stream;
  }
}
