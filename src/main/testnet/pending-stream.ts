import { Duplex } from 'node:stream';

/** Stands for a stream that is still being opened, as a socket does while it connects. Destroying it gives up. */
export class PendingStream extends Duplex {
  readonly #abandoned = new AbortController();
  #stream: Duplex | undefined;

  constructor(open: (signal: AbortSignal) => Promise<Duplex>) {
    super({ allowHalfOpen: false });
    open(this.#abandoned.signal).then(
      (stream) => this.#adopt(stream),
      (error) => this.destroy(error),
    );
  }

  override _read(): void {
    this.#stream?.resume();
  }

  override _write(chunk: Buffer, _encoding: BufferEncoding, done: (error?: Error | null) => void): void {
    // Once the far end has finished, a failed write would only cost the reader what is left of the answer.
    this.#whenOpen((stream) => (stream.writable ? stream.write(chunk, done) : done()));
  }

  override _final(done: () => void): void {
    this.#whenOpen((stream) => stream.end(() => done()));
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    if (this.#stream) this.#stream.destroy();
    else this.#abandoned.abort();
    done(error);
  }

  #adopt(stream: Duplex): void {
    if (this.destroyed) return void stream.destroy();
    this.#stream = stream
      .on('data', (chunk) => this.push(chunk) || stream.pause())
      .on('end', () => this.push(null))
      .on('error', (error) => this.destroy(error));
    this.emit('connect');
  }

  #whenOpen(use: (stream: Duplex) => void): void {
    if (this.#stream) use(this.#stream);
    else this.once('connect', () => this.#whenOpen(use));
  }
}
