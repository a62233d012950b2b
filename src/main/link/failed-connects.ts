import type { Endpoint } from '../../shared/policy/address.ts';
import type { RelayIdentity } from '../../shared/relay-target.ts';
import { dialKey } from './channel-choice.ts';

const MAX_REMEMBERED = 4096;

/** Dials that failed lately, so that a stream of EXTENDs cannot make us hammer an address. */
export class FailedConnects {
  readonly #untilMs = new Map<string, number>();

  note(to: Endpoint, identity: RelayIdentity, untilMs: number): void {
    const key = dialKey(to, identity);
    this.#untilMs.delete(key);
    this.#untilMs.set(key, untilMs);
    for (const oldest of this.#untilMs.keys()) {
      if (this.#untilMs.size <= MAX_REMEMBERED) break;
      this.#untilMs.delete(oldest);
    }
  }

  clear(): void {
    this.#untilMs.clear();
  }

  has(to: Endpoint, identity: RelayIdentity, nowMs: number): boolean {
    return nowMs < (this.#untilMs.get(dialKey(to, identity)) ?? Number.NEGATIVE_INFINITY);
  }
}
