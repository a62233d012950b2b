import type { Options } from '../../../shared/options/options.ts';
import type { NetworkParams } from '../../runtime/params.ts';
import type { PathBiasCounts } from './path-bias-counts.ts';

// The arithmetic of path-bias detection (path-spec 7): when a guard's counts are too low, and how they fade.

export type PathBiasOptions = Pick<Options, Extract<keyof Options, `PathBias${string}`>>;

/** Of circuits that get past the guard, how many are finished; and of those that we try to use, how many work. */
export type Measure = 'circuits' | 'uses';
export type Severity = 'notice' | 'warn' | 'extreme';

/** A guard's circuits whose outcome is still to come. Each is also counted in those before it. */
export interface OpenCircuits {
  attempted: number;
  built: number;
  used: number;
}

export type PathBiasSettings = ReturnType<typeof pathBiasSettings>;

/** An option that is out of range leaves the choice to the consensus. */
export function pathBiasSettings(options: PathBiasOptions, params: NetworkParams) {
  const count = (own: number, name: string, fallback: number, least: number): number =>
    own >= least ? own : params.get(name, fallback, least);
  const rate = (own: number, name: string, percent: number): number =>
    own >= 0 ? own : params.get(name, percent, 0, 100) / 100;
  const divisor = params.get('pb_scalefactor', 2, 2);
  const { PathBiasDropGuards } = options;
  return {
    circuits: {
      judgeAbove: count(options.PathBiasCircThreshold, 'pb_mincircs', 150, 5),
      scaleAbove: count(options.PathBiasScaleThreshold, 'pb_scalecircs', 300, 10),
      notice: rate(options.PathBiasNoticeRate, 'pb_noticepct', 70),
      warn: rate(options.PathBiasWarnRate, 'pb_warnpct', 50),
      extreme: rate(options.PathBiasExtremeRate, 'pb_extremepct', 30),
    },
    uses: {
      judgeAbove: count(options.PathBiasUseThreshold, 'pb_minuse', 20, 3),
      scaleAbove: count(options.PathBiasScaleUseThreshold, 'pb_scaleuse', 100, 10),
      notice: rate(options.PathBiasNoticeUseRate, 'pb_noticeusepct', 80),
      warn: 0,
      extreme: rate(options.PathBiasExtremeUseRate, 'pb_extremeusepct', 60),
    },
    scale: params.get('pb_multfactor', 1, 1, divisor) / divisor,
    dropsGuards: PathBiasDropGuards === 'auto' ? params.flag('pb_dropguards', false) : PathBiasDropGuards,
  };
}

export function attemptsOf(counts: PathBiasCounts, measure: Measure): number {
  return measure === 'circuits' ? counts.circAttempts : counts.useAttempts;
}

/** The worst limit that the success rate is under. None can be under a limit of 0, which is how to turn one off. */
export function severityOf(counts: PathBiasCounts, measure: Measure, settings: PathBiasSettings): Severity | undefined {
  const attempts = attemptsOf(counts, measure);
  const successes = measure === 'circuits' ? counts.closed : counts.useSuccesses;
  return (['extreme', 'warn', 'notice'] as const).find(
    (severity) => attempts > 0 && successes / attempts < settings[measure][severity],
  );
}

/** Makes the past count for less. Open circuits keep their full weight, since their outcomes will have it. */
export function scaleCounts(counts: PathBiasCounts, measure: Measure, open: OpenCircuits, ratio: number): void {
  const kept: Partial<PathBiasCounts> =
    measure === 'uses'
      ? { useAttempts: open.used, useSuccesses: open.used }
      : {
          circAttempts: open.attempted,
          circSuccesses: open.built,
          closed: open.built,
          collapsed: 0,
          unusable: 0,
          timeouts: 0,
        };
  for (const [name, whole] of Object.entries(kept) as [keyof PathBiasCounts, number][]) {
    counts[name] = (counts[name] - whole) * ratio + whole;
  }
}
