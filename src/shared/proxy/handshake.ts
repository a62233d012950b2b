import { NO_BYTES } from '../bytes/encoding.ts';
import { PeerError } from '../errors.ts';

/** A proxy's protocol, from our side. It yields bytes to send, or the number of bytes that it must be given next. */
export type ProxySteps = Generator<Buffer | number, void, Buffer>;

/** Asks a proxy for a connection. Its PeerErrors hold none of the proxy's text, which could repeat our credentials. */
export class ProxyHandshake {
  isDone = false;
  readonly #steps: ProxySteps;
  #unread = NO_BYTES;
  #wanted = 0;

  constructor(steps: ProxySteps) {
    this.#steps = steps;
  }

  /** Returns what to send. Begin by giving it no bytes. */
  receive(bytes: Buffer): Buffer {
    const outgoing: Buffer[] = [];
    let unread = Buffer.concat([this.#unread, bytes]);
    while (!this.isDone && unread.length >= this.#wanted) {
      const { done = false, value } = this.#steps.next(unread.subarray(0, this.#wanted));
      unread = unread.subarray(this.#wanted);
      this.isDone = done;
      this.#wanted = typeof value === 'number' ? value : 0;
      if (value instanceof Uint8Array) outgoing.push(value);
    }
    // In TLS and in HTTP the client speaks first.
    if (this.isDone && unread.length > 0) throw new PeerError('it sent more than its answer');
    this.#unread = unread;
    return Buffer.concat(outgoing);
  }
}
