/** What holds a claim, and can be closed to end it. */
export interface Claimant {
  /** When it last carried anything, on the monotonic clock. */
  readonly lastActiveMs: number;
  /** Closes it, and releases what it holds before returning. */
  shed(): void;
}

/** Claims under one parent that are at the same stage and within a factor of two in size, in order of arrival. */
interface Group {
  readonly rank: number;
  total: number;
  count: number;
  first: Claim | undefined;
  last: Claim | undefined;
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
 * changing a claim nor finding who must pay takes longer as claims grow in number.
 */
export class Claim {
  readonly claimant: Claimant | undefined;
  /** With all that is claimed under it. */
  total = 0;
  #parent: Claim | undefined;
  #stage = 0;
  #groups: Group[] | undefined;
  #group: Group | undefined;
  #before: Claim | undefined;
  #after: Claim | undefined;
  #activeWhenQueuedMs = 0;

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
    if (!group || !idlest) return undefined;
    // Traffic does not reorder a group. Those that have had any go to the back when they are found at the front.
    for (let looks = Math.min(group.count, MOST_LOOKS); looks > 0 && group.first; looks--) {
      const claim: Claim = group.first;
      if (claim.#activeMs < idlest.#activeMs) idlest = claim;
      if (claim.#activeMs === claim.#activeWhenQueuedMs) break;
      claim.#unlink(group);
      claim.#append(group);
    }
    return idlest;
  }

  /** Who must pay: the heaviest claim at each level, down to one that has none under it. */
  payer(): Claimant | undefined {
    return this.heaviest()?.payer() ?? this.claimant;
  }

  get #activeMs(): number {
    if (this.claimant) return this.claimant.lastActiveMs;
    let latestMs = 0;
    for (const { last } of this.#groups ?? []) if (last) latestMs = Math.max(latestMs, last.#activeMs);
    return latestMs;
  }

  #heaviestGroup(): Group | undefined {
    const power = (this.#parent ? CROWD_WITHIN_PEER : CROWD_OF_PEERS) - 1;
    let heaviest: Group | undefined;
    let most = 0;
    for (const group of this.#groups ?? []) {
      const weight = group.total * group.count ** power;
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
      this.#unlink(old);
      old.total -= this.total;
      if (--old.count === 0) parent.#groups = parent.#groups?.filter((group) => group !== old);
    }
    this.#group = rank === undefined ? undefined : parent.#groupOf(rank);
    if (!this.#group) return;
    this.#append(this.#group);
    this.#group.total += this.total;
    this.#group.count++;
  }

  #groupOf(rank: number): Group {
    for (const group of this.#groups ?? []) if (group.rank === rank) return group;
    const group: Group = { rank, total: 0, count: 0, first: undefined, last: undefined };
    // Not push, which would reserve sixteen more places in each of a great many short lists.
    this.#groups = this.#groups?.concat(group) ?? [group];
    return group;
  }

  #append(group: Group): void {
    this.#activeWhenQueuedMs = this.#activeMs;
    this.#before = group.last;
    if (group.last) group.last.#after = this;
    else group.first = this;
    group.last = this;
  }

  #unlink(group: Group): void {
    if (this.#before) this.#before.#after = this.#after;
    else group.first = this.#after;
    if (this.#after) this.#after.#before = this.#before;
    else group.last = this.#before;
    this.#before = undefined;
    this.#after = undefined;
  }
}
