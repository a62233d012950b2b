import { Heap, type HeapItem, NOT_IN_HEAP } from '../../shared/util/heap.ts';

/** What holds a claim, and can be closed to end it. */
export interface Claimant {
  /** When it last carried anything, on the monotonic clock. */
  readonly lastActiveMs: number;
  /** Closes it, and releases what it holds before returning. */
  shed(): void;
}

/** Claims under one parent that are at the same stage and within a factor of two in size. The longest idle is first. */
class Group extends Heap<Claim> {
  readonly rank: number;
  total = 0;

  constructor(rank: number) {
    super();
    this.rank = rank;
  }
}

/**
 * N claims of a size weigh as much as one that is N to this power times as large, so that spreading does not hide a
 * flood. Peers are mostly strangers to each other, and count together less than one peer's links or circuits do.
 */
const CROWD_OF_PEERS = 0.5;
const CROWD_WITHIN_PEER = 0.75;
const RANKS_PER_STAGE = 64;
const MOST_LOOKS = 16;

/**
 * A part of something scarce, in a tree of who holds it: peers, their links, their circuits, their streams. Neither
 * changing a claim nor finding who must pay goes through the others.
 */
export class Claim implements HeapItem {
  readonly claimant: Claimant | undefined;
  /** With all that is claimed under it. */
  total = 0;
  /** When it was last known to be active. */
  priority = 0;
  heapIndex = NOT_IN_HEAP;
  #parent: Claim | undefined;
  #stage = 0;
  #groups: Group[] | undefined;
  #group: Group | undefined;

  constructor(parent?: Claim, claimant?: Claimant) {
    this.#parent = parent;
    this.claimant = claimant;
  }

  /** Whether it is among those who would pay next, at every level above it. */
  get holdsMost(): boolean {
    const parent = this.#parent;
    return !parent || (this.#group !== undefined && this.#group === parent.#heaviestGroup() && parent.holdsMost);
  }

  add(amount: number): void {
    this.total += amount;
    const parent = this.#parent;
    if (!parent || amount === 0) return;
    if (this.#group) this.#group.total += amount;
    this.#regroup(parent);
    parent.add(amount);
  }

  /** Claims at different stages are judged apart, so that a flood of unused circuits does not push out used ones. */
  enterStage(stage: number): void {
    if (stage === this.#stage) return;
    this.#stage = stage;
    if (this.#parent) this.#regroup(this.#parent);
  }

  moveUnder(parent: Claim): void {
    const { total } = this;
    this.add(-total);
    this.#parent = parent;
    this.add(total);
  }

  /** Of the claims directly under it, the longest idle of those that hold most. */
  heaviest(): Claim | undefined {
    const group = this.#heaviestGroup();
    let idlest = group?.first;
    // Traffic does not reorder a group. Those that have had any are put in their place when they are found in front.
    for (let looks = 0; idlest && group?.first && looks < MOST_LOOKS; looks++) {
      const claim = group.first;
      const known = claim.priority;
      claim.priority = claim.#activeMs();
      if (claim.priority < idlest.priority) idlest = claim;
      if (claim.priority === known) break;
      group.place(claim);
    }
    return idlest;
  }

  /** Who must pay: the heaviest claim at each level, down to one that has none under it. */
  payer(): Claimant | undefined {
    return this.heaviest()?.payer() ?? this.claimant;
  }

  #activeMs(): number {
    if (this.claimant) return this.claimant.lastActiveMs;
    let latestMs = 0;
    for (const { first } of this.#groups ?? []) if (first) latestMs = Math.max(latestMs, first.#activeMs());
    return latestMs;
  }

  #heaviestGroup(): Group | undefined {
    const power = (this.#parent ? CROWD_WITHIN_PEER : CROWD_OF_PEERS) - 1;
    let heaviest: Group | undefined;
    let most = 0;
    for (const group of this.#groups ?? []) {
      const weight = group.total * group.size ** power;
      if (weight <= most) continue;
      heaviest = group;
      most = weight;
    }
    return heaviest;
  }

  #regroup(parent: Claim): void {
    const rank = this.total > 0 ? this.#stage * RANKS_PER_STAGE + Math.floor(Math.log2(this.total)) : undefined;
    const old = this.#group;
    if (rank === old?.rank) return;
    if (old) {
      old.remove(this);
      old.total -= this.total;
      if (old.size === 0) parent.#groups = parent.#groups?.filter((group) => group !== old);
    }
    this.#group = rank === undefined ? undefined : parent.#groupOf(rank);
    if (!this.#group) return;
    this.priority = this.#activeMs();
    this.#group.place(this);
    this.#group.total += this.total;
  }

  #groupOf(rank: number): Group {
    for (const group of this.#groups ?? []) if (group.rank === rank) return group;
    const group = new Group(rank);
    // Not push, which would reserve sixteen more places in each of a great many short lists.
    this.#groups = this.#groups?.concat(group) ?? [group];
    return group;
  }
}
