import { Claim, type Claimant } from './claim.ts';
import type { Account } from './memory.ts';

/** What a peer, link, circuit or stream holds of the node's capacity. Its own claim is in bytes. */
export class Share extends Claim {
  #parent: Share | undefined;
  /** Made on first use, since most circuits never have a socket under them. */
  #sockets: Claim | undefined;

  constructor(parent?: Share, claimant?: Claimant) {
    super(parent, claimant);
    this.#parent = parent;
  }

  get sockets(): Claim {
    this.#sockets ??= new Claim(this.#parent?.sockets, this.claimant);
    return this.#sockets;
  }

  charge(account: Account, bytes: number): void {
    account.charge(bytes);
    this.add(bytes);
  }

  release(account: Account, bytes: number): void {
    this.charge(account, -bytes);
  }

  override enterStage(stage: number): void {
    super.enterStage(stage);
    this.#sockets?.enterStage(stage);
  }

  override moveUnder(parent: Share): void {
    this.#parent = parent;
    super.moveUnder(parent);
    this.#sockets?.moveUnder(parent.sockets);
  }
}
