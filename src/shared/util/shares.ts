import { Heap, type HeapItem, NOT_IN_HEAP } from './heap.ts';

/** An item, or an owner of items or of other owners. Siblings form a ring, whose first is the oldest or the next served. */
class Member<Item> implements HeapItem {
  readonly parent: Member<Item> | undefined;
  readonly key: unknown;
  /** Minus what it holds, so that the first in its parent's heap holds most. */
  priority = 0;
  heapIndex = NOT_IN_HEAP;
  before: Member<Item> = this;
  after: Member<Item> = this;
  first: Member<Item> | undefined;
  owners: { readonly byKey: Map<unknown, Member<Item>>; readonly byHolding: Heap<Member<Item>> } | undefined;

  constructor(parent: Member<Item> | undefined, key: unknown) {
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
 * pool has the same number of them. To keep a limit, add the newcomer, and then drop one of the heaviest owner's.
 */
export class Shares<Item> {
  readonly #root = new Member<Item>(undefined, undefined);
  readonly #items = new Map<Item, Member<Item>>();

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
    let member: Member<Item> | undefined = this.#root;
    for (const key of owners) member = member?.owners?.byKey.get(key);
    return 0 - (member?.priority ?? 0);
  }

  add(item: Item, owners: readonly unknown[], weight = 1): void {
    this.delete(item);
    let parent = this.#root;
    for (const key of owners) {
      parent.owners ??= { byKey: new Map(), byHolding: new Heap() };
      let owner = parent.owners.byKey.get(key);
      if (!owner) {
        owner = new Member(parent, key);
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
    this.#addWeight(member, member.priority);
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
    let member = this.#root;
    while (member.owners?.byHolding.first) member = member.owners.byHolding.first;
    return (which === 'oldest' ? member.first : member.first?.before)?.key as Item | undefined;
  }

  #addWeight(item: Member<Item>, weight: number): void {
    for (let member: Member<Item> | undefined = item; member; member = member.parent) {
      member.priority -= weight;
      member.parent?.owners?.byHolding.place(member);
    }
  }
}
