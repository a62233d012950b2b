import { Duplex } from 'node:stream';
import { EndReason, nameOf } from '../../shared/cells/constants.ts';
import { PeerError } from '../../shared/errors.ts';
import type { Stream } from './stream.ts';

/** A stream takes this much of a write at a time, so that a large shared document is never copied whole. */
const PIECE_BYTES = 32 * 488;
const READ_BYTES = 65_536;

/** The far end or the circuit ended a stream for a reason other than its being done. */
class StreamError extends PeerError {
  readonly reason: number;

  constructor(reason: number) {
    super(`the stream ended: ${nameOf(EndReason, reason)}`);
    this.reason = reason;
  }
}

/** A stream as a Node Duplex. Tor has no half-close, so `end()` ends both directions once the data has gone. */
export function toDuplex(stream: Stream): Duplex {
  return new StreamDuplex(stream);
}

export class StreamDuplex extends Duplex {
  readonly #stream: Stream;
  #write: { rest: Buffer; done: () => void } | undefined;
  #wantsData = false;

  constructor(stream: Stream) {
    // With no read-ahead, unread data stays in the stream, where it is counted and holds the sender back.
    super({ allowHalfOpen: false, readableHighWaterMark: 0 });
    this.#stream = stream;
    stream.attach({
      readable: () => this.#supply(),
      writable: () => this.#continueWrite(),
      aborted: () => this.destroy(new StreamError(stream.ended?.reason ?? EndReason.MISC)),
      busySinceMs: undefined,
    });
  }

  get bytesRead(): number {
    return this.#stream.bytesReceived;
  }

  get bytesWritten(): number {
    return this.#stream.bytesSent;
  }

  override _read(): void {
    this.#wantsData = true;
    queueMicrotask(() => this.#supply());
  }

  override _write(chunk: Buffer, _encoding: BufferEncoding, done: () => void): void {
    this.#write = { rest: chunk, done };
    this.#continueWrite();
  }

  override _final(done: () => void): void {
    this.#stream.end();
    done();
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    this.#stream.detach(error ? EndReason.MISC : EndReason.DONE);
    done(error);
  }

  #supply(): void {
    const stream = this.#stream;
    while (this.#wantsData && stream.buffered > 0) {
      // Not from Node's pool, where a few bytes that wait for a slow reader would pin a whole slab.
      const chunk = Buffer.allocUnsafeSlow(Math.min(stream.buffered, READ_BYTES));
      stream.read(chunk, chunk.length);
      this.#wantsData = false;
      this.push(chunk);
    }
    if (!stream.ended || this.destroyed) return;
    const { by, reason } = stream.ended;
    // Clients end every stream with MISC, so toward us that reason is no failure.
    const isClean = by === 'us' || reason === EndReason.DONE || (reason === EndReason.MISC && !stream.isOurs);
    const isAllRead = stream.buffered === 0 && this.readableLength === 0;
    if (isAllRead && (!isClean || this.#write)) this.destroy(new StreamError(reason));
    else if (stream.buffered === 0 && isClean && !this.#write) this.push(null);
  }

  #continueWrite(): void {
    const write = this.#write;
    if (!write) return;
    while (write.rest.length > 0) {
      const piece = write.rest.subarray(0, PIECE_BYTES);
      write.rest = write.rest.subarray(piece.length);
      if (!this.#stream.write(piece)) return;
    }
    this.#write = undefined;
    write.done();
  }
}
