import type { Options } from '../../shared/options/options.ts';
import type { NetworkParams } from '../runtime/params.ts';

const OUTBUF_CELLS = 62;
/** XOFF limits are in cells of the smaller format. */
const CELL_DATA_BYTES = 488;
/** The consensus allows 2 GiB. This is far more than the windows of honest legs can put out of order. */
const MAX_REORDER_BYTES = 32 << 20;

export type Tuning = ReturnType<typeof readTuning>;
export type VegasLimits = Tuning['exit'];

/** The consensus parameters of flow control, read once for each consensus. */
export function readTuning(params: NetworkParams) {
  const vegasLimits = (path: string, alpha: number, beta: number, gamma: number, delta: number, cap: number) => ({
    alpha: params.get(`cc_vegas_alpha_${path}`, alpha * OUTBUF_CELLS, 0, 1000),
    beta: params.get(`cc_vegas_beta_${path}`, beta * OUTBUF_CELLS, 0, 1000),
    gamma: params.get(`cc_vegas_gamma_${path}`, gamma * OUTBUF_CELLS, 0, 1000),
    delta: params.get(`cc_vegas_delta_${path}`, delta * OUTBUF_CELLS),
    slowStartCap: params.get(`cc_sscap_${path}`, cap, 100),
  });
  const queueLimit = params.get('circ_max_cell_queue_size', 2500, 50);
  return {
    /** Undefined while the consensus has congestion control switched off. */
    sendmeIncrement: params.get('cc_alg', 2, 0, 3) === 0 ? undefined : params.get('cc_sendme_inc', 31, 1, 254),
    fixedWindow: params.get('circwindow', 1000, 100, 1000),
    acceptsBareSendme: params.get('sendme_accept_min_version', 0, 0, 255) === 0,
    exit: vegasLimits('exit', 3, 4, 3, 5, 600),
    onion: vegasLimits('onion', 3, 6, 4, 7, 475),
    initialWindow: params.get('cc_cwnd_init', 124, 31, 10_000),
    minWindow: params.get('cc_cwnd_min', 124, 31, 1000),
    maxWindow: params.get('cc_cwnd_max', 2 ** 31 - 1, 500),
    slowStartMax: params.get('cc_ss_max', 5000, 500),
    slowStartPercent: params.get('cc_cwnd_inc_pct_ss', 100, 1, 500),
    windowStep: params.get('cc_cwnd_inc', 1, 1, 1000),
    windowsPerStep: params.get('cc_cwnd_inc_rate', 31, 1, 250),
    smoothingInSlowStart: params.get('cc_ewma_ss', 2, 2),
    smoothingMax: params.get('cc_ewma_max', 10, 2),
    smoothingPercent: params.get('cc_ewma_cwnd_pct', 50, 1, 255),
    rttResetPercent: params.get('cc_rtt_reset_pct', 100, 0, 100),
    fullGap: params.get('cc_cwnd_full_gap', 4, 0, 32_767),
    fullMinPercent: params.get('cc_cwnd_full_minpct', 25, 0, 100),
    fullPerWindow: params.flag('cc_cwnd_full_per_cwnd', true),
    xoffExitBytes: params.get('cc_xoff_exit', 500, 1, 10_000) * CELL_DATA_BYTES,
    xoffClientBytes: params.get('cc_xoff_client', 500, 1, 10_000) * CELL_DATA_BYTES,
    xonSampleBytes: params.get('cc_xon_rate', 500, 1, 5000) * 498,
    xonChangePercent: params.get('cc_xon_change_pct', 25, 1, 99),
    xonSmoothing: params.get('cc_xon_ewma_cnt', 2, 2, 100),
    maxLegs: params.get('cfx_max_legs_set', 8, 2, 255),
    maxReorderBytes: Math.min(params.get('cfx_max_oooq_bytes', MAX_REORDER_BYTES), MAX_REORDER_BYTES),
    queueLimit,
    outboundQueueLimit: params.get('circ_max_cell_queue_size_out', queueLimit, 50),
  };
}

/** For the client and the exit alike, the torrc decides unless it says `auto`. */
export function isConfluxEnabled({ ConfluxEnabled }: Pick<Options, 'ConfluxEnabled'>, params: NetworkParams): boolean {
  return ConfluxEnabled === 'auto' ? params.flag('cfx_enabled', true) : ConfluxEnabled;
}

/** An N-count moving average, which starts at its first sample. */
export function smoothed(old: number, sample: number, count: number): number {
  return old === 0 ? sample : (2 * sample + (count - 1) * old) / (count + 1);
}
