import type { Timer } from './clock.ts';
import { MAX_TURN_BYTES, MIN_TURN_BYTES, UNLIMITED, type User, type Waiter } from './direction.ts';
import type { TokenBucket } from './token-bucket.ts';

/** With fewer tokens than this, a few connections' turns could empty the bucket. */
const AMPLE_BYTES = 16 * MAX_TURN_BYTES;

/** What one connection may move in one direction. */
export class Allowance implements Waiter {
  /** PerConnBWRate. */
  own: TokenBucket | undefined;
  readonly #user: User | undefined;
  readonly #isIpv6: boolean;
  /** Tokens that have left the shared buckets for this connection's turn. */
  #granted = 0;
  #onTurn: (() => void) | undefined;
  #ownTimer: Timer | undefined;

  /** Without a user, the connection is neither limited nor counted. */
  constructor(user: User | undefined, isIpv6: boolean) {
    this.#user = user;
    this.#isIpv6 = isIpv6;
  }

  /** How many bytes the connection may move now, at most 64 KiB. At 0 it must `wait`. */
  turn(nowMs: number): number {
    const user = this.#user;
    if (!user) return MAX_TURN_BYTES;
    const bytes = this.available(nowMs);
    if (bytes >= MAX_TURN_BYTES) return MAX_TURN_BYTES;
    // A bucket refills all the time, and a busy connection would otherwise read each few bytes as they came.
    const least = this.#granted > 0 ? 1 : Math.min(user.line.minTurnBytes, this.own?.burst ?? UNLIMITED);
    return bytes >= least ? Math.floor(bytes) : 0;
  }

  /** The tokens that it may take without going ahead of others. Negative while it owes some. */
  available(nowMs: number): number {
    const user = this.#user;
    if (!user) return UNLIMITED;
    const shared = this.#granted + user.line.pot + user.line.freeTokens(nowMs) - user.owed;
    return this.own ? Math.min(shared, this.own.available(nowMs)) : shared;
  }

  /** Whether a limit is near, so that it matters who reads how much. */
  isShort(nowMs: number): boolean {
    return this.available(nowMs) < AMPLE_BYTES;
  }

  /** Counts bytes that have moved, and takes tokens for them. Returns false if the connection must now wait. */
  spend(nowMs: number, bytes: number): boolean {
    const user = this.#user;
    if (!user) return true;
    const { direction } = user.line;
    direction.bytes += bytes;
    if (this.#isIpv6) direction.ipv6Bytes += bytes;
    user.note(nowMs, bytes);
    return this.#take(user, nowMs, bytes) > 0;
  }

  /** Takes tokens ahead of a read, and counts no traffic. Afterwards, `refund` them all and `spend` what was read. */
  reserve(nowMs: number, bytes: number): void {
    if (this.#user) this.#take(this.#user, nowMs, bytes);
  }

  refund(bytes: number): void {
    const user = this.#user;
    if (!user) return;
    this.own?.refund(bytes);
    const forgiven = Math.min(bytes, user.owed);
    user.owed -= forgiven;
    // While others wait, tokens in the bucket would be out of reach of the `spend` that follows.
    if (user.line.direction.waiting > 0) user.line.direction.lend(user, this, bytes - forgiven);
    else user.line.refund(bytes - forgiven);
  }

  /** Calls `wake` once, when it is this connection's turn. */
  wait(wake: () => void): void {
    this.#wait(wake, false);
  }

  /** For the scheduler: all who wait like this are woken at once, and share one turn through `available`. */
  waitTogether(wake: () => void): void {
    this.#wait(wake, true);
  }

  cancelWait(): void {
    this.#onTurn = undefined;
    this.#ownTimer?.cancel();
    this.#user?.line.direction.forget(this.#user, this);
  }

  /** For the direction. */
  grant(bytes: number): void {
    this.#granted += bytes;
  }

  /** For the direction. */
  surrender(): number {
    const bytes = this.#granted;
    this.#granted = 0;
    return bytes;
  }

  /** For the direction. */
  wake(): void {
    const onTurn = this.#onTurn;
    this.#onTurn = undefined;
    onTurn?.();
  }

  /** Returns what is then available. */
  #take(user: User, nowMs: number, bytes: number): number {
    const { line } = user;
    let due = bytes + user.owed;
    if (this.#granted > 0 || line.pot > 0) {
      const fromGrant = Math.min(due, this.#granted);
      const fromPot = Math.min(due - fromGrant, line.pot);
      this.#granted -= fromGrant;
      line.pot -= fromPot;
      due -= fromGrant + fromPot;
    }
    const free = Math.max(0, line.freeTokens(nowMs));
    const paid = due <= free ? due : Math.floor(free);
    line.take(nowMs, paid);
    user.owed = due - paid;
    const shared = this.#granted + line.pot + free - due;
    if (!this.own) return shared;
    this.own.spend(nowMs, bytes);
    return Math.min(shared, this.own.available(nowMs));
  }

  #wait(wake: () => void, isTogether: boolean): void {
    const user = this.#user;
    if (!user) return;
    const isWaiting = this.#onTurn !== undefined;
    this.#onTurn = wake;
    if (isWaiting) return;
    const { direction } = user.line;
    const ownMs = this.own?.msUntil(direction.clock.monotonicMs(), Math.min(MIN_TURN_BYTES, this.own.burst)) ?? 0;
    if (ownMs <= 0) {
      direction.wait(user, this, isTogether);
      return;
    }
    // At most a second, so that a new PerConnBWRate takes effect.
    this.#ownTimer = direction.clock.after(Math.min(Math.max(ownMs, 10), 1000), () => {
      const onTurn = this.#onTurn as () => void;
      if (this.turn(direction.clock.monotonicMs()) > 0) return this.wake();
      this.#onTurn = undefined;
      this.#wait(onTurn, isTogether);
    });
  }
}
