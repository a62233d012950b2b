import { sha3_256 } from '../crypto/digests.ts';
import { MINUTE_MS } from '../util/time.ts';
import { int8 } from './mac.ts';

export interface TimePeriod {
  readonly number: number;
  readonly minutes: number;
}

/** A time period, and the shared random value that orders its hash ring. */
export interface Epoch {
  readonly period: TimePeriod;
  readonly sharedRandom: Buffer;
  /** When that value came into force. Revision counters count from here. */
  readonly startedMs: number;
}

export interface Epochs {
  /** Where clients look. */
  readonly fetch: Epoch;
  /** Where a service publishes, so that clients with an older or a newer consensus find it too. */
  readonly store: readonly [Epoch, Epoch];
}

interface ConsensusTimes {
  readonly validAfterMs: number;
  readonly freshUntilMs: number;
  readonly sharedRandomPrevious: Buffer | undefined;
  readonly sharedRandomCurrent: Buffer | undefined;
}

/** The authorities make a new shared random value every 24 votes. Time periods change halfway between two. */
const VOTES_PER_RUN = 24;

/** `periodMinutes` is the `hsdir_interval` parameter, or undefined on a test network, where a period is one run. */
export function epochsOf(consensus: ConsensusTimes, periodMinutes: number | undefined): Epochs {
  const { validAfterMs, freshUntilMs } = consensus;
  const voteMs = freshUntilMs - validAfterMs;
  const runMs = VOTES_PER_RUN * voteMs;
  const minutes = periodMinutes ?? Math.max(1, wholeMinutes(runMs));
  const periodAt = (wallMs: number): number => Math.floor((wholeMinutes(wallMs) - wholeMinutes(runMs / 2)) / minutes);

  const runStartMs = validAfterMs - (Math.floor(validAfterMs / voteMs) % VOTES_PER_RUN) * voteMs;
  const changeMs = (periodAt(runStartMs) + 1) * minutes * MINUTE_MS + runMs / 2;
  const hasPeriodChanged = validAfterMs >= changeMs;
  const firstNumber = periodAt(validAfterMs) - Number(hasPeriodChanged);
  const epoch = (number: number, value: Buffer | undefined, startedMs: number): Epoch => ({
    period: { number, minutes },
    sharedRandom: value ?? sha3_256('shared-random-disaster', int8(minutes), int8(number)),
    startedMs,
  });
  const first = epoch(firstNumber, consensus.sharedRandomPrevious, runStartMs - runMs);
  const second = epoch(firstNumber + 1, consensus.sharedRandomCurrent, runStartMs);
  return { fetch: hasPeriodChanged ? second : first, store: [first, second] };
}

export function periodKey({ number, minutes }: TimePeriod): string {
  return `${number}/${minutes}`;
}

function wholeMinutes(ms: number): number {
  return Math.floor(ms / MINUTE_MS);
}
