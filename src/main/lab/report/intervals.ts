// Confidence intervals for ratios. Noise in a benchmark multiplies, so they are Student's intervals on logarithms.

export interface Ratio {
  /** Of the geometric means. */
  readonly ratio: number;
  /** There is no interval if nothing was sampled twice. */
  readonly low?: number;
  readonly high?: number;
}

/** Samples at the same index were taken side by side, so whatever drifts in the host cancels out. */
export function pairedRatio(ours: readonly number[], theirs: readonly number[], confidence: number): Ratio | undefined {
  const logs = logsOf(quotients(ours, theirs));
  if (!logs) return undefined;
  return around(mean(logs), variance(logs) / logs.length, logs.length - 1, confidence);
}

/** Welch's interval, for samples from two runs. A side with one sample is taken to vary as much as the other. */
export function unpairedRatio(
  ours: readonly number[],
  theirs: readonly number[],
  confidence: number,
): Ratio | undefined {
  const [a, b] = [logsOf(ours), logsOf(theirs)];
  if (!a || !b) return undefined;
  const centre = mean(a) - mean(b);
  if (a.length === 1 || b.length === 1) {
    const many = a.length === 1 ? b : a;
    return around(centre, variance(many) * (1 + 1 / many.length), many.length - 1, confidence);
  }
  const [ofA, ofB] = [variance(a) / a.length, variance(b) / b.length];
  const freedom = (ofA + ofB) ** 2 / (ofA ** 2 / (a.length - 1) + ofB ** 2 / (b.length - 1)) || 1;
  return around(centre, ofA + ofB, Math.max(1, Math.floor(freedom + 1e-9)), confidence);
}

/** For as many pairs as there are. */
export function quotients(ours: readonly number[], theirs: readonly number[]): number[] {
  return ours.slice(0, theirs.length).map((value, index) => value / (theirs[index] as number));
}

/** Undefined if there is no interval. */
export function finding({ low, high }: Ratio, better: 'lower' | 'higher') {
  if (low === undefined || high === undefined) return undefined;
  if (low <= 1 && high >= 1) return 'no difference shown';
  return low > 1 === (better === 'higher') ? 'better' : 'worse';
}

/** The t within which that share of Student's distribution lies, on both sides of 0. */
export function studentT(confidence: number, freedom: number): number {
  let [below, above] = [0, Math.PI / 2];
  for (let step = 0; step < 50; step++) {
    const angle = (below + above) / 2;
    if (shareWithin(angle, freedom) < confidence) below = angle;
    else above = angle;
  }
  return Math.sqrt(freedom) * Math.tan(below);
}

/** For whole degrees of freedom the distribution is a finite series in the angle whose tangent is t / sqrt(freedom). */
function shareWithin(angle: number, freedom: number): number {
  const isOdd = freedom % 2 === 1;
  let term = isOdd ? Math.cos(angle) : 1;
  let sum = 0;
  for (let power = freedom % 2; power <= freedom - 2; power += 2) {
    sum += term;
    term *= (Math.cos(angle) ** 2 * (power + 1)) / (power + 2);
  }
  return isOdd ? (2 / Math.PI) * (angle + Math.sin(angle) * sum) : Math.sin(angle) * sum;
}

function around(centre: number, squaredError: number, freedom: number, confidence: number): Ratio {
  if (freedom < 1) return { ratio: Math.exp(centre) };
  const margin = studentT(confidence, freedom) * Math.sqrt(squaredError);
  return { ratio: Math.exp(centre), low: Math.exp(centre - margin), high: Math.exp(centre + margin) };
}

/** A figure of 0 or less has no ratio. */
function logsOf(values: readonly number[]): number[] | undefined {
  const logs = values.map(Math.log);
  return logs.length > 0 && logs.every(Number.isFinite) ? logs : undefined;
}

function mean(values: readonly number[]): number {
  return values.reduce((sum, value) => sum + value, 0) / values.length;
}

function variance(values: readonly number[]): number {
  const centre = mean(values);
  return values.reduce((sum, value) => sum + (value - centre) ** 2, 0) / (values.length - 1);
}
