import type { Options } from '../../../shared/options/options.ts';
import { type Random, shuffled } from '../../../shared/util/random.ts';
import { type Live, Signal } from '../../../shared/util/signal.ts';
import { HOUR_MS, SECOND_MS } from '../../../shared/util/time.ts';
import type { Log } from '../../runtime/log.ts';
import type { NetworkParams } from '../../runtime/params.ts';
import type { StateFile } from '../../runtime/state-file.ts';

const MAX_SAMPLES = 1000;
const BIN_MS = 10;
const MAX_TIMEOUT_MS = 2 * HOUR_MS;
/** Only the first three hops of a circuit are timed. */
export const TIMED_HOPS = 3;

interface Deps {
  readonly options: Live<Pick<Options, 'CircuitBuildTimeout' | 'LearnCircuitBuildTimeout'>>;
  readonly params: NetworkParams;
  readonly state: Pick<StateFile, 'getAll' | 'set' | 'beforeSave'>;
  readonly random: Random;
  readonly log: Log;
}

interface Fit {
  /** The scale and the shape of the Pareto curve. */
  readonly xm: number;
  readonly alpha: number;
  readonly timeoutMs: number;
  readonly closeMs: number;
}

/** Learns how long to wait for a circuit, by fitting a Pareto curve to recent build times (path-spec 2.4). */
export class BuildTimes {
  readonly changed = new Signal<'computed' | 'reset'>();
  readonly #deps: Deps;
  #samples: number[];
  #recentTimeouts: boolean[] = [];
  #fit: Fit | undefined;
  /** Doubles each time that nearly everything times out even without a fit. */
  #patience = 1;
  readonly #subscriptions: (() => void)[];

  constructor(deps: Deps) {
    this.#deps = deps;
    this.#samples = shuffled(deps.random, readHistogram(deps.state.getAll('CircuitBuildTimeBin')));
    this.#refit();
    this.#subscriptions = [deps.state.beforeSave.on(() => this.#save()), deps.params.changed.on(() => this.#refit())];
  }

  get sampleCount(): number {
    return this.#samples.length;
  }

  get fit(): Fit | undefined {
    return this.isLearning ? this.#fit : undefined;
  }

  get isLearning(): boolean {
    return this.#deps.options.current.LearnCircuitBuildTimeout && !this.#deps.params.flag('cbtdisabled', false);
  }

  get needsSamples(): boolean {
    return this.isLearning && this.#samples.length < this.#enoughSamples;
  }

  /** After this long a circuit is no longer used. */
  timeoutMs(hops: number): number {
    return scaled(this.fit?.timeoutMs ?? this.#initialMs, hops);
  }

  /** Until this long it goes on, so that the tail of the curve is measured. */
  closeMs(hops: number): number {
    return scaled(this.fit?.closeMs ?? this.#initialMs, hops);
  }

  addSample(buildMs: number): void {
    if (!this.isLearning) return;
    this.#samples.push(Math.max(1, buildMs));
    if (this.#samples.length > MAX_SAMPLES) this.#samples.shift();
    this.#refit();
    if (this.#fit) this.changed.emit('computed');
  }

  /** For circuits that got past their first hop: when nearly all time out, our own connection has changed. */
  addOutcome(timedOut: boolean): void {
    const { params, log } = this.#deps;
    if (!this.isLearning) return;
    this.#recentTimeouts = [...this.#recentTimeouts, timedOut].slice(-params.get('cbtrecentcount', 20, 3, 1000));
    if (this.#recentTimeouts.filter(Boolean).length < params.get('cbtmaxtimeouts', 18, 3, 10_000)) return;
    if (!this.#fit) this.#patience *= 2;
    this.reset();
    const seconds = Math.round(this.#initialMs / SECOND_MS);
    log.notice('circ', `Your network connection speed appears to have changed. Resetting timeout to ${seconds}s.`);
  }

  reset(): void {
    this.#samples = [];
    this.#recentTimeouts = [];
    this.#fit = undefined;
    this.changed.emit('reset');
  }

  close(): void {
    this.#save();
    for (const unsubscribe of this.#subscriptions) unsubscribe();
  }

  get #enoughSamples(): number {
    return this.#deps.params.get('cbtmincircs', 100, 1, 10_000);
  }

  get #minimumMs(): number {
    return this.#deps.params.get('cbtmintimeout', 10, 10);
  }

  get #initialMs(): number {
    const configuredMs = this.#deps.options.current.CircuitBuildTimeout * SECOND_MS;
    const baseMs = configuredMs || this.#deps.params.get('cbtinitialtimeout', 60_000, this.#minimumMs);
    return Math.min(MAX_TIMEOUT_MS, baseMs * (this.isLearning ? this.#patience : 1));
  }

  #refit(): void {
    const { params } = this.#deps;
    const samples = this.#samples;
    this.#fit = undefined;
    if (samples.length < this.#enoughSamples) return;
    this.#patience = 1;
    const modes = histogram(samples)
      .sort((a, b) => b.count - a.count)
      .slice(0, params.get('cbtnummodes', 10, 1, 20));
    const xm = sum(modes.map(({ ms, count }) => ms * count)) / sum(modes.map(({ count }) => count));
    const alpha = samples.length / sum(samples.map((ms) => Math.log(Math.max(ms, xm) / xm)));
    const quantile = (percent: number): number => xm / (1 - percent / 100) ** (1 / alpha);
    const percent = params.get('cbtquantile', 80, 10, 99);
    const slowestMs = Math.max(...samples);
    const closeMs = Math.min(quantile(params.get('cbtclosequantile', 99, percent, 99)), 2 * slowestMs);
    const timeoutMs = Math.max(this.#minimumMs, Math.min(quantile(percent), slowestMs));
    this.#fit = { xm, alpha, timeoutMs, closeMs: Math.max(closeMs, this.#initialMs) };
  }

  #save(): void {
    const { state } = this.#deps;
    const bins = histogram(this.#samples).map(({ ms, count }) => `${ms} ${count}`);
    state.set('TotalBuildTimes', bins.length > 0 ? [String(this.#samples.length)] : []);
    // Tor discards the history unless the bins and this count add up to the total.
    state.set('CircuitBuildAbandonedCount', []);
    state.set('CircuitBuildTimeBin', bins);
  }
}

/** Hop n costs n trips along the circuit so far. */
function scaled(threeHopsMs: number, hops: number): number {
  const trips = (count: number): number => (count * (count + 1)) / 2;
  return threeHopsMs * Math.max(1, trips(hops) / trips(TIMED_HOPS));
}

function sum(values: readonly number[]): number {
  return values.reduce((total, value) => total + value, 0);
}

/** Each bin by its midpoint, quickest first. */
function histogram(samples: readonly number[]): { ms: number; count: number }[] {
  const counts = new Map<number, number>();
  for (const sample of samples) {
    const midpoint = Math.floor(sample / BIN_MS) * BIN_MS + BIN_MS / 2;
    counts.set(midpoint, (counts.get(midpoint) ?? 0) + 1);
  }
  return Array.from(counts, ([ms, count]) => ({ ms, count })).sort((a, b) => a.ms - b.ms);
}

function readHistogram(lines: readonly string[]): number[] {
  const samples: number[] = [];
  for (const line of lines) {
    const [, ms, count = 0] = /^([1-9]\d{0,8}) (\d+)$/.exec(line) ?? [];
    for (let left = Number(count); left > 0 && samples.length < MAX_SAMPLES; left--) samples.push(Number(ms));
  }
  return samples;
}
