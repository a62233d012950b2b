import { Signal } from '../../shared/util/signal.ts';
import type { DirProgress } from '../directory/directory.ts';
import type { ChannelState } from '../link/channel.ts';
import type { Log } from '../runtime/log.ts';

/** Controllers and scripts match these, so they are tor's own figures and words. */
const PHASES = {
  starting: [0, 'Starting'],
  conn_pt: [1, 'Connecting to pluggable transport'],
  conn_done_pt: [2, 'Connected to pluggable transport'],
  conn_proxy: [3, 'Connecting to proxy'],
  conn_done_proxy: [4, 'Connected to proxy'],
  conn: [5, 'Connecting to a relay'],
  conn_done: [10, 'Connected to a relay'],
  handshake: [14, 'Handshaking with a relay'],
  handshake_done: [15, 'Handshake with a relay done'],
  onehop_create: [20, 'Establishing an encrypted directory connection'],
  requesting_status: [25, 'Asking for networkstatus consensus'],
  loading_status: [30, 'Loading networkstatus consensus'],
  loading_keys: [40, 'Loading authority key certs'],
  requesting_descriptors: [45, 'Asking for relay descriptors'],
  loading_descriptors: [50, 'Loading relay descriptors'],
  enough_dirinfo: [75, 'Loaded enough directory info to build circuits'],
  ap_conn_pt: [76, 'Connecting to pluggable transport to build circuits'],
  ap_conn_done_pt: [77, 'Connected to pluggable transport to build circuits'],
  ap_conn_proxy: [78, 'Connecting to proxy to build circuits'],
  ap_conn_done_proxy: [79, 'Connected to proxy to build circuits'],
  ap_conn: [80, 'Connecting to a relay to build circuits'],
  ap_conn_done: [85, 'Connected to a relay to build circuits'],
  ap_handshake: [89, 'Finishing handshake with a relay to build circuits'],
  ap_handshake_done: [90, 'Handshake finished with a relay to build circuits'],
  circuit_create: [95, 'Establishing a Tor circuit'],
  done: [100, 'Done'],
} as const;

type Phase = keyof typeof PHASES;

const LINK_PHASES = {
  connecting: 'conn',
  securing: 'conn_done',
  handshaking: 'handshake',
  open: 'handshake_done',
  closed: undefined,
} as const;

/** Progress within a phase is a notice only in steps of this size. */
const NOTICE_STEP = 5;
/** How many failures in a row it takes before they are a warning. */
const PROBLEMS_BEFORE_WARNING = 10;

export interface BootstrapStatus {
  readonly percent: number;
  readonly tag: Phase;
  readonly summary: string;
  /** Present when the status is repeated because something has failed. */
  readonly problem?: { readonly warning: string; readonly count: number; readonly isSerious: boolean };
}

/** The `Bootstrapped N%` lines. Progress only goes forward. */
export class Bootstrap {
  readonly changed = new Signal<BootstrapStatus>();
  #status: BootstrapStatus = { percent: -1, tag: 'starting', summary: '' };
  #noticedPercent = 0;
  #problems = 0;
  #hasLink = false;
  #directory: DirProgress = { phase: 'starting', fraction: 0 };
  readonly #log: Log;

  constructor(log: Log) {
    this.#log = log;
    this.#reach('starting');
  }

  get status(): BootstrapStatus {
    return this.#status;
  }

  get isDone(): boolean {
    return this.#status.tag === 'done';
  }

  /** As in tor, what the directory has achieved is not reported until some relay has answered. */
  noteDirectory(progress: DirProgress): void {
    this.#directory = progress;
    if (this.#hasLink) this.#reach(progress.phase, progress.fraction);
  }

  /** A link that we opened has got this far. */
  noteLink(state: ChannelState): void {
    const phase = LINK_PHASES[state];
    if (phase) this.#reachWithLink(phase);
  }

  /** For a link through a transport or a proxy, this takes the place of 'connecting'. */
  noteDetour(via: 'transport' | 'proxy', isReached: boolean): void {
    this.#reachWithLink(`${isReached ? 'conn_done' : 'conn'}_${via === 'proxy' ? via : 'pt'}`);
  }

  /** A circuit of this many hops has its link. */
  noteFirstHop(hops: number): void {
    if (hops === 1) this.#reach('onehop_create');
    this.#hasLink = true;
    this.noteDirectory(this.#directory);
    if (hops === 1) return;
    this.#reach('ap_handshake_done');
    this.#reach('circuit_create');
  }

  noteBuilt(): void {
    this.#reach('done');
  }

  noteProblem(warning: string): void {
    if (this.isDone) return;
    const { percent, tag, summary } = this.#status;
    const count = ++this.#problems;
    const isSerious = count >= PROBLEMS_BEFORE_WARNING;
    const message = `Problem bootstrapping. Stuck at ${percent}% (${tag}): ${summary}. (${warning}; count ${count})`;
    if (isSerious) this.#log.limited('bootstrap problem', 60, 'warn', 'control', message);
    else this.#log.info('control', message);
    this.changed.emit({ ...this.#status, problem: { warning, count, isSerious } });
  }

  #reachWithLink(phase: Extract<Phase, `conn${string}` | `handshake${string}`>): void {
    this.#reach(this.#status.percent >= PHASES.enough_dirinfo[0] ? `ap_${phase}` : phase);
  }

  /** `fraction` is how much of `loading_descriptors` is done. */
  #reach(tag: Phase, fraction = 0): void {
    const [start, summary] = PHASES[tag];
    const span = tag === 'loading_descriptors' ? PHASES.enough_dirinfo[0] - 1 - start : 0;
    const percent = start + Math.floor(span * Math.min(1, fraction));
    if (percent <= this.#status.percent) return;
    const isNotice = start > this.#status.percent || percent >= this.#noticedPercent + NOTICE_STEP;
    if (isNotice) this.#noticedPercent = percent;
    this.#status = { percent, tag, summary };
    this.#problems = 0;
    this.#log.write(isNotice ? 'notice' : 'info', 'control', [`Bootstrapped ${percent}% (${tag}): ${summary}`]);
    this.changed.emit(this.#status);
  }
}
