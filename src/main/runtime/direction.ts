import { Heap, type HeapItem, NOT_IN_HEAP } from '../../shared/util/heap.ts';
import type { Clock, Timer } from './clock.ts';
import { TokenBucket } from './token-bucket.ts';

export const UNLIMITED = 2 ** 40;
export const MAX_TURN_BYTES = 65_536;
/** Less than this is not worth a system call. */
export const MIN_TURN_BYTES = 1024;
/** A few cells: all that a quiet connection needs. */
const LIGHT_TURN_BYTES = 2048;
/** Added to the count of a user that has just filled a turn, or a crowd of new ones would go ahead of a steady quiet one. */
const BACKLOG_BYTES = 32_768;
const WAKE_INTERVAL_MS = 10;
const HALF_LIFE_MS = 1000;

/** A connection, as the queue for tokens sees it. */
export interface Waiter {
  /** Sets tokens aside for it. */
  grant(bytes: number): void;
  /** Gives up what it has not used of them, and says how much that is. */
  surrender(): number;
  wake(): void;
}

/** Who takes a turn: one link, or all the sockets of one owner. */
export class User implements HeapItem {
  readonly line: Line;
  priority = 0;
  heapIndex = NOT_IN_HEAP;
  /** What it moved without tokens. It pays this from its own turns, so the buckets never go into debt. */
  owed = 0;
  waiters: Set<Waiter> | undefined;
  #recentBytes = 0;
  #decayedAtMs = 0;
  /** Since the count last decayed, which it does each time that the user begins to wait. */
  #latestBytes = 0;
  /** Granted in this round, which counts as moved until the next. */
  promised = 0;

  constructor(line: Line) {
    this.line = line;
  }

  note(nowMs: number, bytes: number): void {
    if (nowMs - this.#decayedAtMs > HALF_LIFE_MS / 4) this.#decay(nowMs);
    this.#recentBytes += bytes;
    this.#latestBytes += bytes;
  }

  /** A busy user gets fewer, longer turns, which cost less CPU. */
  get turnBytes(): number {
    return Math.max(LIGHT_TURN_BYTES, this.#recentBytes / 4);
  }

  /** Everyone's count halves at the same pace, so its logarithm plus the time keeps the order while they wait. */
  rank(nowMs: number): void {
    const isBacklogged = this.owed > LIGHT_TURN_BYTES || this.#latestBytes >= LIGHT_TURN_BYTES;
    this.#decay(nowMs);
    const least = isBacklogged ? BACKLOG_BYTES : MIN_TURN_BYTES;
    this.priority = Math.log2(least + this.#recentBytes + this.promised) + nowMs / HALF_LIFE_MS;
  }

  #decay(nowMs: number): void {
    if (nowMs <= this.#decayedAtMs) return;
    this.#recentBytes *= 2 ** ((this.#decayedAtMs - nowMs) / HALF_LIFE_MS);
    this.#decayedAtMs = nowMs;
    this.#latestBytes = 0;
  }
}

/** The users of one kind, links or sockets, that draw on the same buckets. Lines that wait get equal numbers of bytes. */
export class Line {
  readonly direction: Direction;
  readonly isRelayed: boolean;
  readonly users = new Heap<User>();
  /** The same users, by how long they have waited. */
  readonly byAge = new Set<User>();
  /** How many more bytes have gone to the lightest than to the longest waiting. */
  lightLead = 0;
  /** Those that are woken together and share `pot`, because the scheduler chooses among them cell by cell. */
  readonly together = new Set<Waiter>();
  pot = 0;
  grantedBytes = 0;

  constructor(direction: Direction, isRelayed: boolean) {
    this.direction = direction;
    this.isRelayed = isRelayed;
  }

  get isWaiting(): boolean {
    return this.users.size > 0 || this.together.size > 0;
  }

  /** The least that is handed out, unless the bucket can never hold so much. */
  get minTurnBytes(): number {
    const { all, relayed } = this.direction;
    return Math.max(1, Math.min(MIN_TURN_BYTES, all.burst, this.isRelayed ? relayed.burst : UNLIMITED));
  }

  tokens(nowMs: number): number {
    const all = this.direction.all.available(nowMs);
    return this.isRelayed ? Math.min(all, this.direction.relayed.available(nowMs)) : all;
  }

  /** The tokens that may be had without waiting: none, if others already wait for them. */
  freeTokens(nowMs: number): number {
    const { direction } = this;
    return direction.waiting > 0 && direction.isContended(this, nowMs) ? 0 : this.tokens(nowMs);
  }

  take(nowMs: number, bytes: number): void {
    this.direction.all.spend(nowMs, bytes);
    if (this.isRelayed) this.direction.relayed.spend(nowMs, bytes);
  }

  refund(bytes: number): void {
    this.direction.all.refund(bytes);
    if (this.isRelayed) this.direction.relayed.refund(bytes);
  }
}

/** One direction of the node's traffic: its buckets, its totals, and the order in which connections get scarce tokens. */
export class Direction {
  readonly clock: Clock;
  readonly all: TokenBucket;
  readonly relayed: TokenBucket;
  bytes = 0;
  ipv6Bytes = 0;
  /** How often the node's own limit has been reached. */
  exhaustions = 0;
  waiting = 0;
  readonly #lines = [false, true, false, true].map((isRelayed) => new Line(this, isRelayed));
  readonly #owners = new WeakMap<object, User>();
  readonly #granted = new Map<Waiter, User>();
  readonly #onExhausted: () => void;
  /** The count of the line that was last served. One that begins to wait starts from here. */
  #grantedBytes = 0;
  #timer: Timer | undefined;

  constructor(clock: Clock, onExhausted: () => void) {
    this.all = new TokenBucket(UNLIMITED, UNLIMITED, clock.monotonicMs());
    this.relayed = new TokenBucket(UNLIMITED, UNLIMITED, clock.monotonicMs());
    this.clock = clock;
    this.#onExhausted = onExhausted;
  }

  user(isRelayed: boolean, owner: object | undefined): User {
    const line = this.#lines[(owner ? 2 : 0) + Number(isRelayed)] as Line;
    if (!owner) return new User(line);
    const user = this.#owners.get(owner) ?? new User(line);
    this.#owners.set(owner, user);
    return user;
  }

  /** Those who wait only for RelayBandwidthRate hold up nobody to whom it does not apply. */
  isContended(line: Line, nowMs: number): boolean {
    if (line.isRelayed || this.all.available(nowMs) <= this.relayed.available(nowMs) + MAX_TURN_BYTES) return true;
    return this.#lines.some((other) => !other.isRelayed && other.isWaiting);
  }

  wait(user: User, waiter: Waiter, isTogether: boolean): void {
    const { line } = user;
    const nowMs = this.clock.monotonicMs();
    if (this.waiting++ === 0 && line.tokens(nowMs) < MAX_TURN_BYTES) {
      this.exhaustions++;
      this.#onExhausted();
    }
    if (!line.isWaiting) line.grantedBytes = Math.max(line.grantedBytes, this.#grantedBytes);
    if (isTogether) {
      line.together.add(waiter);
    } else if (user.waiters) {
      user.waiters.add(waiter);
    } else {
      user.waiters = new Set([waiter]);
      this.#requeue(user, nowMs);
    }
    this.#timer ??= this.clock.every(WAKE_INTERVAL_MS, () => this.#round());
  }

  /** Lets `waiter` keep tokens until the next round. */
  lend(user: User, waiter: Waiter, bytes: number): void {
    waiter.grant(bytes);
    user.promised += bytes;
    this.#granted.set(waiter, user);
  }

  forget(user: User, waiter: Waiter): void {
    this.#leave(user, waiter);
    if (this.#granted.delete(waiter)) this.#reclaim(user, waiter);
    this.#stopIfIdle();
  }

  #leave(user: User, waiter: Waiter): void {
    if (user.line.together.delete(waiter) || user.waiters?.delete(waiter)) this.waiting--;
    if (user.waiters?.size !== 0) return;
    user.waiters = undefined;
    user.line.users.remove(user);
    user.line.byAge.delete(user);
  }

  #reclaim(user: User, waiter: Waiter): void {
    user.line.refund(waiter.surrender());
    user.promised = 0;
  }

  #stopIfIdle(): void {
    if (this.waiting > 0 || this.#granted.size > 0) return;
    this.#timer?.cancel();
    this.#timer = undefined;
  }

  /** Takes back what the last round's turns left unused, and hands out what the buckets hold. */
  #round(): void {
    const nowMs = this.clock.monotonicMs();
    for (const [waiter, user] of this.#granted) this.#reclaim(user, waiter);
    this.#granted.clear();
    for (const line of this.#lines) {
      line.refund(line.pot);
      line.pot = 0;
    }
    const woken: Waiter[] = [];
    for (let line = this.#nextLine(nowMs); line; line = this.#nextLine(nowMs)) {
      this.#grantedBytes = line.grantedBytes;
      const bytes = line.users.size > 0 ? this.#serveNext(line, nowMs, woken) : this.#fillPot(line, nowMs);
      line.take(nowMs, bytes);
      line.grantedBytes += bytes;
    }
    for (const line of this.#lines) {
      if (line.pot === 0) continue;
      for (const waiter of line.together) woken.push(waiter);
      this.waiting -= line.together.size;
      line.together.clear();
    }
    this.#stopIfIdle();
    for (const waiter of woken) waiter.wake();
  }

  #nextLine(nowMs: number): Line | undefined {
    let next: Line | undefined;
    for (const line of this.#lines) {
      const wantsMore = line.users.size > 0 || line.pot < line.together.size * MAX_TURN_BYTES;
      if (wantsMore && line.tokens(nowMs) >= line.minTurnBytes && (!next || line.grantedBytes < next.grantedBytes))
        next = line;
    }
    return next;
  }

  #fillPot(line: Line, nowMs: number): number {
    const bytes = Math.min(Math.floor(line.tokens(nowMs)), MAX_TURN_BYTES);
    line.pot += bytes;
    return bytes;
  }

  /**
   * Half of the bytes go to whoever has moved least, and half to whoever has waited longest. With the first rule alone,
   * a stream of new links would starve a busy one between relays, and every quiet circuit on it.
   */
  #serveNext(line: Line, nowMs: number, woken: Waiter[]): number {
    const [lightest, oldest] = [line.users.first, line.byAge.values().next().value];
    const user = line.lightLead <= 0 ? lightest : oldest;
    const bytes = this.#serve(user as User, nowMs, woken);
    if (lightest === oldest) line.lightLead = 0;
    else line.lightLead += user === lightest ? bytes : -bytes;
    return bytes;
  }

  /** Gives the user one turn, which first pays what it owes. Says how many tokens that takes. */
  #serve(user: User, nowMs: number, woken: Waiter[]): number {
    const { line } = user;
    const tokens = Math.floor(line.tokens(nowMs));
    if (user.owed > 0) {
      const paid = Math.min(user.owed, tokens, MAX_TURN_BYTES);
      user.owed -= paid;
      // A large debt is paid in turns like any other traffic, and does not hold up the line.
      if (user.owed > 0) this.#requeue(user, nowMs);
      return paid;
    }
    const bytes = Math.floor(Math.min(tokens, MAX_TURN_BYTES, Math.max(user.turnBytes, tokens / this.waiting)));
    const waiter = user.waiters?.values().next().value as Waiter;
    this.#leave(user, waiter);
    this.lend(user, waiter, bytes);
    woken.push(waiter);
    if (user.waiters) this.#requeue(user, nowMs);
    return bytes;
  }

  #requeue(user: User, nowMs: number): void {
    user.rank(nowMs);
    user.line.users.place(user);
    user.line.byAge.delete(user);
    user.line.byAge.add(user);
  }
}
