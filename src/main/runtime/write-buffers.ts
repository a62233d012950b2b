import type { Account } from './memory.ts';

/** Four full TLS records. Larger writes would cost no less per byte, and leave larger buffers behind in Node. */
export const MAX_WRITE_BYTES = 65_536;

const SMALLEST_BITS = 10;
const MAX_SPARE_BYTES = 4 << 20;

/** Buffers for writes in flight, in power-of-two sizes. They are used again, so that writing leaves no garbage. */
export class WriteBuffers {
  readonly #account: Account;
  readonly #spare: Buffer[][] = [];
  #spareBytes = 0;

  constructor(account: Account) {
    this.#account = account;
  }

  /** A buffer of at least `bytes`. */
  take(bytes: number): Buffer {
    const bits = bitsFor(bytes);
    const spare = this.#spare[bits]?.pop();
    if (spare) this.#spareBytes -= spare.length;
    this.#account.charge(1 << bits);
    return spare ?? Buffer.allocUnsafeSlow(1 << bits);
  }

  /** For a buffer whose write has completed. */
  giveBack(buffer: Buffer): void {
    this.abandon(buffer);
    if (this.#spareBytes + buffer.length > MAX_SPARE_BYTES) return;
    this.#spareBytes += buffer.length;
    const bits = bitsFor(buffer.length);
    this.#spare[bits] ??= [];
    this.#spare[bits].push(buffer);
  }

  /** For a buffer that a closing socket may still be reading. */
  abandon(buffer: Buffer): void {
    this.#account.release(buffer.length);
  }

  trim(): void {
    this.#spare.length = 0;
    this.#spareBytes = 0;
  }
}

function bitsFor(bytes: number): number {
  return Math.max(SMALLEST_BITS, 32 - Math.clz32(bytes - 1));
}
