import type { Socket } from 'node:net';
import { EndReason } from '../../shared/cells/constants.ts';
import { codeOf } from '../../shared/errors.ts';
import type { Meter } from '../runtime/bandwidth.ts';
import type { Timer } from '../runtime/clock.ts';
import { readInto } from '../runtime/socket-internals.ts';
import { MAX_WRITE_BYTES } from '../runtime/write-buffers.ts';
import type { Stream, StreamSink } from './stream.ts';

/** After END, a reader that takes nothing for this long loses the rest. */
const FLUSH_STALL_MS = 60_000;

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
  #writing: Buffer | undefined;
  #streamIsFull = false;
  #readIsLimited = false;
  #stallTimer: Timer | undefined;

  constructor(stream: Stream, socket: Socket, meter: Meter | undefined) {
    this.#stream = stream;
    this.#socket = socket;
    this.#meter = meter;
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
    else readInto(socket, stream.context.readBuffer, (length, bytes) => this.#fromSocket(length, bytes));
  }

  readable(): void {
    const stream = this.#stream;
    const { clock, buffers } = stream.context;
    if (stream.ended) this.#stallTimer ??= clock.after(FLUSH_STALL_MS, () => stream.abort());
    if (this.#writing || this.#socket.destroyed) return;
    const nowMs = clock.monotonicMs();
    if (stream.buffered === 0) {
      if (stream.ended) this.#socket.destroySoon();
    } else if (this.#meter && this.#meter.write.available(nowMs) <= 0) {
      this.#meter.write.wait(() => this.readable());
    } else {
      const buffer = buffers.take(Math.min(stream.buffered, MAX_WRITE_BYTES));
      const length = stream.read(buffer, buffer.length);
      this.#meter?.write.spend(nowMs, length);
      this.#writing = buffer;
      this.busySinceMs = nowMs;
      this.#socket.write(buffer.subarray(0, length), this.#written);
    }
  }

  writable(): void {
    this.#streamIsFull = false;
    this.#resumeIfFree();
  }

  aborted(): void {
    this.#release();
    this.#socket.destroy();
  }

  #fromSocket(length: number, bytes: Buffer): boolean {
    const stream = this.#stream;
    const { clock, log, memory } = stream.context;
    try {
      if (!stream.write(bytes, length) || stream.ended) this.#streamIsFull = true;
      if (this.#meter && !this.#meter.read.spend(clock.monotonicMs(), length)) {
        this.#readIsLimited = true;
        this.#meter.read.wait(() => {
          this.#readIsLimited = false;
          this.#resumeIfFree();
        });
      }
      memory.enforce();
    } catch (error) {
      log.bug('reading from a stream socket', error);
      stream.abort(EndReason.INTERNAL);
    }
    return !this.#streamIsFull && !this.#readIsLimited;
  }

  #resumeIfFree(): void {
    if (!this.#streamIsFull && !this.#readIsLimited) this.#socket.resume();
  }

  readonly #written = (error: Error | null | undefined): void => {
    if (error || !this.#writing || this.#socket.destroyed) return;
    this.#stream.context.buffers.giveBack(this.#writing);
    this.#writing = undefined;
    this.busySinceMs = undefined;
    this.#stallTimer?.cancel();
    this.#stallTimer = undefined;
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
