import { setImmediate } from 'node:timers/promises';
import { Shares } from '../../../shared/util/shares.ts';

/** Each piece is compressed alone. A client's request for 500 microdescriptors fits in one. */
const PIECE_BYTES = 1 << 20;

/** Lets a server's readers make their compressed pieces one at a time, in one buffer. */
export class CompressionTurns {
  readonly #waiting = new Shares<() => void>();
  #isTaken = false;
  #scratch: WeakRef<Buffer> | undefined;

  /** For a piece's plain bytes, during a turn. A new one for each would cost as much as compressing it. */
  get scratch(): Buffer {
    const scratch = this.#scratch?.deref() ?? Buffer.allocUnsafeSlow(PIECE_BYTES);
    this.#scratch = new WeakRef(scratch);
    return scratch;
  }

  /** Owners take turns. The event loop turns between tasks, so that a crowd of readers cannot hold up cells. */
  async take<T>(owners: readonly unknown[], task: () => Promise<T>): Promise<T> {
    if (this.#isTaken) await new Promise<void>((resolve) => this.#waiting.add(resolve, owners));
    this.#isTaken = true;
    try {
      return await task();
    } finally {
      void setImmediate().then(() => this.#handOn());
    }
  }

  #handOn(): void {
    const next = this.#waiting.shift();
    this.#isTaken = next !== undefined;
    next?.();
  }
}
