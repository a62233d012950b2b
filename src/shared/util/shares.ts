import { Heap, type HeapItem, NOT_IN_HEAP } from './heap.ts';

/** Small enough that age only breaks ties between equal holdings. */
const AGE_STEP = 2 ** -36;

/** An item, or an owner of items or of other owners. Siblings form a ring, whose first is the oldest or the next served. */
class Member<Item> implements HeapItem {
  readonly parent: Member<Item> | undefined;
  readonly key: unknown;
  readonly arrival: number;
  held = 0;
  /** The first in its parent's heap holds most, and of equals it came first. */
  priority = 0;
  heapIndex = NOT_IN_HEAP;
  before: Member<Item> = this;
  after: Member<Item> = this;
  first: Member<Item> | undefined;
  owners: { readonly byKey: Map<unknown, Member<Item>>; readonly byHolding: Heap<Member<Item>> } | undefined;

  constructor(parent: Member<Item> | undefined, key: unknown, arrival = 0) {
    this.arrival = arrival;
    this.parent = parent;
    this.key = key;
  }

  append(child: Member<Item>): void {
    this.first ??= child;
    child.after = this.first;
    child.before = this.first === child ? child : this.first.before;
    child.before.after = child;
    child.after.before = child;
  }

  unlink(child: Member<Item>): void {
    child.before.after = child.after;
    child.after.before = child.before;
    if (this.first === child) this.first = child.after === child ? undefined : child.after;
  }
}

/**
 * Who holds how much of a shared pool, so that whoever holds most can be made to pay, and all can be served in turn.
 * An item's owners go from the widest to the narrowest, such as an address, a link and a circuit; every item of one
 * pool has the same number of them. To keep a limit, add the newcomer, and then drop `loserTo` it.
 */
export class Shares<Item> {
  readonly #root = new Member<Item>(undefined, undefined);
  readonly #items = new Map<Item, Member<Item>>();
  #arrivals = 0;

  get size(): number {
    return this.#items.size;
  }

  /** In the order in which they were added. */
  [Symbol.iterator](): IterableIterator<Item> {
    return this.#items.keys();
  }

  has(item: Item): boolean {
    return this.#items.has(item);
  }

  /** The weight of all that this owner holds, or without one, that everyone does. */
  heldBy(...owners: readonly unknown[]): number {
    return this.#owner(owners)?.held ?? 0;
  }

  /** Takes all of an item's owners. */
  oldestOf(...owners: readonly unknown[]): Item | undefined {
    return this.#owner(owners)?.first?.key as Item | undefined;
  }

  add(item: Item, owners: readonly unknown[], weight = 1): void {
    this.delete(item);
    let parent = this.#root;
    for (const key of owners) {
      parent.owners ??= { byKey: new Map(), byHolding: new Heap() };
      let owner = parent.owners.byKey.get(key);
      if (!owner) {
        owner = new Member(parent, key, (this.#arrivals++ * AGE_STEP) % 1);
        parent.owners.byKey.set(key, owner);
        parent.append(owner);
      }
      parent = owner;
    }
    const member = new Member(parent, item);
    parent.append(member);
    this.#items.set(item, member);
    this.#addWeight(member, weight);
  }

  delete(item: Item): boolean {
    let member = this.#items.get(item);
    if (!member) return false;
    this.#items.delete(item);
    this.#addWeight(member, -member.held);
    for (; member.parent && !member.first; member = member.parent) {
      member.parent.unlink(member);
      member.parent.owners?.byKey.delete(member.key);
      member.parent.owners?.byHolding.remove(member);
    }
    return true;
  }

  /** Makes the item its owner's newest. */
  touch(item: Item): void {
    const member = this.#items.get(item);
    member?.parent?.unlink(member);
    member?.parent?.append(member);
  }

  /** Removes the oldest item of the owner whose turn it is. Owners take turns at every level. */
  shift(): Item | undefined {
    let member = this.#root;
    while (member.first) {
      const next = member.first;
      if (member.owners) member.first = next.after;
      member = next;
    }
    if (member === this.#root) return undefined;
    this.delete(member.key as Item);
    return member.key as Item;
  }

  /** An item of whoever holds most, at every level. It stays in the pool. */
  ofHeaviest(which: 'oldest' | 'newest'): Item | undefined {
    return heaviestUnder(this.#root, which);
  }

  /** An item of someone who holds more than the newcomer's owner does, at the widest level where there is one. */
  payerFor(newcomer: Item, which: 'oldest' | 'newest'): Item | undefined {
    let richer: Member<Item> | undefined;
    for (let own = this.#items.get(newcomer)?.parent; own?.parent; own = own.parent) {
      const heaviest = own.parent.owners?.byHolding.first;
      if (heaviest && heaviest.held > own.held) richer = heaviest;
    }
    return richer && heaviestUnder(richer, which);
  }

  /**
   * Who leaves a pool that the newcomer has overfilled: the newest item of a richer owner; else the oldest of an equal
   * one, if the newcomer is its owner's only item; else the newcomer.
   */
  loserTo(newcomer: Item): Item {
    const member = this.#items.get(newcomer);
    const isAlone = member?.after === member;
    return this.payerFor(newcomer, 'newest') ?? (isAlone ? this.#oldestPeerOf(member) : undefined) ?? newcomer;
  }

  /** The oldest item under the nearest owner that the member shares with any other. */
  #oldestPeerOf(member: Member<Item> | undefined): Item | undefined {
    let owner = member?.parent;
    while (owner?.parent && owner.held === member?.held) owner = owner.parent;
    return owner && heaviestUnder(owner, 'oldest');
  }

  #owner(owners: readonly unknown[]): Member<Item> | undefined {
    let member: Member<Item> | undefined = this.#root;
    for (const key of owners) member = member?.owners?.byKey.get(key);
    return member;
  }

  #addWeight(item: Member<Item>, weight: number): void {
    for (let member: Member<Item> | undefined = item; member; member = member.parent) {
      member.held += weight;
      member.priority = member.arrival - member.held;
      member.parent?.owners?.byHolding.place(member);
    }
  }
}

function heaviestUnder<Item>(owner: Member<Item>, which: 'oldest' | 'newest'): Item | undefined {
  let member = owner;
  while (member.owners?.byHolding.first) member = member.owners.byHolding.first;
  return (which === 'oldest' ? member.first : member.first?.before)?.key as Item | undefined;
}
