import { setImmediate } from 'node:timers/promises';

/** A Clock that moves only when told to. Whatever an action throws reaches the test. */
export class VirtualClock {
  #nowMs = 0;
  #timers = new Set();
  #wallOffsetMs;

  constructor(wallMs = Date.UTC(2026, 0, 1)) {
    this.#wallOffsetMs = wallMs;
  }

  get pendingTimers() {
    return this.#timers.size;
  }

  wallMs() {
    return this.#wallOffsetMs + this.#nowMs;
  }

  monotonicMs() {
    return this.#nowMs;
  }

  after(delayMs, action) {
    return this.#add({ dueMs: this.#nowMs + Math.max(0, delayMs), action });
  }

  every(periodMs, action) {
    return this.#add({ dueMs: this.#nowMs + periodMs, periodMs, action });
  }

  soon(action) {
    this.after(0, action);
  }

  /** Moves the wall clock alone, as an administrator or a suspend does. */
  jump(deltaMs) {
    this.#wallOffsetMs += deltaMs;
  }

  advance(deltaMs) {
    const endMs = this.#nowMs + deltaMs;
    while (this.#runNext(endMs));
  }

  /** Like advance, and lets promises settle after each timer. */
  async advanceAsync(deltaMs) {
    const endMs = this.#nowMs + deltaMs;
    do await setImmediate();
    while (this.#runNext(endMs));
  }

  #add(timer) {
    this.#timers.add(timer);
    return { cancel: () => this.#timers.delete(timer) };
  }

  #runNext(endMs) {
    let next = null;
    for (const timer of this.#timers) if (timer.dueMs <= endMs && (!next || timer.dueMs < next.dueMs)) next = timer;
    this.#nowMs = next ? next.dueMs : endMs;
    if (!next) return false;
    if (next.periodMs) next.dueMs += next.periodMs;
    else this.#timers.delete(next);
    next.action();
    return true;
  }
}
