import type { Options } from '../../../shared/options/options.ts';
import { DAY_MS, HOUR_MS, MINUTE_MS, SECOND_MS } from '../../../shared/util/time.ts';
import type { NetworkParams } from '../../runtime/params.ts';

export type GuardOptions = Pick<
  Options,
  'NumEntryGuards' | 'NumDirectoryGuards' | 'NumPrimaryGuards' | 'GuardLifetime'
>;
export type GuardSettings = ReturnType<typeof guardSettings>;

const MAX_DAYS = 3650;

/** How long to leave a guard alone, by how long it has been failing. */
const RETRY_SCHEDULE = [
  { upToMs: 6 * HOUR_MS, primary: 10 * MINUTE_MS, other: HOUR_MS },
  { upToMs: 4 * DAY_MS, primary: 90 * MINUTE_MS, other: 4 * HOUR_MS },
  { upToMs: 7 * DAY_MS, primary: 4 * HOUR_MS, other: 18 * HOUR_MS },
];
const LAST_RETRY = { primary: 9 * HOUR_MS, other: 36 * HOUR_MS };

export function retryDelayMs(failingForMs: number, isPrimary: boolean): number {
  const delays = RETRY_SCHEDULE.find(({ upToMs }) => failingForMs <= upToMs) ?? LAST_RETRY;
  return isPrimary ? delays.primary : delays.other;
}

/** The parameters of guard-spec's appendix A.1. */
export function guardSettings(options: GuardOptions, params: NetworkParams) {
  const days = (name: string, fallback: number): number => params.get(name, fallback, 1, MAX_DAYS) * DAY_MS;
  const seconds = (name: string, fallback: number): number => params.get(name, fallback, 1) * SECOND_MS;
  const share = (name: string, fallback: number): number => params.get(name, fallback, 1, 100) / 100;
  const configuredMs = options.GuardLifetime * SECOND_MS >= DAY_MS ? options.GuardLifetime * SECOND_MS : undefined;
  const inUse = {
    traffic: options.NumEntryGuards || params.get('guard-n-primary-guards-to-use', 1, 1),
    directory: options.NumDirectoryGuards || params.get('guard-n-primary-dir-guards-to-use', 3, 1),
  };
  return {
    inUse,
    primaries: Math.max(options.NumPrimaryGuards || params.get('guard-n-primary-guards', 3, 1), inUse.traffic),
    minUsable: params.get('guard-min-filtered-sample-size', 20, 1),
    maxSampled: params.get('guard-max-sample-size', 60, 1),
    maxSampledShare: share('guard-max-sample-threshold-percent', 20),
    restrictedShare: share('guard-meaningful-restriction-percent', 20),
    extremeShare: share('guard-extreme-restriction-percent', 1),
    lifetimeMs: configuredMs ?? days('guard-lifetime-days', 120),
    confirmedLifetimeMs: configuredMs ?? days('guard-confirmed-min-lifetime-days', 60),
    unlistedLifetimeMs: days('guard-remove-unlisted-guards-after-days', 20),
    internetDownMs: seconds('guard-internet-likely-down-interval', 600),
    connectTimeoutMs: seconds('guard-nonprimary-guard-connect-timeout', 15),
  };
}
