import { EndReason, nameOf, RelayCommand } from '../../shared/cells/constants.ts';
import {
  type AddressAnswer,
  encodeConnected,
  encodeEnd,
  encodeResolved,
  parseConnected,
  parseEnd,
  parseResolved,
  type ResolvedAnswer,
} from '../../shared/cells/stream-messages.ts';
import { PeerError } from '../../shared/errors.ts';
import { ByteQueue } from '../../shared/pool/byte-queue.ts';
import type { Claimant } from '../runtime/claim.ts';
import type { Timer } from '../runtime/clock.ts';
import type { Holder } from '../runtime/memory.ts';
import { Share } from '../runtime/share.ts';
import { Backlog } from './backlog.ts';
import type { CircuitContext } from './context.ts';
import type { Route } from './route.ts';
import { type StreamFlow, StreamThrottle, StreamWindow } from './stream-flow.ts';

/** What a stream costs while it holds no data, its socket included. */
export const STREAM_BYTES = 10 * 1024;
/** Far more than can be in flight when XOFF is sent. A peer that gets here is ignoring it. */
const MAX_BUFFERED_BYTES = 64 << 20;
/** How long data that arrived before END waits for someone to attach and read it. */
const UNCLAIMED_MS = 10_000;

export interface StreamEnd {
  readonly by: 'us' | 'peer' | 'circuit';
  /** An END reason: DESTROY if the circuit closed, and DONE after RESOLVED. */
  readonly reason: number;
  /** With EXITPOLICY, the address that the exit refused. */
  readonly refused?: AddressAnswer | undefined;
  readonly resolved?: readonly ResolvedAnswer[];
}

/** The local end of a stream: a socket or a Duplex. */
export interface StreamSink {
  /** There is data to `read`, or the stream has ended. */
  readable(): void;
  /** What was written has all been sent, or the window that `awaitRoom` found closed may have opened. */
  writable(): void;
  /** The stream was dropped with whatever it held. */
  aborted(): void;
  /** When the write in flight began, if there is one. */
  readonly busySinceMs: number | undefined;
}

/** What a stream uses of its group. */
export interface StreamHome {
  readonly route: Route;
  readonly share: Share;
  readonly xoffBytes: number;
  readonly size: number;
  /** How many of its streams wait for the window. */
  readonly waiting: number;
  wantsToSend(stream: Stream): void;
  /** `cellsAllowed` is how many DATA cells may still be on their way. */
  remove(stream: Stream, cellsAllowed: number): void;
  stray(command: number): void;
}

/** One stream, at a client, an exit or an onion service alike. Join it to a socket or wrap it as a Duplex. */
export class Stream implements Holder, Claimant {
  readonly id: number;
  /** BEGIN, BEGIN_DIR or RESOLVE. */
  readonly command: number;
  readonly isOurs: boolean;
  isConnected = false;
  ended: StreamEnd | undefined;
  bytesSent = 0;
  bytesReceived = 0;
  lastActiveMs: number;
  /** For a stream that we opened. */
  onConnected: ((answer: AddressAnswer | undefined) => void) | undefined;
  /** Called once, however it ends. Data that came before may still be waiting to be read. */
  onEnded: ((end: StreamEnd) => void) | undefined;
  readonly #context: CircuitContext;
  readonly #home: StreamHome;
  readonly #share: Share;
  readonly #flow: StreamFlow;
  readonly #inbound: ByteQueue;
  readonly #outbound: Backlog;
  #sink: StreamSink | undefined;
  /** The END to send once the waiting data has gone. */
  #ending: StreamEnd | undefined;
  #hasNoReader = false;
  #isNotifying = false;
  #awaitsRoom = false;
  #timer: Timer | undefined;

  constructor(context: CircuitContext, home: StreamHome, id: number, command: number, isOurs: boolean) {
    this.#context = context;
    this.#home = home;
    this.id = id;
    this.command = command;
    this.isOurs = isOurs;
    const send = (flowCommand: number, body: Buffer): void => this.#send(flowCommand, body);
    this.#flow = home.route.hasCongestionControl
      ? new StreamThrottle(context, send, home.xoffBytes)
      : new StreamWindow(send);
    this.#inbound = new ByteQueue(context.pool, context.memory.accounts.buffers);
    this.#outbound = new Backlog(context.buffers);
    this.lastActiveMs = context.clock.monotonicMs();
    this.#share = new Share(home.share, this);
    this.#count(1);
    context.holders.add(this);
  }

  get context(): CircuitContext {
    return this.#context;
  }

  /** The streams with which it shares a circuit. */
  get group(): Pick<StreamHome, 'size' | 'waiting'> {
    return this.#home;
  }

  get hasBacklog(): boolean {
    return this.#outbound.first !== undefined;
  }

  /** Bytes from the far end that have not been read. */
  get buffered(): number {
    return this.#inbound.length;
  }

  /** Answers the peer's BEGIN with CONNECTED. */
  accept(answer?: AddressAnswer): void {
    this.isConnected = true;
    this.#send(RelayCommand.CONNECTED, encodeConnected(answer));
  }

  /** Answers the peer's RESOLVE, which ends the stream. */
  answer(answers: readonly ResolvedAnswer[]): void {
    this.#send(RelayCommand.RESOLVED, encodeResolved(answers));
    this.#finish({ by: 'us', reason: EndReason.DONE });
  }

  attach(sink: StreamSink): void {
    this.#sink = sink;
    if (this.buffered > 0 || this.ended) this.#notify();
  }

  /** The sink has gone. What it wrote is still sent, then END. */
  detach(reason: number, refused?: AddressAnswer): void {
    this.#sink = undefined;
    this.#hasNoReader = true;
    this.#inbound.clear();
    this.end(reason, refused);
    this.#disposeIfDone();
  }

  /** Copies the bytes, which may be written before CONNECTED. False if some must wait: stop until `writable`. */
  write(source: Buffer, length = source.length): boolean {
    if (this.ended || this.#ending) return true;
    const done = this.#outbound.first ? 0 : this.#package(source, 0, length, Number.POSITIVE_INFINITY);
    if (done === length) return !this.#outbound.first;
    this.#outbound.append(source, done, length, this.#context.clock.monotonicMs());
    this.#home.wantsToSend(this);
    return false;
  }

  /** True if nothing could be sent now. The sink's `writable` is then called when that may have changed. */
  awaitRoom(): boolean {
    if (this.ended || this.#outbound.first) return true;
    const isThrottled = this.#isThrottled();
    if (!isThrottled && this.#home.route.dataRoom() > 0) return false;
    this.#awaitsRoom = true;
    if (!isThrottled) this.#home.wantsToSend(this);
    return true;
  }

  read(target: Buffer, limit: number): number {
    const count = this.#inbound.take(target, limit);
    if (!this.ended) this.#flow.drained(count, this.buffered);
    return count;
  }

  /** Sends END once everything written has gone. */
  end(reason: number = EndReason.DONE, refused?: AddressAnswer): void {
    if (this.ended || this.#ending) return;
    this.#ending = { by: 'us', reason, refused };
    if (!this.#outbound.first) this.#sendEnd(this.#ending);
  }

  /** Sends END at once, and drops what is waiting in both directions. */
  abort(reason: number = EndReason.DONE, refused?: AddressAnswer): void {
    const sink = this.#sink;
    this.#outbound.clear();
    this.#ending = undefined;
    this.detach(reason, refused);
    sink?.aborted();
  }

  oldestDataMs(): number {
    const nowMs = this.#context.clock.monotonicMs();
    return Math.min(
      this.#inbound.oldestMs(nowMs),
      this.#outbound.first?.sinceMs ?? Number.POSITIVE_INFINITY,
      this.#sink?.busySinceMs ?? Number.POSITIVE_INFINITY,
    );
  }

  shed(): void {
    this.abort(EndReason.RESOURCELIMIT);
  }

  /** For the group: sends up to `cells` of the waiting data. True if it wants another turn. */
  sendWaiting(cells: number): boolean {
    const chunk = this.#outbound.first;
    if (!chunk && !this.#awaitsRoom) return false;
    this.#awaitsRoom = false;
    if (chunk) {
      chunk.from = this.#package(chunk.buffer, chunk.from, chunk.to, cells);
      if (chunk.from === chunk.to) this.#outbound.dropFirst();
      if (this.#outbound.first) return !this.#isThrottled();
    }
    if (this.#ending) this.#sendEnd(this.#ending);
    else this.#sink?.writable();
    return false;
  }

  /** For the group: a DATA message's bytes, which lie `at` bytes into a loose slot. */
  receiveData(slot: number, at: number, length: number, nowMs: number): void {
    if (this.command === RelayCommand.RESOLVE || (this.isOurs && !this.isConnected))
      throw new PeerError('DATA on a stream that is not connected');
    if (this.buffered > MAX_BUFFERED_BYTES) throw new PeerError('DATA long after XOFF');
    this.bytesReceived += length;
    this.lastActiveMs = nowMs;
    if (!this.#hasNoReader) this.#inbound.adopt(slot, at, length, nowMs);
    this.#flow.received(length, this.buffered, nowMs);
    this.#notify();
  }

  /** For the group: any other message. */
  receive(command: number, body: Buffer): void {
    const isLookup = this.command === RelayCommand.RESOLVE;
    if (command === RelayCommand.END) {
      this.#finish({ by: 'peer', ...parseEnd(body) });
    } else if (command === RelayCommand.RESOLVED && this.isOurs && isLookup) {
      this.#finish({ by: 'peer', reason: EndReason.DONE, resolved: parseResolved(body) });
    } else if (command === RelayCommand.CONNECTED && this.isOurs && !isLookup && !this.isConnected) {
      const answer = parseConnected(body);
      this.isConnected = true;
      this.onConnected?.(answer);
    } else if (command === RelayCommand.SENDME || command === RelayCommand.XON || command === RelayCommand.XOFF) {
      if (isLookup) return;
      if (!this.#flow.control(command, body)) this.#home.stray(command);
      this.#home.wantsToSend(this);
    } else {
      throw new PeerError(`unexpected ${nameOf(RelayCommand, command)} on a stream`);
    }
  }

  /** For the group. */
  circuitClosed(): void {
    this.#finish({ by: 'circuit', reason: EndReason.DESTROY });
  }

  #isThrottled(): boolean {
    const waitMs = this.#flow.waitMs();
    if (waitMs > 0 && waitMs < Number.POSITIVE_INFINITY) {
      this.#timer ??= this.#context.clock.after(Math.ceil(waitMs), () => {
        this.#timer = undefined;
        this.#home.wantsToSend(this);
      });
    }
    return waitMs > 0;
  }

  /** Sends as many of these bytes as the windows allow, in at most `cells`. Returns where it stopped. */
  #package(source: Buffer, from: number, to: number, cells: number): number {
    const { route } = this.#home;
    const nowMs = this.#context.clock.monotonicMs();
    let at = from;
    for (let sent = 0; at < to && sent < cells && this.#flow.waitMs() === 0; sent++) {
      const length = Math.min(route.dataRoom(), to - at);
      if (length === 0) break;
      route.sendData(this.id, source, at, length, nowMs);
      this.#flow.sent(length);
      at += length;
    }
    this.bytesSent += at - from;
    if (at > from) this.lastActiveMs = nowMs;
    return at;
  }

  #send(command: number, body: Buffer): void {
    if (!this.ended) this.#home.route.send(command, this.id, body);
  }

  #sendEnd(end: StreamEnd): void {
    // A client's reason could tell the exit something about it, so it always gives the same one.
    this.#send(RelayCommand.END, this.isOurs ? encodeEnd(EndReason.MISC) : encodeEnd(end.reason, end.refused));
    this.#finish(end);
  }

  #finish(end: StreamEnd): void {
    if (this.ended) return;
    this.ended = end;
    this.#outbound.clear();
    this.#timer?.cancel();
    this.#home.remove(this, end.by === 'us' ? this.#flow.cellsAllowed : 0);
    if (this.#sink) this.#notify();
    else if (this.buffered > 0) this.#timer = this.#context.clock.after(UNCLAIMED_MS, () => this.#sink ?? this.abort());
    this.#disposeIfDone();
    this.onEnded?.(end);
  }

  #disposeIfDone(): void {
    if (!this.ended || this.#sink || this.buffered > 0 || !this.#context.holders.delete(this)) return;
    this.#timer?.cancel();
    this.#count(-1);
  }

  #count(streams: number): void {
    if (this.command === RelayCommand.BEGIN && !this.isOurs) this.#share.sockets.add(streams);
    this.#share.charge(this.#context.memory.accounts.streams, streams * STREAM_BYTES);
  }

  #notify(): void {
    if (this.#isNotifying || !this.#sink) return;
    this.#isNotifying = true;
    this.#context.defer(this.#tellSink);
  }

  readonly #tellSink = (): void => {
    this.#isNotifying = false;
    this.#sink?.readable();
  };
}
