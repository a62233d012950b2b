import type { Memory } from '../runtime/memory.ts';

/** What one link costs, and what its peer holds through it. */
export class LinkShare {
  /** What the peer's circuits and streams cost us, besides their data. */
  heldBytes = 0;
  grownBytes = 0;
  readonly #memory: Memory;
  readonly #linkBytes: number;

  constructor(memory: Memory, linkBytes: number) {
    this.#memory = memory;
    this.#linkBytes = linkBytes;
    memory.accounts.links.charge(linkBytes);
  }

  /** A link may hold twice the room that is left, so that no few links can take all of it. */
  get mayHoldMore(): boolean {
    return this.heldBytes < 2 * this.#memory.roomForMore;
  }

  /** For buffers that the link keeps, on top of what every link costs. */
  charge(bytes: number): void {
    this.grownBytes += bytes;
    this.#memory.accounts.links.charge(bytes);
  }

  release(bytes: number): void {
    this.charge(-bytes);
  }

  close(): void {
    this.#memory.accounts.links.release(this.#linkBytes + this.grownBytes);
  }
}
