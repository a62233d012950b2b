import { between, type Random } from '../../shared/util/random.ts';
import { DAY_MS, MINUTE_MS, SECOND_MS } from '../../shared/util/time.ts';

interface Lifetime {
  readonly validAfterMs: number;
  readonly freshUntilMs: number;
  readonly validUntilMs: number;
}

/** Caches fetch early, so that clients, who fetch late, find the new consensus there. */
export type FetchTiming = 'at-once' | 'extra-early' | 'early' | 'late';

/** Whether the consensus may still be used and served, allowing a day either way for wrong clocks and outages. */
export function isReasonablyLive({ validAfterMs, validUntilMs }: Lifetime, nowMs: number): boolean {
  return validAfterMs - DAY_MS <= nowMs && nowMs <= validUntilMs + DAY_MS;
}

/** A random time at which to replace this consensus (dir-spec 4.1 and 5.1). */
export function replacementTimeMs(consensus: Lifetime, timing: FetchTiming, random: Random): number {
  const { validAfterMs, freshUntilMs, validUntilMs } = consensus;
  const intervalMs = freshUntilMs - validAfterMs;
  const publishedMs = freshUntilMs + Math.min(Math.max(intervalMs / 16, SECOND_MS), 2 * MINUTE_MS);
  const lateMs = freshUntilMs + (intervalMs * 3) / 4;
  const { startMs, spreadMs } = {
    'at-once': { startMs: freshUntilMs, spreadMs: SECOND_MS },
    'extra-early': { startMs: publishedMs, spreadMs: Math.min(MINUTE_MS, intervalMs / 2) },
    early: { startMs: publishedMs, spreadMs: intervalMs / 2 },
    late: { startMs: lateMs, spreadMs: Math.max(0, ((validUntilMs - lateMs) * 7) / 8) },
  }[timing];
  return Math.min(between(random, startMs, startMs + spreadMs), validUntilMs - SECOND_MS);
}
