// What a guard's line in the state file says of path bias (path-spec 7), under tor's names.

const STATE_KEYS = {
  useAttempts: 'pb_use_attempts',
  useSuccesses: 'pb_use_successes',
  circAttempts: 'pb_circ_attempts',
  circSuccesses: 'pb_circ_successes',
  closed: 'pb_successful_circuits_closed',
  collapsed: 'pb_collapsed_circuits',
  unusable: 'pb_unusable_circuits',
  timeouts: 'pb_timeouts',
} as const;
const NAMES = Object.keys(STATE_KEYS) as (keyof typeof STATE_KEYS)[];

/** tor leaves out what is less, and refuses what is more. */
const LEAST_COUNT = 1e-6;
const GREATEST_COUNT = 1e9;

/**
 * Scaling makes fractions of them. `closed` and `useSuccesses` include the circuits that are still open, which have the
 * benefit of the doubt.
 */
export type PathBiasCounts = Record<keyof typeof STATE_KEYS, number>;

/** `take` gives the value of a field of the line. A count that is missing or damaged is 0. */
export function parsePathBias(take: (key: string) => string | undefined): PathBiasCounts {
  const countOf = (text = ''): number => {
    const count = /^[\d.e+-]+$/i.test(text) ? Number(text) : 0;
    return count >= LEAST_COUNT && count <= GREATEST_COUNT ? count : 0;
  };
  return Object.fromEntries(NAMES.map((name) => [name, countOf(take(STATE_KEYS[name]))])) as PathBiasCounts;
}

export function noPathBias(): PathBiasCounts {
  return parsePathBias(() => undefined);
}

export function formatPathBias(counts: PathBiasCounts): string[] {
  return NAMES.filter((name) => counts[name] >= LEAST_COUNT).map(
    (name) => `${STATE_KEYS[name]}=${Math.min(counts[name], GREATEST_COUNT).toFixed(6)}`,
  );
}
