import { createHash, randomBytes } from 'node:crypto';

/** One end of an in-memory link on virtual time. A test can slow it, stall it, cut it, or put bytes into it. */
export class SimTransport {
  descriptor = -1;
  delayMs = 1;
  /** Reads are cut to this size, so that cells straddle them. */
  chunkBytes = 16_384;
  /** While true, what this end writes does not complete. */
  isStalled = false;
  writes = [];
  peer = null;
  #clock;
  #session;
  #events = null;
  #isPaused = false;
  #arriving = [];
  #unsent = [];
  #lastDueMs = 0;

  constructor(clock, session = { secret: randomBytes(32), certificate: null }) {
    this.#clock = clock;
    this.#session = session;
  }

  /** The other end, as a relay with this TLS certificate would accept it. */
  accept(certificate) {
    this.#session.certificate = certificate;
    this.peer = new SimTransport(this.#clock, this.#session);
    this.peer.peer = this;
    this.#clock.after(this.delayMs, () => {
      this.#events?.connected();
      this.peer.#events?.secured();
      this.#events?.secured();
    });
    return this.peer;
  }

  start(events) {
    this.#events = events;
  }

  write(bytes, done = () => {}) {
    this.#unsent.push({ bytes: Buffer.from(bytes), done });
    this.flush();
  }

  flush() {
    if (this.isStalled) return;
    for (const { bytes, done } of this.#unsent.splice(0)) {
      this.writes.push(bytes.length);
      this.#later(() => this.peer.#receive(bytes));
      this.#clock.soon(() => this.#events && done());
    }
  }

  pause() {
    this.#isPaused = true;
  }

  resume() {
    this.#isPaused = false;
    this.#clock.soon(() => this.#receive());
  }

  grow(bytes) {
    this.#events?.grew(bytes);
  }

  fail(error = new Error('cut')) {
    this.#events?.failed(error);
  }

  destroy() {
    this.#events = null;
    this.#later(() => this.peer?.fail());
  }

  certificate() {
    return this.#session.certificate;
  }

  exportKeyingMaterial(length, label, context) {
    return createHash('sha256').update(this.#session.secret).update(label).update(context).digest().subarray(0, length);
  }

  #later(action) {
    this.#lastDueMs = Math.max(this.#lastDueMs, this.#clock.monotonicMs() + this.delayMs);
    this.#clock.after(this.#lastDueMs - this.#clock.monotonicMs(), action);
  }

  #receive(bytes) {
    for (let at = 0; at < (bytes?.length ?? 0); at += this.chunkBytes)
      this.#arriving.push(bytes.subarray(at, at + this.chunkBytes));
    while (this.#arriving.length > 0 && !this.#isPaused) {
      const chunk = this.#arriving.shift();
      this.#events?.received(chunk.length, chunk);
    }
  }
}
