import { toHex } from '../../../shared/bytes/encoding.ts';
import type { Endpoint } from '../../../shared/policy/address.ts';
import type { RelayTarget } from '../../../shared/relay-target.ts';
import type { Random } from '../../../shared/util/random.ts';
import type { Live } from '../../../shared/util/signal.ts';
import { HOUR_MS, MINUTE_MS, SECOND_MS } from '../../../shared/util/time.ts';
import type { Clock } from '../../runtime/clock.ts';
import type { Log } from '../../runtime/log.ts';
import type { PickGuard } from '../directory.ts';
import type { KnownRelay } from '../known-relay.ts';
import type { DirSettings } from '../settings.ts';

export interface Source {
  readonly target: RelayTarget;
  /** Set if the request goes there rather than through BEGIN_DIR. */
  readonly dirPort?: Endpoint | undefined;
  readonly isBridge?: boolean;
}

interface SourcesDeps {
  readonly clock: Clock;
  readonly log: Log;
  readonly random: Random;
  readonly settings: Live<DirSettings>;
  /** Empty unless the consensus is reasonably live. */
  listedRelays(): readonly KnownRelay[];
  /** Whether the consensus has us in it. */
  isListed(): boolean;
  readonly ownRsaId: () => Buffer | undefined;
}

const NOTICE_INTERVAL_SECONDS = 3600;
const AVOIDED_MS = MINUTE_MS;
/** Longer than it takes to wait in vain for every authority, or the other caches would never get their turn. */
const AVOIDED_IF_UNREACHABLE_MS = 3 * HOUR_MS;
const AVOIDED_WHEN_TESTING_MS = 5 * SECOND_MS;

/** Whom to ask for documents, with a short memory of who has let us down. */
export class Sources {
  pickGuard: PickGuard | undefined;
  canReach: ((server: RelayTarget) => boolean) | undefined;
  /** By fingerprint. */
  readonly #avoidedUntilMs = new Map<string, number>();
  readonly #deadDirPorts = new Set<string>();
  readonly #deps: SourcesDeps;

  constructor(deps: SourcesDeps) {
    this.#deps = deps;
  }

  /** Without a wish, the kind of server that suits our role and what we know of the network. */
  pick(wish?: 'authority' | 'fallback'): Source | undefined {
    if (this.#deps.settings.current.usesBridges) return this.#chooseBridge();
    const source = this.#choose(wish);
    if (!source) {
      const message = `No directory ${wish ?? 'server'} can be asked: ExcludeNodes or ReachableAddresses rules out each one.`;
      this.#deps.log.limited('no directory server', NOTICE_INTERVAL_SECONDS, 'notice', 'dir', message);
    }
    return source;
  }

  /** `isUnreachable` if no answer came at all. An authority is then tried by its other port. */
  noteFailure({ target, dirPort }: Source, isUnreachable: boolean): void {
    const fingerprint = toHex(target.rsaId);
    const nowMs = this.#deps.clock.monotonicMs();
    for (const [other, untilMs] of this.#avoidedUntilMs) if (untilMs <= nowMs) this.#avoidedUntilMs.delete(other);
    const avoidedMs = isUnreachable && !dirPort ? AVOIDED_IF_UNREACHABLE_MS : AVOIDED_MS;
    const { isTesting } = this.#deps.settings.current;
    this.#avoidedUntilMs.set(fingerprint, nowMs + (isTesting ? AVOIDED_WHEN_TESTING_MS : avoidedMs));
    if (isUnreachable && dirPort) this.#deadDirPorts.add(fingerprint);
    else if (isUnreachable) this.#deadDirPorts.delete(fingerprint);
  }

  forgetFailures(): void {
    this.#avoidedUntilMs.clear();
  }

  #chooseBridge(): Source | undefined {
    const target = this.pickGuard?.((bridge) => !this.#hasFailed(bridge)) ?? this.pickGuard?.();
    return target && { target, isBridge: true };
  }

  #choose(wish: 'authority' | 'fallback' | undefined): Source | undefined {
    const { authorities, fallbacks, asksAuthorities, isTesting } = this.#deps.settings.current;
    const voters = authorities.filter((authority) => !authority.isBridgeAuthority || authority.v3Identity);
    if (wish) return this.#firstOf([wish === 'authority' ? voters : fallbacks]);
    const listed = this.#deps.listedRelays();
    if (asksAuthorities === 'last' && listed.length > 0) {
      const guard = this.pickGuard?.();
      // On a young test network the guard may be no further along than we are.
      if (guard)
        return isTesting && this.#hasFailed(guard) ? this.#firstOf([[...fallbacks, ...voters]]) : { target: guard };
    }
    const mirrors = listed.filter((relay) => relay.hasFlag('V2Dir') && !relay.hasFlag('Authority'));
    const seeds = [...fallbacks, ...voters];
    if (asksAuthorities === 'last') return this.#firstOf(isTesting ? [seeds, mirrors] : [mirrors, seeds]);
    const isWelcome = asksAuthorities === 'first' || this.#deps.isListed();
    return this.#firstOf(isWelcome ? [voters, mirrors, fallbacks] : [mirrors, seeds]);
  }

  /** From the first group that has a server which has not failed lately; failing that, from the first that has any. */
  #firstOf(groups: readonly (readonly (RelayTarget & { weight: number })[])[]): Source | undefined {
    const { excluded, isExclusionStrict } = this.#deps.settings.current;
    const tests: ((server: RelayTarget) => boolean)[] = [
      (server) => !excluded?.has(server) && !this.#hasFailed(server),
      (server) => !excluded?.has(server),
      () => !isExclusionStrict,
    ];
    for (const test of tests) {
      for (const group of groups) {
        const usable = group.filter((server) => test(server) && this.#mayAsk(server));
        const target = pickByWeight(usable, this.#deps.random);
        if (target) return { target, dirPort: this.#dirPortOf(target) };
      }
    }
    return undefined;
  }

  #mayAsk(server: RelayTarget): boolean {
    if (this.#deps.ownRsaId()?.equals(server.rsaId)) return false;
    return this.#deps.settings.current.isPublicRelay || (this.canReach?.(server) ?? true);
  }

  #dirPortOf(target: RelayTarget): Endpoint | undefined {
    const { authorities, isPublicRelay } = this.#deps.settings.current;
    if (!isPublicRelay || this.#deadDirPorts.has(toHex(target.rsaId))) return undefined;
    return authorities.find((authority) => authority === target)?.dirPort;
  }

  #hasFailed(server: RelayTarget): boolean {
    const untilMs = this.#avoidedUntilMs.size > 0 ? this.#avoidedUntilMs.get(toHex(server.rsaId)) : undefined;
    return untilMs !== undefined && untilMs > this.#deps.clock.monotonicMs();
  }
}

function pickByWeight<T extends { weight: number }>(items: readonly T[], random: Random): T | undefined {
  // Never zero, so that a network with no measurements still has a choice.
  const weightOf = ({ weight }: T): number => Math.max(weight, 1e-6);
  let left = random() * items.reduce((sum, item) => sum + weightOf(item), 0);
  for (const item of items) {
    left -= weightOf(item);
    if (left < 0) return item;
  }
  return items.at(-1);
}
