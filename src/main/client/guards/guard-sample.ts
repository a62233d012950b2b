import type { Random } from '../../../shared/util/random.ts';
import { VERSION } from '../../../shared/version.ts';
import type { Directory } from '../../directory/directory.ts';
import type { KnownRelay } from '../../directory/known-relay.ts';
import type { Clock } from '../../runtime/clock.ts';
import type { RelayTest } from '../paths/weighted-relays.ts';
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
  /** Undefined if the guard is not listed. */
  find(guard: GuardRecord): KnownRelay | undefined;
  readonly passesFilter: RelayTest;
  /** A relay that may be sampled and is not among these. */
  draw(sampled: readonly GuardRecord[]): { relay: KnownRelay; bridgeAddress?: string } | undefined;
  /** The most that the sample may ever hold. */
  readonly limit: number;
}

interface Deps {
  readonly directory: Pick<Directory, 'consensus'>;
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
    const { directory, clock } = this.#deps;
    const { settings } = world;
    const { consensus } = directory;
    const nowMs = clock.wallMs();
    for (const guard of this.#guards) {
      const relay = world.find(guard);
      guard.nickname = relay?.nickname || guard.nickname;
      guard.relay = relay && !guard.isDisabled && world.passesFilter(relay) ? relay : undefined;
      if (relay) guard.unlistedSinceMs = undefined;
      else guard.unlistedSinceMs ??= this.#blurred(settings.unlistedLifetimeMs / 5);
    }
    // Without a live consensus it may be our clock that is wrong.
    const isLive = consensus && consensus.validAfterMs <= nowMs && nowMs <= consensus.validUntilMs;
    const hasExpired = ({ unlistedSinceMs = nowMs, sampledMs, confirmed }: Guard): boolean =>
      nowMs - unlistedSinceMs > settings.unlistedLifetimeMs ||
      (nowMs - sampledMs > settings.lifetimeMs && nowMs - (confirmed?.onMs ?? 0) > settings.confirmedLifetimeMs);
    if (isLive) this.#drop(this.#guards.filter(hasExpired));
    this.grow(world);
  }

  /** Samples until enough are worth a try, or the sample is as large as it may ever be. */
  grow(world: GuardWorld): void {
    const { minUsable, lifetimeMs } = world.settings;
    const usable = (): number => this.#guards.filter((guard) => guard.relay && guard.isReachable !== false).length;
    while (this.#guards.length < world.limit && usable() < minUsable) {
      const drawn = world.draw(this.#guards);
      if (!drawn) break;
      const { relay, bridgeAddress } = drawn;
      // tor takes it for a bug if one address has two entries.
      if (bridgeAddress) this.#drop(this.#guards.filter((other) => other.bridgeAddress === bridgeAddress));
      const guard = {
        sample: this.#name,
        fingerprint: relay.fingerprint,
        bridgeAddress,
        nickname: relay.nickname || undefined,
        sampledMs: this.#blurred(lifetimeMs / 10),
        sampledBy: `ramson-${VERSION}`,
        unlistedSinceMs: undefined,
        confirmed: undefined,
        pathBias: noPathBias(),
        otherFields: [],
        relay: world.passesFilter(relay) ? relay : undefined,
      };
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

  #drop(guards: readonly Guard[]): void {
    this.#guards = this.#guards.filter((guard) => !guards.includes(guard));
    for (const guard of guards) this.#deps.onChange(guard, 'DROPPED');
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
