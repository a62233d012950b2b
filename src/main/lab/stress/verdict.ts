import type { Program } from '../daemon.ts';
import { MIB } from './scenario.ts';
import type { Sample } from './watch.ts';

export const PEAK_FACTOR = 1.5;
export const RETURN_SECONDS = 30;
export const RETURN_BYTES = 32 * MIB;

/** Sizes are in bytes. */
export interface Result {
  readonly scenario: string;
  readonly program: Program;
  readonly limitMiB: number;
  readonly load: string;
  /** Its time ran out before all of it was offered. */
  readonly wasCutShort: boolean;
  readonly loadSeconds: number;
  readonly idle: Sample;
  readonly peakRss: number;
  /** When memory was back, or when we stopped waiting. */
  readonly after: Sample;
  readonly shedBytes: number;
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

/** How far RSS rose above idle, in limits. */
export function growth({ peakRss, idle, limitMiB }: Result): number {
  return (peakRss - idle.rss) / (limitMiB * MIB);
}

/** The targets that it missed. */
export function misses(result: Result): string[] {
  const checks = {
    peak: growth(result) <= PEAK_FACTOR,
    return: isBack(result.idle, result.after),
    download: 'bytes' in result.download,
    'no bug': result.bugs.length === 0,
  };
  return Object.entries(checks).flatMap(([name, isMet]) => (isMet ? [] : [name]));
}
