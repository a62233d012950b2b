import { createHash } from 'node:crypto';
import { accountingPeriod, parseAccountingStart } from '../../../shared/options/accounting-start.ts';
import type { Options } from '../../../shared/options/options.ts';
import { type Live, Variable } from '../../../shared/util/signal.ts';
import { formatTime, MINUTE_MS, SECOND_MS } from '../../../shared/util/time.ts';
import type { Clock, Timer } from '../../runtime/clock.ts';
import type { Log } from '../../runtime/log.ts';
import type { StateFile } from '../../runtime/state-file.ts';
import { type Ledger, loadLedger, newLedger, saveLedger } from './accounting-ledger.ts';

/** In the control port's words: `soft` takes nothing new, and `hard` has closed everything. */
export type Hibernation = 'awake' | 'soft' | 'hard';

interface Traffic {
  readonly read: number;
  readonly written: number;
}

interface AccountingStatus extends Traffic {
  /** What counts against AccountingMax under AccountingRule. */
  readonly used: number;
  readonly left: Traffic;
  readonly startMs: number;
  readonly wakeMs: number;
  readonly endMs: number;
}

interface AccountingDeps {
  readonly clock: Clock;
  readonly log: Log;
  readonly state: StateFile;
  readonly options: Live<
    Pick<Options, 'AccountingMax' | 'AccountingRule' | 'AccountingStart' | 'BandwidthRate' | 'RelayBandwidthRate'>
  >;
  /** Spreads relays' waking times over the period. */
  readonly rsaId: Buffer;
  /** Bytes since start-up. */
  readonly totals: () => Traffic;
}

// The soft limit leaves the least of these in reserve, for the circuits that are already open.
const RESERVE_FRACTION = 0.05;
const RESERVE_BYTES = 500 * 2 ** 20;
const RESERVE_MINUTES = 180;
const MIN_MEASURED_SECONDS = 1800;

/** Counts traffic against AccountingMax, and decides when the relay hibernates. */
export class Accounting {
  readonly hibernation = new Variable<Hibernation>('awake');
  readonly #deps: AccountingDeps;
  readonly #stops: (() => void)[];
  #ledger: Ledger | undefined;
  #endMs = 0;
  #wakeMs = 0;
  #counted: Traffic & { readonly atMs: number };
  #timer: Timer | undefined;

  constructor(deps: AccountingDeps) {
    this.#deps = deps;
    this.#counted = { ...deps.totals(), atMs: deps.clock.monotonicMs() };
    this.#stops = [deps.options.changed.on(() => this.#configure()), deps.state.beforeSave.on(() => this.#record())];
    this.#configure();
  }

  /** Undefined without AccountingMax. */
  get status(): AccountingStatus | undefined {
    if (!this.#ledger) return undefined;
    const { AccountingMax: max, AccountingRule: rule } = this.#deps.options.current;
    const { read, written, startMs } = this.#ledger;
    const used = this.#used(this.#ledger);
    const left = (bytes: number, uncountedUnder: typeof rule): number =>
      rule === uncountedUnder ? max : Math.max(0, max - (rule === 'sum' ? used : bytes));
    const times = { startMs, wakeMs: this.#wakeMs, endMs: this.#endMs };
    return { read, written, used, left: { read: left(read, 'out'), written: left(written, 'in') }, ...times };
  }

  close(): void {
    for (const stop of this.#stops) stop();
    this.#timer?.cancel();
    this.#record();
  }

  #configure(): void {
    const { clock, options, state } = this.#deps;
    this.#timer?.cancel();
    this.#record();
    if (options.current.AccountingMax === 0) {
      this.#ledger = undefined;
      this.#become('awake');
      return;
    }
    this.#enterPeriod(this.#ledger ?? loadLedger(state));
    this.#timer = clock.every(SECOND_MS, () => this.#check());
    this.#check();
  }

  #enterPeriod(earlier: Ledger | undefined): void {
    const { clock, log, options, rsaId } = this.#deps;
    const { AccountingStart, AccountingMax } = options.current;
    const { startMs, endMs } = accountingPeriod(parseAccountingStart(AccountingStart), clock.wallMs());
    // A small change of AccountingStart or of time zone must not hand out a second quota.
    const continues = earlier && Math.abs(earlier.startMs - startMs) <= (endMs - startMs) / 2;
    const ledger = continues ? { ...earlier, startMs } : newLedger(startMs, earlier ? this.#usageOf(earlier) : 0);
    const lastsMs = ledger.expectedUsage > 0 ? (AccountingMax / ledger.expectedUsage) * MINUTE_MS : endMs - startMs;
    const spareSeconds = Math.floor((endMs - startMs - lastsMs) / SECOND_MS);
    const draw = createHash('sha1').update(formatTime(startMs)).update(rsaId).digest().readUInt32LE(0);
    this.#ledger = ledger;
    this.#endMs = endMs;
    this.#wakeMs = startMs + (spareSeconds > 0 ? (draw % spareSeconds) * SECOND_MS : 0);
    log.notice(
      'acct',
      `Configured hibernation. This interval began at ${formatTime(startMs)}, its wake-up time is `,
      `${formatTime(this.#wakeMs)}, and it ends at ${formatTime(endMs)} (all times UTC).`,
    );
  }

  /** The bytes a minute to expect of the next period. */
  #usageOf(ledger: Ledger): number {
    const { RelayBandwidthRate, BandwidthRate, AccountingRule } = this.#deps.options.current;
    const { softLimit } = ledger;
    const { bytes, activeSeconds } =
      softLimit && softLimit.activeSeconds >= MIN_MEASURED_SECONDS
        ? softLimit
        : { bytes: this.#used(ledger), activeSeconds: ledger.activeSeconds };
    if (activeSeconds < MIN_MEASURED_SECONDS) return 0;
    const fastest = (RelayBandwidthRate || BandwidthRate) * (AccountingRule === 'sum' ? 2 : 1);
    return Math.floor(60 * Math.min(bytes / activeSeconds, fastest));
  }

  #used({ read, written }: Traffic): number {
    const byRule = { max: Math.max(read, written), sum: read + written, in: read, out: written };
    return byRule[this.#deps.options.current.AccountingRule];
  }

  #count(): void {
    const now = { ...this.#deps.totals(), atMs: this.#deps.clock.monotonicMs() };
    const ledger = this.#ledger;
    if (ledger) {
      ledger.read += now.read - this.#counted.read;
      ledger.written += now.written - this.#counted.written;
      if (this.hibernation.current !== 'hard') ledger.activeSeconds += (now.atMs - this.#counted.atMs) / SECOND_MS;
    }
    this.#counted = now;
  }

  #record(): void {
    this.#count();
    if (this.#ledger) saveLedger(this.#deps.state, this.#ledger);
  }

  #check(): void {
    const { clock, options } = this.#deps;
    const wallMs = clock.wallMs();
    this.#count();
    if (wallMs >= this.#endMs) this.#enterPeriod(this.#ledger);
    const ledger = this.#ledger;
    if (!ledger) return;
    const max = options.current.AccountingMax;
    const used = this.#used(ledger);
    const reserve = Math.min(max * RESERVE_FRACTION, RESERVE_BYTES, ledger.expectedUsage * RESERVE_MINUTES || max);
    const isLow = used >= max - reserve;
    if (isLow) ledger.softLimit ??= { atMs: wallMs, activeSeconds: ledger.activeSeconds, bytes: used };
    const isTooEarly = this.#wakeMs > ledger.startMs && wallMs < this.#wakeMs;
    if (used >= max || isTooEarly) this.#become('hard', isLow ? this.#endMs : this.#wakeMs);
    else this.#become(isLow ? 'soft' : 'awake');
  }

  #become(hibernation: Hibernation, untilMs = 0): void {
    if (hibernation === this.hibernation.current) return;
    const messages = {
      awake: 'Hibernation period ended. Resuming normal activity.',
      soft: 'Bandwidth soft limit reached; commencing hibernation. No new connections will be accepted',
      hard: `Going dormant: closing all connections, and hibernating until ${formatTime(untilMs)} UTC.`,
    };
    this.#deps.log.notice('acct', messages[hibernation]);
    void this.#deps.state.save();
    this.hibernation.set(hibernation);
  }
}
