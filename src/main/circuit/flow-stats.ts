import { smoothed } from './tuning.ts';

const AVERAGE_OVER = 50;

type Averaged = keyof FlowStats['averages'];

/** What flow control has been doing. Each name is `state.action` of tor's congestion-control metrics. */
export class FlowStats {
  readonly counts = {
    'starvation.rtt_reset': 0,
    'clock_stalls.rtt_skipped': 0,
    'flow_control.xoff_num_sent': 0,
    'flow_control.xon_num_sent': 0,
    'cc_limits.above_delta': 0,
    'cc_limits.above_ss_cwnd_max': 0,
    'cc_limits.below_ss_inc_floor': 0,
    'cc_circuits.circs_created': 0,
    'cc_circuits.circs_closed': 0,
    'cc_circuits.circs_exited_ss': 0,
  };
  readonly averages = {
    'slow_start_exit.cwnd': 0,
    'slow_start_exit.bdp': 0,
    'slow_start_exit.inc': 0,
    'on_circ_close.cwnd': 0,
    'on_circ_close.ss_cwnd': 0,
    'buffers.xon_outbuf': 0,
    'buffers.xoff_outbuf': 0,
    'cc_backoff.chan_blocked_pct': 0,
    'cc_backoff.gamma_drop': 0,
    'cc_backoff.delta_drop': 0,
    'cc_backoff.ss_chan_blocked_pct': 0,
    'cc_cwnd_update.alpha_pct': 0,
    'cc_cwnd_update.beta_pct': 0,
    'cc_cwnd_update.delta_pct': 0,
    'cc_estimates.ss_queue': 0,
    'cc_estimates.queue': 0,
    'cc_estimates.bdp': 0,
  };
  readonly hopsByCipher = { tor1: 0, 'tor1-onion': 0, cgo: 0 };
  /** What tor does not count. */
  readonly extra = {
    xoffReceived: 0,
    xonReceived: 0,
    confluxLegsLinked: 0,
    confluxSwitchesSent: 0,
    confluxSwitchesReceived: 0,
  };

  sample(name: Averaged, value: number): void {
    this.averages[name] = smoothed(this.averages[name], value, AVERAGE_OVER);
  }

  /** For the averages that are percentages. */
  tally(name: Averaged, happened: boolean): void {
    this.averages[name] += ((happened ? 100 : 0) - this.averages[name]) / AVERAGE_OVER;
  }
}
