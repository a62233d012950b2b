import { toHex } from '../../../shared/bytes/encoding.ts';
import type { Options } from '../../../shared/options/options.ts';
import type { RelayIdentity, RelayTarget } from '../../../shared/relay-target.ts';
import { pick, type Random } from '../../../shared/util/random.ts';
import { type Live, Signal } from '../../../shared/util/signal.ts';
import type { Directory } from '../../directory/directory.ts';
import type { KnownRelay, RelayList } from '../../directory/known-relay.ts';
import type { Clock } from '../../runtime/clock.ts';
import type { Log } from '../../runtime/log.ts';
import type { NetworkParams } from '../../runtime/params.ts';
import type { StateFile } from '../../runtime/state-file.ts';
import type { RelayRules } from '../paths/relay-rules.ts';
import type { RelayTest, WeightedRelays } from '../paths/weighted-relays.ts';
import { BRIDGE_SAMPLE, bridgeWorld, isAtItsAddress } from './bridge-guards.ts';
import { formatGuardRecords, parseGuardRecords } from './guard-record.ts';
import { type Guard, GuardSample, type GuardWorld } from './guard-sample.ts';
import { type GuardOptions, guardSettings, retryDelayMs } from './guard-settings.ts';

const GUARD_FLAGS = ['Guard', 'Stable', 'Fast', 'V2Dir'];
/** How far past the threshold the options must move us before we change samples again. */
const HYSTERESIS = 0.05;

interface Deps {
  readonly options: Live<GuardOptions & Pick<Options, 'UseBridges'>>;
  /** Undefined until the Bridge lines have been taken up. */
  readonly bridges?: Live<readonly KnownRelay[] | undefined>;
  readonly directory: Pick<Directory, 'consensus' | 'relays'>;
  readonly rules: RelayRules;
  readonly weighted: WeightedRelays;
  readonly state: Pick<StateFile, 'getAll' | 'set'>;
  readonly params: NetworkParams;
  readonly clock: Clock;
  readonly random: Random;
  readonly log: Log;
}

interface View {
  /** What it was made from: the consensus's relays, or our bridges. */
  readonly relays: RelayList | readonly KnownRelay[];
  readonly options: GuardOptions;
  readonly sampleName: string;
  readonly sample: GuardSample;
  readonly world: GuardWorld;
}

/** Which first hop to use, and what we have learned of each (guard-spec 4.5-4.9). It samples none until asked. */
export class EntryGuards {
  readonly changed = new Signal<{ guard: Readonly<Guard>; change: 'NEW' | 'DROPPED' | 'UP' | 'DOWN' }>();
  readonly #deps: Deps;
  readonly #samples = new Map<string, GuardSample>();
  #view: View | undefined;
  #onlineMs = Number.NEGATIVE_INFINITY;

  constructor(deps: Deps) {
    this.#deps = deps;
    const records = parseGuardRecords(deps.state.getAll('Guard'), deps.clock.wallMs());
    for (const name of new Set(records.map(({ sample }) => sample))) {
      const own = records.filter(({ sample }) => sample === name);
      this.#addSample(name, own);
    }
  }

  /** The sample in use, best first, for the control port. */
  get all(): readonly Readonly<Guard>[] {
    const sample = this.#samples.get(this.#sampleName);
    return sample ? [...new Set([...sample.preferred, ...sample.all])] : [];
  }

  /** With UseBridges, no bridge has given us its descriptor yet. */
  get lacksBridge(): boolean {
    return this.#deps.options.current.UseBridges && !this.#refresh()?.sample.preferred.length;
  }

  /** With UseBridges, the bridge that every circuit must start with, if no other may work. */
  get loneBridge(): KnownRelay | undefined {
    const usable = (this.#deps.options.current.UseBridges && this.#refresh()?.sample.preferred) || [];
    const working = usable.filter(({ isReachable }) => isReachable !== false);
    const [first, ...others] = working.length > 0 ? working : usable;
    return others.every(({ fingerprint }) => fingerprint === first?.fingerprint) ? first?.relay : undefined;
  }

  /**
   * Undefined also while the guard that is due has no descriptor. Moving on to the next would let a directory cache
   * choose our guard by withholding descriptors.
   */
  pick(usage: 'traffic' | 'directory', isAcceptable: RelayTest = () => true): KnownRelay | undefined {
    const view = this.#refresh();
    if (!view) return undefined;
    let guard = this.#choose(view, usage, isAcceptable);
    if (!guard) {
      view.sample.grow(view.world);
      this.#save();
      // Every guard has failed, so it may well be our own connection that was down.
      const others = view.sample.preferred.filter(({ relay }) => relay && isAcceptable(relay));
      if (others.every(({ isReachable }) => isReachable === false))
        for (const one of others) one.isReachable = undefined;
      guard = this.#choose(view, usage, isAcceptable);
    }
    if (!guard || (usage === 'traffic' && !guard.relay?.hasDescriptor)) return undefined;
    guard.triedMs = this.#deps.clock.monotonicMs();
    return guard.relay;
  }

  /** Tells how an attempt to reach a first hop ended. Other relays than our guards are of no concern. */
  report(relay: RelayIdentity, isReachable: boolean): void {
    const view = this.#view;
    const guard = this.#find(relay);
    if (!view || !guard) return;
    const nowMs = this.#deps.clock.monotonicMs();
    const wasReachable = guard.isReachable;
    guard.isReachable = isReachable;
    guard.failingSinceMs = isReachable ? undefined : (guard.failingSinceMs ?? nowMs);
    if (isReachable) {
      const wasOffline = nowMs - this.#onlineMs > view.world.settings.internetDownMs;
      this.#onlineMs = nowMs;
      // The primary guards may have failed only because we were offline.
      if (wasOffline && !view.sample.primaries.includes(guard)) {
        for (const primary of view.sample.primaries) primary.isReachable ||= undefined;
      }
    }
    if (wasReachable !== isReachable) this.changed.emit({ guard, change: isReachable ? 'UP' : 'DOWN' });
  }

  /** Whether to use a finished circuit, or whether a better guard that would also have done may yet work. */
  judge(relay: RelayIdentity, isAcceptable: RelayTest): 'use' | 'wait' | 'discard' {
    const view = this.#refresh();
    const guard = this.#find(relay);
    if (!view || !guard?.relay) return 'discard';
    const { sample, world } = view;
    const { preferred, primaries } = sample;
    const better = primaries.includes(guard) ? [] : preferred.slice(0, preferred.indexOf(guard));
    const rivals = better.filter((other) => other.isReachable !== false && other.relay && isAcceptable(other.relay));
    if (rivals.some((other) => other.isReachable || primaries.includes(other))) return 'discard';
    if (rivals.some((other) => this.#isPending(other, view))) return 'wait';
    if (!guard.confirmed) {
      sample.confirm(guard, world.settings);
      this.#save();
    }
    return 'use';
  }

  /** For path-bias accounting: the guards of every sample. */
  get sampled(): readonly Guard[] {
    return [...this.#samples.values()].flatMap((sample) => sample.all);
  }

  /** For path-bias accounting: this relay's entry in the sample in use. */
  guardOf(relay: RelayIdentity): Guard | undefined {
    return this.#find(relay);
  }

  /** Path-bias counts have changed. */
  saveCounts(): void {
    this.#save();
  }

  /** Stops using a guard until the process ends. */
  disable(guard: Guard): void {
    guard.isDisabled = true;
    guard.relay = undefined;
    this.#view?.sample.update(this.#view.world);
  }

  /** Our own way out has changed, so failures say nothing about the guards. */
  forgetFailures(): void {
    for (const guard of this.sampled) guard.isReachable ||= undefined;
  }

  /** A controller's DROPGUARDS. */
  drop(): void {
    const name = this.#sampleName;
    const dropped = this.#samples.get(name)?.all ?? [];
    this.#samples.delete(name);
    this.#view = undefined;
    this.#save();
    for (const guard of dropped) this.changed.emit({ guard, change: 'DROPPED' });
  }

  get #sampleName(): string {
    if (this.#deps.options.current.UseBridges) return BRIDGE_SAMPLE;
    return this.#view && this.#view.sampleName !== BRIDGE_SAMPLE ? this.#view.sampleName : 'default';
  }

  #choose(view: View, usage: 'traffic' | 'directory', isAcceptable: RelayTest): Guard | undefined {
    const { sample, world } = view;
    const nowMs = this.#deps.clock.monotonicMs();
    const usable = sample.preferred.filter((guard) => {
      const { failingSinceMs = nowMs, triedMs = failingSinceMs } = guard;
      const isDue = nowMs - triedMs >= retryDelayMs(nowMs - failingSinceMs, sample.primaries.includes(guard));
      if (guard.isReachable === false && isDue) guard.isReachable = undefined;
      return guard.isReachable !== false;
    });
    const suits = ({ relay }: Guard): boolean => relay !== undefined && isAcceptable(relay);
    const primaries = usable.filter((guard) => sample.primaries.includes(guard));
    // A restriction must not widen the set of guards in use, unless it rules them all out.
    const inUse = primaries.slice(0, world.settings.inUse[usage]).filter(suits);
    return (
      pick(this.#deps.random, inUse) ??
      primaries.find(suits) ??
      usable.find((guard) => suits(guard) && !this.#isPending(guard, view)) ??
      usable.find(suits)
    );
  }

  #isPending({ isReachable, triedMs }: Guard, { world }: View): boolean {
    if (isReachable !== undefined || triedMs === undefined) return false;
    return this.#deps.clock.monotonicMs() - triedMs < world.settings.connectTimeoutMs;
  }

  #find(relay: RelayIdentity & Partial<RelayTarget>): Guard | undefined {
    const fingerprint = toHex(relay.rsaId);
    const { orPorts } = relay;
    return this.#view?.sample.all.find(
      (guard) =>
        guard.fingerprint === fingerprint && (!orPorts || !guard.bridgeAddress || isAtItsAddress(guard, orPorts)),
    );
  }

  #refresh(): View | undefined {
    const { directory, bridges, params } = this.#deps;
    const options = this.#deps.options.current;
    const relays = options.UseBridges ? bridges?.current : directory.consensus && directory.relays;
    if (!relays) return undefined;
    if (this.#view?.relays === relays && this.#view.options === options) return this.#view;

    const settings = guardSettings(options, params);
    const { sampleName, world } =
      'all' in relays
        ? this.#survey(relays, settings)
        : { sampleName: BRIDGE_SAMPLE, world: bridgeWorld(relays, settings, this.#deps) };
    const sample = this.#samples.get(sampleName) ?? this.#addSample(sampleName, []);
    this.#view = { relays, options, sampleName, sample, world };
    sample.update(world);
    this.#save();
    return this.#view;
  }

  #survey(relays: RelayList, settings: GuardWorld['settings']): Pick<View, 'sampleName' | 'world'> {
    const { rules, weighted } = this.#deps;
    const isListed: RelayTest = (relay) => GUARD_FLAGS.every((flag) => relay.hasFlag(flag)) && !rules.isOurself(relay);
    const passesFilter: RelayTest = (relay) =>
      rules.isAllowedBy('EntryNodes', relay) && !rules.isExcluded(relay) && rules.reachablePorts(relay).length > 0;
    const listed = relays.all.filter(isListed);
    const passing = rules.limitsEntries ? listed.filter(passesFilter).length : listed.length;
    const sampleName = this.#chooseSample(listed.length > 0 ? passing / listed.length : 1, settings);
    // Options that rule out most guards get a sample of their own, drawn from what they leave.
    const isRestricted = sampleName === 'restricted';
    const isCandidate: RelayTest = (relay) => isListed(relay) && (!isRestricted || passesFilter(relay));
    const share = Math.floor((isRestricted ? passing : listed.length) * settings.maxSampledShare);
    const world: GuardWorld = {
      settings,
      passesFilter,
      limit: Math.max(settings.minUsable, Math.min(settings.maxSampled, share)),
      find({ fingerprint }) {
        const relay = relays.byRsaId(Buffer.from(fingerprint, 'hex'));
        return relay && isListed(relay) ? relay : undefined;
      },
      draw(sampled) {
        const taken = new Set(sampled.map(({ fingerprint }) => fingerprint));
        const relay = weighted.draw('g', (other) => isCandidate(other) && !taken.has(other.fingerprint));
        return relay && { relay };
      },
    };
    return { sampleName, world };
  }

  #chooseSample(passingShare: number, { restrictedShare, extremeShare }: GuardWorld['settings']): string {
    if (passingShare < extremeShare) {
      const percent = Math.floor(100 * (1 - passingShare));
      const message = `Your configuration excludes ${percent}% of all possible guards, which makes you stand out.`;
      this.#deps.log.limited('few guards', 86_400, 'warn', 'guard', message);
    }
    const isNearThreshold = Math.abs(passingShare / restrictedShare - 1) < HYSTERESIS;
    if (this.#view && isNearThreshold) return this.#sampleName;
    return passingShare < restrictedShare ? 'restricted' : 'default';
  }

  #addSample(name: string, records: readonly Guard[]): GuardSample {
    const onChange = (guard: Guard, change: 'NEW' | 'DROPPED'): void => this.changed.emit({ guard, change });
    const sample = new GuardSample(name, records, { ...this.#deps, onChange });
    this.#samples.set(name, sample);
    return sample;
  }

  #save(): void {
    const lines = [...this.#samples.values()].flatMap((sample) => formatGuardRecords(sample.all));
    this.#deps.state.set('Guard', lines);
  }
}
