import { peerOf } from '../../shared/policy/address.ts';
import { Claim } from './claim.ts';
import { Share } from './share.ts';

/** All that one peer holds, however many connections it uses. */
export class PeerShare extends Share {
  /** Its links that have no circuit, counted one each. */
  readonly spareLinks: Claim;
  readonly #key: string;
  readonly #table: Map<string, PeerShare>;
  #users = 0;

  constructor(peers: PeerShares, table: Map<string, PeerShare>, key: string) {
    super(peers.all);
    this.spareLinks = new Claim(peers.spareLinks);
    this.#table = table;
    this.#key = key;
  }

  /** For each connection that is counted against it, until `leave`. */
  join(): this {
    this.#users++;
    this.#table.set(this.#key, this);
    return this;
  }

  leave(): void {
    this.#users--;
    this.#forgetIfUnused();
  }

  /** A stream can outlive its link, and must not be forgotten with it. */
  override add(bytes: number): void {
    super.add(bytes);
    this.#forgetIfUnused();
  }

  #forgetIfUnused(): void {
    if (this.#users === 0 && this.total === 0 && this.#table.get(this.#key) === this) this.#table.delete(this.#key);
  }
}

/** Says who counts as one peer: a listed relay, an IPv4 address, or an IPv6 /48. */
export class PeerShares {
  readonly all = new Share();
  readonly spareLinks = new Claim();
  readonly #table = new Map<string, PeerShare>();

  get size(): number {
    return this.#table.size;
  }

  at(host: string): PeerShare {
    return this.#named(peerOf(host));
  }

  /** Only for a listed relay: any other identity is free to make. */
  relay(rsaId: Buffer): PeerShare {
    return this.#named(rsaId.toString('hex'));
  }

  #named(key: string): PeerShare {
    return this.#table.get(key) ?? new PeerShare(this, this.#table, key);
  }
}
