import type { FlowStats } from './flow-stats.ts';
import { smoothed, type Tuning, type VegasLimits } from './tuning.ts';

/** A sample this many times the smoothed RTT means that the clock jumped, not that the path did. */
const CLOCK_JUMP_RATIO = 5000;

/** Tor's congestion control: it sizes the window from how far the RTT stands above its minimum. */
export class Vegas {
  window: number;
  /** Smoothed; 0 until the first SENDME. */
  rttMs = 0;
  #minRttMs = 0;
  #inSlowStart = true;
  #wasBlocked = false;
  /** The window may grow only while the sender is using it. */
  #isFull = false;
  #untilUpdate = 1;
  #untilWindowEnd = 0;
  readonly #increment: number;
  readonly #tuning: Tuning;
  readonly #limits: VegasLimits;
  readonly #stats: FlowStats;

  constructor(increment: number, tuning: Tuning, limits: VegasLimits, stats: FlowStats) {
    this.#increment = increment;
    this.#tuning = tuning;
    this.#limits = limits;
    this.#stats = stats;
    this.window = this.#bounded(tuning.initialWindow);
    stats.counts['cc_circuits.circs_created']++;
  }

  get minRttMs(): number {
    return this.#minRttMs;
  }

  get isInSlowStart(): boolean {
    return this.#inSlowStart;
  }

  /** `inFlight` still includes the cells that this SENDME acknowledges. */
  acknowledged(sampleMs: number, inFlight: number, isBlocked: boolean): void {
    const tuning = this.#tuning;
    if (this.#untilUpdate > 0) this.#untilUpdate--;
    if (this.#untilWindowEnd > 0) this.#untilWindowEnd--;
    const isMeasured = this.#measure(sampleMs);
    if (isBlocked !== this.#wasBlocked) this.#untilUpdate = 0;
    this.#wasBlocked = isBlocked;
    if (this.rttMs === 0 || !(isMeasured || isBlocked)) return;

    if (inFlight + tuning.fullGap * this.#increment >= this.window) this.#isFull = true;
    else if (100 * inFlight < tuning.fullMinPercent * this.window) this.#isFull = false;
    const bdp = Math.floor((this.window * this.#minRttMs) / this.rttMs);
    const queued = Math.max(0, this.window - bdp);
    if (this.#inSlowStart) this.#slowStart(bdp, queued, isBlocked);
    else if (this.#untilUpdate === 0) this.#steadyState(bdp, queued, isBlocked);
    this.window = this.#bounded(this.window);

    if (this.#untilWindowEnd === 0) this.#untilWindowEnd = this.#sendmesPerWindow();
    if (this.#untilUpdate === 0) this.#untilUpdate = this.#sendmesPerUpdate();
    const isNewPeriod = tuning.fullPerWindow
      ? this.#untilWindowEnd === this.#sendmesPerWindow()
      : this.#untilUpdate === this.#sendmesPerUpdate();
    if (isNewPeriod) this.#isFull = false;
  }

  close(): void {
    this.#stats.counts['cc_circuits.circs_closed']++;
    this.#stats.sample(this.#inSlowStart ? 'on_circ_close.ss_cwnd' : 'on_circ_close.cwnd', this.window);
  }

  #measure(sampleMs: number): boolean {
    const tuning = this.#tuning;
    if (sampleMs <= 0 || (!this.#inSlowStart && sampleMs > CLOCK_JUMP_RATIO * this.rttMs)) {
      this.#stats.counts['clock_stalls.rtt_skipped']++;
      return false;
    }
    const steadyCount = Math.min(
      Math.floor((this.#sendmesPerUpdate() * tuning.smoothingPercent) / 100),
      tuning.smoothingMax,
    );
    this.rttMs = smoothed(
      this.rttMs,
      sampleMs,
      this.#inSlowStart ? tuning.smoothingInSlowStart : Math.max(2, steadyCount),
    );
    const lower = Math.min(this.#minRttMs || this.rttMs, this.rttMs);
    if (this.#inSlowStart || this.window > this.#bounded(0)) {
      this.#minRttMs = lower;
    } else {
      // A window stuck at its floor suggests a minimum that the path can no longer reach.
      this.#minRttMs = lower + (Math.abs(this.rttMs - this.#minRttMs) * tuning.rttResetPercent) / 100;
      this.#stats.counts['starvation.rtt_reset']++;
    }
    return true;
  }

  #slowStart(bdp: number, queued: number, isBlocked: boolean): void {
    const { windowStep, windowsPerStep, slowStartMax } = this.#tuning;
    const stats = this.#stats;
    stats.sample('cc_estimates.ss_queue', queued);
    if (isBlocked || queued >= this.#limits.gamma) {
      const window = bdp + this.#limits.gamma;
      if (!isBlocked) stats.sample('cc_backoff.gamma_drop', Math.max(0, this.window - window));
      this.window = window;
      this.#inSlowStart = false;
    } else if (this.#isFull) {
      const step = this.#slowStartStep();
      this.window += step;
      if (step * this.#sendmesPerWindow() <= windowStep * windowsPerStep) {
        stats.counts['cc_limits.below_ss_inc_floor']++;
        this.#inSlowStart = false;
      }
    }
    if (this.window >= slowStartMax) {
      stats.counts['cc_limits.above_ss_cwnd_max']++;
      this.window = slowStartMax;
      this.#inSlowStart = false;
    }
    if (this.#inSlowStart) return;
    stats.counts['cc_circuits.circs_exited_ss']++;
    stats.tally('cc_backoff.ss_chan_blocked_pct', isBlocked);
    stats.sample('slow_start_exit.cwnd', this.window);
    stats.sample('slow_start_exit.bdp', bdp);
    stats.sample('slow_start_exit.inc', this.#slowStartStep());
  }

  #steadyState(bdp: number, queued: number, isBlocked: boolean): void {
    const { alpha, beta, delta } = this.#limits;
    const step = this.#tuning.windowStep;
    const stats = this.#stats;
    const drops = queued > delta;
    const shrinks = !drops && (queued > beta || isBlocked);
    const grows = !drops && !shrinks && this.#isFull && queued < alpha;
    if (drops) {
      stats.counts['cc_limits.above_delta']++;
      stats.sample('cc_backoff.delta_drop', queued - delta + step);
      this.window = bdp + delta - step;
    } else if (shrinks) {
      stats.tally('cc_backoff.chan_blocked_pct', isBlocked);
      this.window -= step;
    } else if (grows) {
      this.window += step;
    }
    stats.tally('cc_cwnd_update.alpha_pct', grows);
    stats.tally('cc_cwnd_update.beta_pct', shrinks);
    stats.tally('cc_cwnd_update.delta_pct', drops);
    stats.sample('cc_estimates.queue', queued);
    stats.sample('cc_estimates.bdp', bdp);
  }

  /** Doubling up to the cap, then RFC 3742's limited slow start. */
  #slowStartStep(): number {
    const cap = this.#limits.slowStartCap;
    if (this.window <= cap) return Math.round((this.#tuning.slowStartPercent * this.#increment) / 100);
    return Math.max(1, Math.round((this.#increment * cap) / (2 * this.window)));
  }

  #sendmesPerWindow(): number {
    return Math.round(this.window / this.#increment);
  }

  #sendmesPerUpdate(): number {
    return this.#inSlowStart ? 1 : Math.round(this.window / (this.#tuning.windowsPerStep * this.#increment));
  }

  /** Below one increment no SENDME would ever come. */
  #bounded(window: number): number {
    return Math.min(Math.max(window, this.#tuning.minWindow, this.#increment), this.#tuning.maxWindow);
  }
}
