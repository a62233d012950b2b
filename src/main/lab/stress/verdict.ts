import type { Doubt } from '../report/figures.ts';
import type { Service } from './bystander.ts';
import { MIB } from './scenario.ts';
import type { Sample } from './watch.ts';

export const PEAK_FACTOR = 1.2;
export const WAIT_SECONDS = { usual: 0.1, atRateLimit: 0.5 } as const;
/** A longer wait still passes within this many times C tor's. */
export const WAIT_FACTOR = 2;
export const HELD_UP_SECONDS = WAIT_SECONDS.usual / 2;
export const RETURN_SECONDS = 30;
export const RETURN_BYTES = 32 * MIB;

/** Sizes are in bytes. */
export interface Result extends Service {
  readonly scenario: string;
  /** A contender's name. */
  readonly program: string;
  readonly round: number;
  readonly limitMiB: number;
  /** The budget for links, circuits and streams. C tor has no such option, but is given the same allowance. */
  readonly connectionsMiB: number;
  readonly hasConnectionsBudget: boolean;
  readonly allowedWaitSeconds: number;
  readonly load: string;
  readonly isUnfair: boolean;
  /** Its time ran out before all of it was offered. */
  readonly wasCutShort: boolean;
  readonly loadSeconds: number;
  readonly idle: Sample;
  readonly peakRss: number;
  /** After a rest: when memory was back, or when we stopped waiting. */
  readonly after: Sample;
  /** If the relay tells. */
  readonly shedBytes: number | undefined;
  /** What makes its waits, or its sizes, say little of the relay. */
  readonly doubts: { readonly waits?: Doubt; readonly sizes?: Doubt };
  readonly download: { readonly bytes: number } | { readonly failure: string };
  /** Lines in which the relay logged a bug of its own. */
  readonly bugs: readonly string[];
  readonly samples: readonly Sample[];
}

/** What the caches have gained. They hold valid entries until those expire, so that is not waiting to come back. */
export function cachedSince(idle: Sample, now: Sample): number {
  return (now.cached ?? 0) - (idle.cached ?? 0);
}

export function isBack(idle: Sample, now: Sample): boolean {
  const cached = cachedSince(idle, now);
  return now.rss - cached <= idle.rss + RETURN_BYTES && (now.accounted ?? 0) - cached <= (idle.accounted ?? 0);
}

/** Seconds from the load's end until memory was back to stay. */
export function secondsToReturn({ idle, samples, loadSeconds, after }: Result): number {
  const lastOut = samples.findLastIndex((sample) => sample.seconds <= after.seconds && !isBack(idle, sample));
  return Math.max(0, (samples[lastOut + 1] ?? after).seconds - loadSeconds);
}

function budgetBytes({ limitMiB, connectionsMiB }: Result): number {
  return (limitMiB + connectionsMiB) * MIB;
}

/** How far RSS rose above idle, in budgets. */
function growth(result: Result): number {
  return (result.peakRss - result.idle.rss) / budgetBytes(result);
}

/** The targets that it missed. Among `others` may be C tor's result under the same load. */
export function misses(result: Result, others: readonly Result[] = []): string[] {
  const excused = unjudged(result, others);
  return unmet(result, others).filter((target) => !excused.includes(target));
}

/** The targets that count as neither met nor missed: a wait that others lengthened, and a peak under half a load. */
export function unjudged(result: Result, others: readonly Result[] = []): string[] {
  const { doubts, quiet, allowedWaitSeconds } = result;
  const failed = unmet(result, others);
  const isOwnPause = wasHeldUp(result) && quiet.longestSeconds - quiet.ownPauseSeconds <= allowedWaitSeconds;
  return [
    ...(doubts.sizes && !failed.includes('peak') ? ['peak'] : []),
    ...((doubts.waits || isOwnPause) && !quiet.failure && failed.includes('wait') ? ['wait'] : []),
  ];
}

/** The process that timed the waits had to wait for a core itself. */
export function wasHeldUp({ quiet }: Service): boolean {
  return quiet.ownPauseSeconds > HELD_UP_SECONDS;
}

function unmet(result: Result, others: readonly Result[]): string[] {
  const { quiet, newClients } = result;
  const tor = others.find(
    ({ program, scenario, limitMiB, round }) =>
      program === 'tor' &&
      result.program !== 'tor' &&
      scenario === result.scenario &&
      limitMiB === result.limitMiB &&
      round === result.round,
  );
  const torSeconds = tor && !tor.quiet.failure ? tor.quiet.longestSeconds : 0;
  const checks = {
    peak: growth(result) <= PEAK_FACTOR,
    return: isBack(result.idle, result.after),
    download: 'bytes' in result.download,
    'new client': newClients.served === newClients.tried,
    wait: !quiet.failure && quiet.longestSeconds <= Math.max(result.allowedWaitSeconds, WAIT_FACTOR * torSeconds),
    fairness: !result.isUnfair,
    'no bug': result.bugs.length === 0,
  };
  return Object.entries(checks).flatMap(([name, isMet]) => (isMet ? [] : [name]));
}
