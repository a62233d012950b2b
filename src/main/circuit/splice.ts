import type { Socket } from 'node:net';
import { EndReason } from '../../shared/cells/constants.ts';
import { codeOf } from '../../shared/errors.ts';
import type { Meter } from '../runtime/bandwidth.ts';
import type { Timer } from '../runtime/clock.ts';
import { directWriterOf, readInto } from '../runtime/socket-internals.ts';
import { MAX_WRITE_BYTES } from '../runtime/write-buffers.ts';
import type { Stream, StreamSink } from './stream.ts';

/** After END, a reader that takes nothing for this long loses the rest. */
const FLUSH_STALL_MS = 60_000;

/** Reads are whole numbers of the smaller DATA cells. */
const CELL_DATA_BYTES = 488;
const LEAST_READ_CELLS = 4;

const END_REASONS: Readonly<Record<string, number>> = {
  EPIPE: EndReason.DONE,
  ECONNREFUSED: EndReason.CONNECTREFUSED,
  ECONNRESET: EndReason.CONNRESET,
  ETIMEDOUT: EndReason.TIMEOUT,
  ENETUNREACH: EndReason.NOROUTE,
  EHOSTUNREACH: EndReason.NOROUTE,
  EACCES: EndReason.NOROUTE,
  EPERM: EndReason.NOROUTE,
  EAFNOSUPPORT: EndReason.INTERNAL,
  EINVAL: EndReason.INTERNAL,
  ENOBUFS: EndReason.RESOURCELIMIT,
  ENOMEM: EndReason.RESOURCELIMIT,
  EMFILE: EndReason.RESOURCELIMIT,
  ENFILE: EndReason.RESOURCELIMIT,
  EADDRINUSE: EndReason.RESOURCELIMIT,
  EADDRNOTAVAIL: EndReason.RESOURCELIMIT,
};

export function endReasonOf(socketError: unknown): number {
  return END_REASONS[codeOf(socketError) ?? ''] ?? EndReason.MISC;
}

/**
 * Joins a stream to a connected socket, with back-pressure both ways, until both have closed. The socket must have no
 * 'data' listener. With a meter, its bytes count against BandwidthRate.
 */
export function spliceSocket(stream: Stream, socket: Socket, meter?: Meter): void {
  new Splice(stream, socket, meter).start();
}

class Splice implements StreamSink {
  busySinceMs: number | undefined;
  readonly #stream: Stream;
  readonly #socket: Socket;
  readonly #meter: Meter | undefined;
  readonly #writeDirectly: ReturnType<typeof directWriterOf>;
  #writing: Buffer | undefined;
  /** Node must be told the size of each read as the one before it ends. */
  #readBuffer: Buffer;
  #lastTurnBytes = 0;
  #stallTimer: Timer | undefined;
  #isClosing = false;

  constructor(stream: Stream, socket: Socket, meter: Meter | undefined) {
    this.#stream = stream;
    this.#socket = socket;
    this.#meter = meter;
    this.#writeDirectly = directWriterOf(socket);
    this.#readBuffer = stream.context.readBuffer;
  }

  start(): void {
    const stream = this.#stream;
    const socket = this.#socket;
    socket.on('error', (error) => this.#socketClosed(endReasonOf(error)));
    socket.on('close', () => this.#socketClosed(EndReason.DONE));
    // Tor has no half-close: the end of either direction ends the stream.
    socket.on('end', () => stream.end());
    stream.attach(this);
    if (socket.destroyed) this.#socketClosed(EndReason.DONE);
    else if (socket.readableEnded) stream.end();
    else this.#startReading();
  }

  readable(): void {
    const stream = this.#stream;
    const { clock } = stream.context;
    while (!this.#writing && !this.#socket.destroyed && stream.buffered > 0) {
      const nowMs = clock.monotonicMs();
      const turnBytes = this.#meter?.write.turn(nowMs) ?? MAX_WRITE_BYTES;
      if (turnBytes === 0) {
        this.#meter?.write.wait(() => this.readable());
        break;
      }
      this.#toSocket(turnBytes, nowMs);
    }
    if (!stream.ended) return;
    this.#stallTimer ??= clock.after(FLUSH_STALL_MS, () => stream.abort());
    if (!this.#writing && !this.#socket.destroyed && stream.buffered === 0) this.#closeGently();
  }

  writable(): void {
    this.#resumeIfFree();
  }

  aborted(): void {
    this.#release();
    this.#isClosing = true;
    this.#stream.context.closingSockets.run(() => this.#socket.destroy());
  }

  #toSocket(turnBytes: number, nowMs: number): void {
    const stream = this.#stream;
    const buffer = stream.context.buffers.take(Math.min(stream.buffered, turnBytes));
    const length = stream.read(buffer, Math.min(buffer.length, turnBytes));
    this.#meter?.write.spend(nowMs, length);
    this.#writing = buffer;
    this.busySinceMs = nowMs;
    const taken = this.#writeDirectly?.(buffer, length) ?? 0;
    if (taken === length) this.#endWrite(buffer);
    else this.#socket.write(buffer.subarray(taken, length), this.#written);
  }

  #endWrite(buffer: Buffer): void {
    this.#stream.context.buffers.giveBack(buffer);
    this.#writing = undefined;
    this.busySinceMs = undefined;
    this.#stallTimer?.cancel();
    this.#stallTimer = undefined;
  }

  #closeGently(): void {
    if (!this.#isClosing) this.#stream.context.closingSockets.run(() => this.#socket.destroySoon());
    this.#isClosing = true;
  }

  #startReading(): void {
    const nowMs = this.#stream.context.clock.monotonicMs();
    this.#sizeNextRead(nowMs, false);
    const onRead = (length: number, bytes: Buffer): boolean => this.#fromSocket(length, bytes);
    readInto(this.#socket, this.#readBuffer, onRead, () => this.#readBuffer);
    if (!(this.#mayRead(nowMs) && this.#hasTurn())) this.#socket.pause();
  }

  #fromSocket(length: number, bytes: Buffer): boolean {
    const stream = this.#stream;
    const { clock, log, memory } = stream.context;
    try {
      const nowMs = clock.monotonicMs();
      stream.write(bytes, length);
      this.#meter?.read.spend(nowMs, length);
      memory.enforce();
      const hasMore = length === this.#readBuffer.length;
      const mayRead = this.#mayRead(nowMs) && (!hasMore || this.#hasTurn());
      this.#sizeNextRead(nowMs, hasMore);
      return mayRead;
    } catch (error) {
      log.bug('reading from a stream socket', error);
      stream.abort(EndReason.INTERNAL);
      return false;
    }
  }

  /** If not, `#resumeIfFree` is called when the window, or else the bandwidth limit, allows it. */
  #mayRead(nowMs: number): boolean {
    if (this.#stream.awaitRoom()) return false;
    const allowance = this.#meter?.read;
    if (!allowance) return true;
    const turnBytes = allowance.turn(nowMs);
    if (turnBytes > 0) this.#lastTurnBytes = turnBytes;
    else allowance.wait(this.#resumeIfFree);
    return turnBytes > 0;
  }

  #hasTurn(): boolean {
    return this.#stream.context.socketReads.take(this.#resumeIfFree);
  }

  /**
   * The streams of a circuit share one full read between them. A socket that has run dry is read whenever its data comes,
   * perhaps with no window or tokens left by then, so that read is kept small.
   */
  #sizeNextRead(nowMs: number, hasMore: boolean): void {
    const { group, context } = this.#stream;
    let bytes = context.readBuffer.length / Math.max(1, hasMore ? group.waiting : group.size);
    if (this.#meter?.read.isShort(nowMs)) bytes = Math.min(bytes, hasMore ? this.#lastTurnBytes : 0);
    const length = Math.max(LEAST_READ_CELLS, Math.floor(bytes / CELL_DATA_BYTES)) * CELL_DATA_BYTES;
    if (length !== this.#readBuffer.length) this.#readBuffer = context.readBuffer.subarray(0, length);
  }

  readonly #resumeIfFree = (): void => {
    if (this.#mayRead(this.#stream.context.clock.monotonicMs()) && this.#hasTurn()) this.#socket.resume();
  };

  readonly #written = (error: Error | null | undefined): void => {
    if (error || !this.#writing || this.#socket.destroyed) return;
    this.#endWrite(this.#writing);
    this.readable();
  };

  #socketClosed(reason: number): void {
    this.#release();
    this.#stream.detach(reason);
  }

  #release(): void {
    if (this.#writing) this.#stream.context.buffers.abandon(this.#writing);
    this.#writing = undefined;
    this.#stallTimer?.cancel();
    this.#meter?.read.cancelWait();
    this.#meter?.write.cancelWait();
  }
}
