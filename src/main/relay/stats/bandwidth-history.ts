import type { Options } from '../../../shared/options/options.ts';
import type { Live } from '../../../shared/util/signal.ts';
import { SECOND_MS } from '../../../shared/util/time.ts';
import type { Clock, Timer } from '../../runtime/clock.ts';
import type { Log } from '../../runtime/log.ts';
import type { StateFile } from '../../runtime/state-file.ts';
import { ByteHistory } from './byte-history.ts';

/** Each history's name in the state file, and its keyword in extra-info. */
const KEYWORDS = {
  Write: 'write-history',
  Read: 'read-history',
  IPv6Write: 'ipv6-write-history',
  IPv6Read: 'ipv6-read-history',
  DirWrite: 'dirreq-write-history',
  DirRead: 'dirreq-read-history',
} as const;
type Kind = keyof typeof KEYWORDS;
const KINDS = Object.keys(KEYWORDS) as Kind[];

interface BandwidthHistoryDeps {
  readonly clock: Clock;
  readonly log: Log;
  readonly state: StateFile;
  readonly options: Live<Pick<Options, 'RelayBandwidthRate' | 'TestingMinTimeToReportBandwidth'>>;
  /** Bytes since start-up. */
  readonly totals: () => Readonly<Record<Kind, number>>;
}

/** The traffic of the last five days, kept in `state` as tor keeps it. */
export class BandwidthHistory {
  readonly #deps: BandwidthHistoryDeps;
  readonly #histories: Readonly<Record<Kind, ByteHistory>>;
  readonly #timer: Timer;
  readonly #unsubscribe: () => void;

  constructor(deps: BandwidthHistoryDeps) {
    this.#deps = deps;
    this.#histories = Object.fromEntries(KINDS.map((kind) => [kind, this.#restore(kind)])) as Record<Kind, ByteHistory>;
    this.#timer = deps.clock.every(SECOND_MS, () => this.#sample());
    this.#unsubscribe = deps.state.beforeSave.on(() => this.#save());
  }

  /** The descriptor's third bandwidth: the most that we have both read and written, in bytes a second. */
  get observed(): number {
    const { clock, options } = this.#deps;
    const minAgeMs = options.current.TestingMinTimeToReportBandwidth * SECOND_MS;
    const { Read, Write } = this.#histories;
    return Math.min(Read.peak(clock.wallMs(), minAgeMs), Write.peak(clock.wallMs(), minAgeMs));
  }

  extraInfoLines(): string[] {
    // More than the relayed traffic could be would betray the operator's own.
    const ceiling = this.#deps.options.current.RelayBandwidthRate || Number.POSITIVE_INFINITY;
    return KINDS.flatMap((kind) => {
      const description = this.#histories[kind].describe(ceiling);
      return description ? [`${KEYWORDS[kind]} ${description}`] : [];
    });
  }

  close(): void {
    this.#timer.cancel();
    this.#unsubscribe();
    this.#save();
  }

  #sample(): void {
    const { clock } = this.#deps;
    const totals = this.#deps.totals();
    for (const kind of KINDS) this.#histories[kind].sample(clock.wallMs(), clock.monotonicMs(), totals[kind]);
  }

  #save(): void {
    this.#sample();
    for (const kind of KINDS) {
      for (const [field, value] of Object.entries(this.#histories[kind].save())) {
        this.#deps.state.set(`BWHistory${kind}${field}`, value);
      }
    }
  }

  #restore(kind: Kind): ByteHistory {
    const { clock, log, state, totals } = this.#deps;
    const history = new ByteHistory(clock.wallMs(), clock.monotonicMs(), totals()[kind]);
    const field = (name: string): string => state.get(`BWHistory${kind}${name}`) ?? '';
    const saved = {
      Ends: field('Ends'),
      Interval: field('Interval'),
      Values: field('Values'),
      Maxima: field('Maxima'),
    };
    if (saved.Values !== '' && !history.restore(saved, clock.wallMs())) {
      log.warn('hist', `The BWHistory${kind} lines of the state file make no sense; starting that history afresh.`);
    }
    return history;
  }
}
