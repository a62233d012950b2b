import { MAX_WRITE_BYTES, type WriteBuffers } from '../runtime/write-buffers.ts';

interface Chunk {
  readonly buffer: Buffer;
  readonly sinceMs: number;
  from: number;
  to: number;
}

/** What a stream has been given and cannot yet send. It is usually the rest of one read, kept whole with one copy. */
export class Backlog {
  readonly #buffers: WriteBuffers;
  readonly #chunks: Chunk[] = [];

  constructor(buffers: WriteBuffers) {
    this.#buffers = buffers;
  }

  get first(): Chunk | undefined {
    return this.#chunks.length > 0 ? this.#chunks[0] : undefined;
  }

  append(source: Buffer, from: number, to: number, nowMs: number): void {
    for (let at = from; at < to; ) {
      let last = this.#chunks.at(-1);
      if (!last || last.to === last.buffer.length) {
        last = { buffer: this.#buffers.take(Math.min(to - at, MAX_WRITE_BYTES)), sinceMs: nowMs, from: 0, to: 0 };
        this.#chunks.push(last);
      }
      const count = source.copy(last.buffer, last.to, at, to);
      last.to += count;
      at += count;
    }
  }

  dropFirst(): void {
    const chunk = this.#chunks.shift();
    if (chunk) this.#buffers.giveBack(chunk.buffer);
  }

  clear(): void {
    while (this.first) this.dropFirst();
  }
}
