import { SECOND_MS } from '../../shared/util/time.ts';
import type { Resource } from '../runtime/capacity.ts';
import { Claim, type Claimant } from '../runtime/claim.ts';
import type { Clock } from '../runtime/clock.ts';
import type { Memory } from '../runtime/memory.ts';
import type { PeerShare } from '../runtime/peer-shares.ts';
import { Share } from '../runtime/share.ts';

/** Time for a new link to finish its handshake and get its first circuit. */
const GRACE_MS = 10 * SECOND_MS;
/** Links with no circuit get no such time while they fill this much of the capacity. */
const FLOOD_FRACTION = 0.25;
const Stage = { SPARE: 0, UNUSED: 1, USED: 2 } as const;

interface Link {
  readonly createdMs: number;
  readonly lastReadMs: number;
  readonly lanes: { readonly size: number };
  close(): void;
}

/** What the shares of one node's links have in common. It knows which link to close first. */
export class LinkShares {
  readonly memory: Memory;
  readonly linkBytes: number;
  /** Links with no circuit that are to listed relays, or that we made for ourselves. They go after the others. */
  readonly spareAssured = new Claim();
  readonly #clock: Clock;

  constructor(clock: Clock, memory: Memory, linkBytes: number) {
    this.#clock = clock;
    this.memory = memory;
    this.linkBytes = linkBytes;
    memory.capacity.spareLink = (resource) =>
      this.#spareOf(memory.capacity.peers.spareLinks, resource) ?? this.#spareOf(this.spareAssured, resource);
  }

  #spareOf(spare: Claim, resource: Resource): LinkShare | undefined {
    let link = spare.payer();
    while (link instanceof LinkShare && !link.review()) link = spare.payer();
    if (!(link instanceof LinkShare)) return undefined;
    const held = spare.total * (resource === 'memory' ? this.linkBytes : 1);
    const isFlood = held > this.memory.capacity.used(resource) * FLOOD_FRACTION;
    return isFlood || this.#clock.monotonicMs() - link.createdMs >= GRACE_MS ? link : undefined;
  }
}

/** What one link costs, who pays for it, and what its peer holds through it. */
export class LinkShare implements Claimant {
  /** The circuits that the peer creates are charged under this. */
  readonly held: Share;
  readonly #home: LinkShares;
  readonly #link: Link;
  readonly #spare: Claim;
  #payer: PeerShare;
  /** An assured link is itself counted against nobody, and is not closed while it has a circuit. */
  #isAssured: boolean;
  /** A circuit of our own waits for it to open. */
  #isAwaited = false;
  #isUsed = false;
  #grownBytes = 0;
  #isClosed = false;

  constructor(home: LinkShares, link: Link, payer: PeerShare, isAssured: boolean) {
    this.#home = home;
    this.#link = link;
    this.#payer = payer.join();
    this.#isAssured = isAssured;
    this.held = new Share(payer, this);
    this.#spare = new Claim(isAssured ? home.spareAssured : payer.spareLinks, this);
    this.#count(1);
    this.review();
  }

  get payer(): PeerShare {
    return this.#payer;
  }

  get isAssured(): boolean {
    return this.#isAssured;
  }

  get createdMs(): number {
    return this.#link.createdMs;
  }

  get lastActiveMs(): number {
    return this.#link.lastReadMs;
  }

  /** For buffers that the link keeps, on top of what every link costs. */
  charge(bytes: number): void {
    if (this.#isClosed) return;
    this.#grownBytes += bytes;
    this.held.charge(this.#home.memory.accounts.links, bytes);
  }

  release(bytes: number): void {
    this.charge(-bytes);
  }

  passTo(payer: PeerShare, isAssured: boolean): void {
    if (this.#isClosed) return;
    const former = this.#payer;
    this.#payer = payer.join();
    this.#count(-1);
    this.#isAssured = isAssured;
    this.held.moveUnder(payer);
    this.#spare.moveUnder(isAssured ? this.#home.spareAssured : payer.spareLinks);
    this.#count(1);
    former.leave();
  }

  /** A circuit is to use the link: one of ours, or one that `cause` is extending. */
  wantedBy(cause: PeerShare | undefined, isOpen: boolean): void {
    if (!cause) {
      this.#isAwaited = !isOpen;
      if (!this.#isAssured) this.passTo(this.#payer, true);
      this.review();
    } else if (!isOpen && !this.#isAssured && cause.total < this.#payer.total) {
      // Or a peer could start a dial that others come to wait for, and then have it closed as its own.
      this.passTo(cause, false);
    }
  }

  /** The handshake is over, and those who waited for it have been told. */
  settled(): void {
    this.#isAwaited = false;
    this.review();
  }

  /** Call it when the link may have gained its first circuit, or lost its last. True if it is spare. */
  review(): boolean {
    const isSpare = !this.#isClosed && !this.#isAwaited && this.#link.lanes.size === 0;
    this.#spare.add(Number(isSpare) - this.#spare.total);
    this.held.enterStage(isSpare ? Stage.SPARE : this.#isUsed ? Stage.USED : Stage.UNUSED);
    return isSpare;
  }

  /** A circuit on it has carried more than it takes to build one. */
  noteUse(): void {
    this.#isUsed = true;
    this.#payer.enterStage(Stage.USED);
    this.review();
  }

  shed(): void {
    this.#link.close();
  }

  close(): void {
    this.release(this.#grownBytes);
    this.#isClosed = true;
    this.#count(-1);
    this.review();
    this.#payer.leave();
  }

  #count(links: number): void {
    const { memory, linkBytes } = this.#home;
    const share = this.#isAssured ? memory.capacity.own : this.held;
    share.sockets.add(links);
    share.charge(memory.accounts.links, links * linkBytes);
  }
}
