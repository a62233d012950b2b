/** A rate limit that refills when it is looked at, so it needs no timer. It starts full. */
export class TokenBucket {
  #perMs: number;
  #burst: number;
  #tokens: number;
  #filledAtMs: number;

  constructor(perSecond: number, burst: number, nowMs: number) {
    this.#perMs = perSecond / 1000;
    this.#burst = burst;
    this.#tokens = burst;
    this.#filledAtMs = nowMs;
  }

  get burst(): number {
    return this.#burst;
  }

  configure(perSecond: number, burst: number): void {
    this.#perMs = perSecond / 1000;
    this.#burst = burst;
    this.#tokens = Math.min(this.#tokens, burst);
  }

  /** Negative while the bucket is in debt. */
  available(nowMs: number): number {
    if (nowMs > this.#filledAtMs) {
      this.#tokens = Math.min(this.#burst, this.#tokens + (nowMs - this.#filledAtMs) * this.#perMs);
      this.#filledAtMs = nowMs;
    }
    return this.#tokens;
  }

  tryTake(nowMs: number, count = 1): boolean {
    if (this.available(nowMs) < count) return false;
    this.#tokens -= count;
    return true;
  }

  /** Takes tokens for what has already happened, into debt if need be. */
  spend(nowMs: number, count: number): void {
    this.#tokens = this.available(nowMs) - count;
  }

  /** Returns tokens that were taken and not used. */
  refund(count: number): void {
    this.#tokens = Math.min(this.#burst, this.#tokens + count);
  }

  msUntil(nowMs: number, count: number): number {
    const missing = count - this.available(nowMs);
    return missing > 0 ? missing / this.#perMs : 0;
  }
}
