import { toHex } from '../../shared/bytes/encoding.ts';
import { type Endpoint, formatEndpoint } from '../../shared/policy/address.ts';
import type { RelayIdentity } from '../../shared/relay-target.ts';

const MAX_REMEMBERED = 4096;

/** Dials that failed lately, so that a stream of EXTENDs cannot make us hammer an address. */
export class FailedConnects {
  readonly #untilMs = new Map<string, number>();

  note(to: Endpoint, identity: RelayIdentity, untilMs: number): void {
    const key = keyOf(to, identity);
    this.#untilMs.delete(key);
    this.#untilMs.set(key, untilMs);
    for (const oldest of this.#untilMs.keys()) {
      if (this.#untilMs.size <= MAX_REMEMBERED) break;
      this.#untilMs.delete(oldest);
    }
  }

  has(to: Endpoint, identity: RelayIdentity, nowMs: number): boolean {
    return nowMs < (this.#untilMs.get(keyOf(to, identity)) ?? Number.NEGATIVE_INFINITY);
  }
}

/** Both identities count, or an EXTEND with a false one could bar us from the real relay. */
function keyOf(to: Endpoint, { rsaId, ed25519Id }: RelayIdentity): string {
  return `${formatEndpoint(to)} ${toHex(rsaId)} ${ed25519Id && toHex(ed25519Id)}`;
}
