import { randomInt } from 'node:crypto';
import type { LinkIdentity } from '../../shared/crypto/link-certs.ts';

const MAX_TRIES = 64;

/** The half of a link's circuit ids that is ours to choose from. Ids are signed 32-bit numbers, which V8 does not box. */
export class CircuitIds {
  readonly #half: number;
  /** On link 3 a client has no key to compare, so it may use any id. */
  readonly #ours: 'high' | 'low' | 'neither';

  constructor(version: number, isInitiator: boolean, own: LinkIdentity | undefined, peer: LinkIdentity | undefined) {
    this.#half = version >= 4 ? 2 ** 31 : 2 ** 15;
    if (version >= 4) this.#ours = isInitiator ? 'high' : 'low';
    else if (!peer) this.#ours = 'neither';
    else this.#ours = own && own.rsaDer.compare(peer.rsaDer) < 0 ? 'low' : 'high';
  }

  /** Undefined if the half seems to be full. Ids are random, so that they say nothing of how many went before. */
  choose(isTaken: (id: number) => boolean): number | undefined {
    for (let tries = 0; tries < MAX_TRIES && this.#ours !== 'neither'; tries++) {
      const id = randomInt(1, this.#half) | (this.#ours === 'high' ? this.#half : 0);
      if (!isTaken(id)) return id;
    }
    return undefined;
  }

  isPeers(id: number): boolean {
    return this.#ours !== (id >>> 0 >= this.#half ? 'high' : 'low');
  }
}
