import { IntMap } from '../../shared/util/int-map.ts';

/** The DESTROYs that a channel has yet to send, oldest first. */
export class DestroyQueue {
  readonly sinceMs: number;
  /** How many circuits the channel still had when the first of these was queued. */
  readonly circuitsBefore: number;
  readonly #reasons = new IntMap<number>();
  #arriving: number[] = [];
  /** Reversed, so that the oldest is last. */
  #leaving: number[] = [];

  constructor(sinceMs: number, circuitsBefore: number) {
    this.sinceMs = sinceMs;
    this.circuitsBefore = circuitsBefore;
  }

  get size(): number {
    return this.#reasons.size;
  }

  has(circuitId: number): boolean {
    return this.#reasons.has(circuitId);
  }

  /** The id must not be waiting already. */
  push(circuitId: number, reason: number): void {
    this.#reasons.set(circuitId, reason);
    this.#arriving.push(circuitId);
  }

  /** It must not be empty. */
  shift(): { circuitId: number; reason: number } {
    if (this.#leaving.length === 0) [this.#leaving, this.#arriving] = [this.#arriving.reverse(), this.#leaving];
    const circuitId = this.#leaving.pop() as number;
    const reason = this.#reasons.get(circuitId) as number;
    this.#reasons.delete(circuitId);
    return { circuitId, reason };
  }
}
