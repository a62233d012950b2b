import type { Live } from '../../../shared/util/signal.ts';
import { SECOND_MS } from '../../../shared/util/time.ts';
import type { Clock, Timer } from '../../runtime/clock.ts';
import { type Log, Sensitive } from '../../runtime/log.ts';
import type { NetworkParams } from '../../runtime/params.ts';
import type { StateFile } from '../../runtime/state-file.ts';
import type { EntryGuards } from './entry-guards.ts';
import {
  attemptsOf,
  type Measure,
  type OpenCircuits,
  type PathBiasOptions,
  type PathBiasSettings,
  pathBiasSettings,
  type Severity,
  scaleCounts,
  severityOf,
} from './guard-bias.ts';
import type { Guard } from './guard-sample.ts';

/** Counts change with every circuit, so they are handed to the state file in batches. */
const SAVE_DELAY_MS = 5 * SECOND_MS;

/** They start as tor's do, since people search for these words. */
const FINDINGS: Readonly<Record<Measure, Partial<Record<Severity, string>>>> = {
  circuits: {
    notice: 'is failing more circuits than usual',
    warn: 'is failing a very large amount of circuits',
    extreme: 'is failing an extremely large amount of circuits',
  },
  uses: {
    notice: 'is failing to carry more streams on its circuits than usual',
    extreme: 'is failing to carry an extremely large amount of streams on its circuits',
  },
};

/** How far a circuit has come, each stage after those before it. */
export type Stage = keyof OpenCircuits;
const STAGES: readonly Stage[] = ['attempted', 'built', 'used'];

interface Deps {
  readonly options: Live<PathBiasOptions>;
  readonly guards: Pick<EntryGuards, 'sampled' | 'saveCounts' | 'disable'>;
  readonly state: Pick<StateFile, 'beforeSave'>;
  readonly params: NetworkParams;
  readonly clock: Clock;
  readonly log: Log;
}

/**
 * Keeps each guard's path-bias counts, and speaks up when they are low (path-spec 7). A guard that fails the circuits
 * whose exit is not its accomplice's would otherwise choose our paths.
 */
export class PathBias {
  readonly #deps: Deps;
  readonly #tallies = new WeakMap<Guard, { open: OpenCircuits; reported: Set<string> }>();
  readonly #unsubscribe: () => void;
  #saving: Timer | undefined;
  #isClosed = false;

  constructor(deps: Deps) {
    this.#deps = deps;
    this.#unsubscribe = deps.state.beforeSave.on(() => this.#save());
    // That a guard was disabled is not in the state file. Its counts say so, if there are enough of them.
    const settings = pathBiasSettings(deps.options.current, deps.params);
    for (const guard of settings.dropsGuards ? deps.guards.sampled : []) {
      for (const measure of ['circuits', 'uses'] as const) {
        if (verdictOn(guard, measure, settings) === 'extreme') this.#report(guard, measure, 'extreme', true);
      }
    }
  }

  get isClosed(): boolean {
    return this.#isClosed;
  }

  /** A circuit has come this far. It counts as a success until `leave` says otherwise. */
  reach(guard: Guard, stage: Stage): void {
    const counts = guard.pathBias;
    if (stage === 'attempted') {
      this.#review(guard, 'circuits');
      counts.circAttempts++;
    } else if (stage === 'built') {
      counts.circSuccesses++;
      counts.closed++;
    } else {
      this.#review(guard, 'uses');
      counts.useAttempts++;
      counts.useSuccesses++;
    }
    this.#tallyOf(guard).open[stage]++;
    this.#saveSoon();
  }

  /** A circuit that had come this far is done with. */
  leave(guard: Guard, stage: Stage, hasFailed: boolean, hasTimedOut: boolean): void {
    const counts = guard.pathBias;
    const { open } = this.#tallyOf(guard);
    for (const passed of STAGES.slice(0, STAGES.indexOf(stage) + 1)) open[passed]--;
    if (hasTimedOut) counts.timeouts++;
    if (hasFailed && stage !== 'attempted') {
      counts.closed--;
      counts[stage === 'used' ? 'unusable' : 'collapsed']++;
      if (stage === 'used') counts.useSuccesses--;
    }
    this.#saveSoon();
  }

  /** Call it before the circuits close: those that are open keep the benefit of the doubt. */
  close(): void {
    this.#isClosed = true;
    this.#unsubscribe();
    this.#save();
  }

  #review(guard: Guard, measure: Measure): void {
    const settings = pathBiasSettings(this.#deps.options.current, this.#deps.params);
    const attempts = attemptsOf(guard.pathBias, measure);
    const severity = verdictOn(guard, measure, settings);
    if (severity) this.#report(guard, measure, severity, severity === 'extreme' && settings.dropsGuards);
    // A disabled guard's counts must still condemn it after a restart.
    if (attempts > settings[measure].scaleAbove && !guard.isDisabled) {
      scaleCounts(guard.pathBias, measure, this.#tallyOf(guard).open, settings.scale);
    }
  }

  /** Each finding is logged once for each guard. */
  #report(guard: Guard, measure: Measure, severity: Severity, disables: boolean): void {
    const { guards, log } = this.#deps;
    const { reported } = this.#tallyOf(guard);
    const key = `${measure} ${severity} ${disables}`;
    if (guard.isDisabled || reported.has(key)) return;
    reported.add(key);
    if (disables) guards.disable(guard);
    const meaning = disables
      ? 'Ramson has stopped using it, in case it is trying to choose our paths.'
      : severity === 'notice'
        ? 'Overload or a poor connection is the likely cause.'
        : 'Overload or a poor connection can do this, and so can an attempt to choose our paths.';
    const finding = ` ${FINDINGS[measure][severity]}. ${meaning} ${describeCounts(guard)}`;
    log[severity === 'notice' ? 'notice' : 'warn']('circ', 'Guard ', nameOf(guard), finding);
  }

  #tallyOf(guard: Guard): { open: OpenCircuits; reported: Set<string> } {
    const tally = this.#tallies.get(guard) ?? { open: { attempted: 0, built: 0, used: 0 }, reported: new Set() };
    this.#tallies.set(guard, tally);
    return tally;
  }

  #saveSoon(): void {
    this.#saving ??= this.#deps.clock.after(SAVE_DELAY_MS, () => this.#save());
  }

  #save(): void {
    if (!this.#saving) return;
    this.#saving.cancel();
    this.#saving = undefined;
    this.#deps.guards.saveCounts();
  }
}

/** A few failures are chance, and must not move us to another guard. */
function verdictOn({ pathBias }: Guard, measure: Measure, settings: PathBiasSettings): Severity | undefined {
  const hasEnough = attemptsOf(pathBias, measure) > settings[measure].judgeAbove;
  return hasEnough ? severityOf(pathBias, measure, settings) : undefined;
}

function nameOf({ nickname, fingerprint, bridgeAddress }: Guard): string | Sensitive {
  const name = `${nickname ?? '[bridge]'} ($${fingerprint})`;
  return bridgeAddress === undefined ? name : new Sensitive(name, 'client');
}

function describeCounts({ pathBias }: Guard): string {
  const count = (name: keyof Guard['pathBias']): number => Math.round(pathBias[name]);
  return (
    `Success counts are ${count('closed')}/${count('circAttempts')}. ` +
    `Use counts are ${count('useSuccesses')}/${count('useAttempts')}. ` +
    `Circuits completed: ${count('circSuccesses')}, unusable: ${count('unusable')}, ` +
    `collapsed: ${count('collapsed')}, timed out: ${count('timeouts')}.`
  );
}
