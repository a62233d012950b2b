import type { Random } from '../../../shared/util/random.ts';
import { VERSION } from '../../../shared/version.ts';
import type { Directory } from '../../directory/directory.ts';
import type { KnownRelay } from '../../directory/known-relay.ts';
import type { Clock } from '../../runtime/clock.ts';
import type { RelayTest, WeightedRelays } from '../paths/weighted-relays.ts';
import type { GuardRecord } from './guard-record.ts';
import type { GuardSettings } from './guard-settings.ts';
import { noPathBias } from './path-bias-counts.ts';

export interface Guard extends GuardRecord {
  /** Undefined while it is unlisted, or the options rule it out. */
  relay?: KnownRelay | undefined;
  /** Undefined while it is worth a try. */
  isReachable?: boolean | undefined;
  triedMs?: number | undefined;
  failingSinceMs?: number | undefined;
  /** By PathBiasDropGuards. It stays in the sample, so that it cannot be drawn again. */
  isDisabled?: boolean;
}

/** What the consensus and the options now say. */
export interface GuardWorld {
  readonly settings: GuardSettings;
  readonly isListed: RelayTest;
  readonly passesFilter: RelayTest;
  /** Which relays may be sampled, and how many such there are. */
  readonly isCandidate: RelayTest;
  readonly candidates: number;
}

interface Deps {
  readonly directory: Pick<Directory, 'consensus' | 'relays'>;
  readonly weighted: WeightedRelays;
  readonly clock: Clock;
  readonly random: Random;
  readonly onChange: (guard: Guard, change: 'NEW' | 'DROPPED') => void;
}

/** The bounded set of relays that may ever be our guards, and the order in which we prefer them (guard-spec 4.1-4.4). */
export class GuardSample {
  readonly #name: string;
  readonly #deps: Deps;
  #guards: Guard[];
  #primaries: Guard[] = [];

  constructor(name: string, records: readonly GuardRecord[], deps: Deps) {
    this.#name = name;
    this.#guards = [...records];
    this.#deps = deps;
  }

  /** In the order of sampling. */
  get all(): readonly Guard[] {
    return this.#guards;
  }

  get primaries(): readonly Guard[] {
    return this.#primaries;
  }

  /** Those that we may use, best first. */
  get preferred(): Guard[] {
    return [...new Set([...this.#primaries, ...this.#confirmed, ...this.#guards])].filter((guard) => guard.relay);
  }

  /** Follows a new consensus or new options. */
  update(world: GuardWorld): void {
    const { directory, clock, onChange } = this.#deps;
    const { settings } = world;
    const { consensus } = directory;
    const nowMs = clock.wallMs();
    for (const guard of this.#guards) {
      const relay = directory.relays.byRsaId(Buffer.from(guard.fingerprint, 'hex'));
      const isListed = relay !== undefined && world.isListed(relay);
      guard.nickname = relay?.nickname ?? guard.nickname;
      guard.relay = isListed && !guard.isDisabled && world.passesFilter(relay) ? relay : undefined;
      if (isListed) guard.unlistedSinceMs = undefined;
      else guard.unlistedSinceMs ??= this.#blurred(settings.unlistedLifetimeMs / 5);
    }
    // Without a live consensus it may be our clock that is wrong.
    const isLive = consensus && consensus.validAfterMs <= nowMs && nowMs <= consensus.validUntilMs;
    const hasExpired = ({ unlistedSinceMs = nowMs, sampledMs, confirmed }: Guard): boolean =>
      nowMs - unlistedSinceMs > settings.unlistedLifetimeMs ||
      (nowMs - sampledMs > settings.lifetimeMs && nowMs - (confirmed?.onMs ?? 0) > settings.confirmedLifetimeMs);
    const expired = isLive ? this.#guards.filter(hasExpired) : [];
    this.#guards = this.#guards.filter((guard) => !expired.includes(guard));
    for (const guard of expired) onChange(guard, 'DROPPED');
    this.grow(world);
  }

  /** Samples until enough are worth a try, or the sample is as large as it may ever be. */
  grow(world: GuardWorld): void {
    const { minUsable, maxSampled, maxSampledShare, lifetimeMs } = world.settings;
    const limit = Math.max(minUsable, Math.min(maxSampled, Math.floor(world.candidates * maxSampledShare)));
    const usable = (): number => this.#guards.filter((guard) => guard.relay && guard.isReachable !== false).length;
    const sampled = new Set(this.#guards.map((guard) => guard.fingerprint));
    while (this.#guards.length < limit && usable() < minUsable) {
      const relay = this.#deps.weighted.draw(
        'g',
        (other) => world.isCandidate(other) && !sampled.has(other.fingerprint),
      );
      if (!relay) break;
      const guard = {
        sample: this.#name,
        fingerprint: relay.fingerprint,
        nickname: relay.nickname,
        sampledMs: this.#blurred(lifetimeMs / 10),
        sampledBy: `ramson-${VERSION}`,
        unlistedSinceMs: undefined,
        confirmed: undefined,
        pathBias: noPathBias(),
        otherFields: [],
        relay: world.passesFilter(relay) ? relay : undefined,
      };
      sampled.add(guard.fingerprint);
      this.#guards.push(guard);
      this.#deps.onChange(guard, 'NEW');
    }
    this.#choosePrimaries(world.settings);
  }

  /** The guard has carried a circuit that we used. */
  confirm(guard: Guard, settings: GuardSettings): void {
    const order = Math.max(...this.#guards.map(({ confirmed }) => confirmed?.order ?? -1)) + 1;
    guard.confirmed = { onMs: this.#blurred(settings.lifetimeMs / 10), order };
    this.#choosePrimaries(settings);
  }

  /** In the order of sampling, as in proposal 310, and not in the order in which they happened to be confirmed. */
  get #confirmed(): Guard[] {
    return this.#guards.filter((guard) => guard.confirmed);
  }

  /** A primary guard gives way only to a confirmed one. */
  #choosePrimaries(settings: GuardSettings): void {
    const kept = this.#primaries.filter((guard) => this.#guards.includes(guard));
    const ranked = new Set([...this.#confirmed, ...kept, ...this.#guards]);
    this.#primaries = [...ranked].filter((guard) => guard.relay).slice(0, settings.primaries);
  }

  /** A time a little in the past, so that when we drop a guard does not tell when we took it. */
  #blurred(rangeMs: number): number {
    return Math.max(0, this.#deps.clock.wallMs() - this.#deps.random() * rangeMs);
  }
}
