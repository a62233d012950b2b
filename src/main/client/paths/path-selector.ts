import type { Options } from '../../../shared/options/options.ts';
import { isIpv6 } from '../../../shared/policy/address.ts';
import type { RelayIdentity, RelayTarget } from '../../../shared/relay-target.ts';
import type { Live } from '../../../shared/util/signal.ts';
import type { Directory } from '../../directory/directory.ts';
import type { KnownRelay } from '../../directory/known-relay.ts';
import type { EntryGuards } from '../guards/entry-guards.ts';
import type { Vanguards } from '../guards/vanguards.ts';
import { canExit, type ExitNeed } from './exit-need.ts';
import { isAmong, isSameRelay, type RelayRules } from './relay-rules.ts';
import type { Position, RelayTest, WeightedRelays } from './weighted-relays.ts';

/**
 * The hops of each kind of circuit, without and with HSLayer3Nodes. Where somebody else chose the last hop, or it
 * lasts long, there is one hop more, so that the relay before it is a fresh choice.
 */
const LENGTHS = {
  general: [3, 3],
  testing: [3, 3],
  directory: [4, 4],
  stem: [3, 4],
  'client-hsdir': [4, 5],
  'client-intro': [4, 5],
  'client-rend': [3, 4],
  'service-hsdir': [4, 4],
  'service-intro': [4, 4],
  'service-rend': [4, 5],
} as const;

export type PathPurpose = keyof typeof LENGTHS;

export interface PathRequest {
  readonly purpose: PathPurpose;
  /** The last hop. Without it we choose one: an exit if there is a `need`, otherwise like a middle hop. */
  readonly target?: RelayTarget | undefined;
  readonly need?: ExitNeed | undefined;
  /** Relays not to choose as the last hop. */
  readonly avoid?: readonly RelayIdentity[] | undefined;
  readonly isStable?: boolean | undefined;
  /** A middle hop is one of these, if any will do. Only for a relay's tests of itself. */
  readonly prefersMiddle?: ((relay: RelayIdentity) => boolean) | undefined;
  /** The other legs of a conflux set, whose guards and middles this path must not share. */
  readonly siblings?: readonly (readonly RelayTarget[])[] | undefined;
}

export interface Path {
  readonly hops: readonly RelayTarget[];
  /** By us and by the rules, rather than by a controller or for a direct request. */
  readonly isChosen?: boolean;
  /** Which guards would have done. Undefined if the first hop was not chosen as a guard. */
  readonly guardTest?: RelayTest | undefined;
}

interface Deps {
  readonly options: Live<Pick<Options, 'UseEntryGuards' | 'BridgeRelay'>>;
  readonly directory: Pick<Directory, 'relays'>;
  readonly rules: RelayRules;
  readonly weighted: WeightedRelays;
  readonly guards: Pick<EntryGuards, 'pick' | 'loneBridge'>;
  readonly vanguards: Pick<Vanguards, 'isEnabled' | 'pick'>;
}

const NO_GUARD = 'no guard is usable';

/** Chooses the relays of a circuit: the last hop first, then the others from the front (path-spec 2.2). */
export class PathSelector {
  readonly #deps: Deps;

  constructor(deps: Deps) {
    this.#deps = deps;
  }

  /** Whether every onion circuit starts alike: a guard, a vanguard, and then any relay. */
  get hasPlainVanguards(): boolean {
    const { rules, vanguards } = this.#deps;
    return vanguards.isEnabled && !rules.isLimited('HSLayer3Nodes') && !rules.isLimited('MiddleNodes');
  }

  /** A path, or why there is none. */
  choose(request: PathRequest): Path | string {
    const { rules, vanguards, directory } = this.#deps;
    const { purpose, target } = request;
    if (target && purpose !== 'testing' && rules.isForbidden(target)) return 'StrictNodes excludes the last hop';
    const hasLayers = vanguards.isEnabled || rules.isLimited('HSLayer2Nodes') || rules.isLimited('HSLayer3Nodes');
    if (hasLayers && /^(stem|client-|service-)/.test(purpose)) return this.#chooseThroughVanguards(request);

    const last = target ?? this.chooseLastHop(request);
    if (!last) return 'no relay is suitable as the last hop';
    const taken = [directory.relays.byRsaId(last.rsaId) ?? last];
    const differsAt = (index: number): RelayTest => {
      const others = [...taken];
      // As in tor, a lone bridge starts every leg.
      const legs = index === 0 && this.#deps.guards.loneBridge ? [] : (request.siblings ?? []);
      const used = legs.flatMap((leg) => leg[index] ?? []);
      return (relay) => !isAmong(used, relay) && !others.some((other) => rules.areRelated(relay, other));
    };
    const entry = this.#chooseEntry(request, differsAt(0));
    if (!entry) return NO_GUARD;
    taken.push(entry.relay);
    const needsIpv6 = last.orPorts.every(({ host }) => isIpv6(host));
    for (let index = 1; index < LENGTHS[purpose][0] - 1; index++) {
      const differs = differsAt(index);
      const suits: RelayTest = (relay) => rules.isAllowedBy('MiddleNodes', relay) && (!needsIpv6 || extendsIpv6(relay));
      const draw = (isWanted: RelayTest): KnownRelay | undefined =>
        this.#draw('m', request, (relay) => suits(relay) && differs(relay) && isWanted(relay));
      const middle = (request.prefersMiddle && draw(request.prefersMiddle)) ?? draw(() => true);
      if (!middle) return 'no relay is suitable as a middle hop';
      taken.push(middle);
    }
    return { hops: [...taken.slice(1), last], isChosen: true, guardTest: entry.guardTest };
  }

  chooseLastHop(request: PathRequest, isAcceptable: RelayTest = () => true): KnownRelay | undefined {
    const { purpose, need, avoid = [] } = request;
    const isFree: RelayTest = (relay) => !isAmong(avoid, relay) && isAcceptable(relay);
    if (need) {
      const { guards, rules } = this.#deps;
      const bridge = guards.loneBridge;
      const leavesEntry: RelayTest = (relay) => !bridge || !rules.areRelated(relay, bridge);
      return this.#draw('e', request, (relay) => this.isGoodExit(relay, need) && isFree(relay) && leavesEntry(relay));
    }
    const hasRole: RelayTest = (relay) =>
      !relay.hasFlag('MiddleOnly') && relay.protocols.supports(...(ROLES[purpose] ?? ['Relay', 2]));
    return this.#draw('m', request, (relay) => hasRole(relay) && isFree(relay));
  }

  isGoodExit(relay: KnownRelay, need: ExitNeed): boolean {
    const { rules } = this.#deps;
    if (relay.hasFlag('BadExit') || relay.hasFlag('MiddleOnly') || !canExit(relay, need)) return false;
    return rules.isAllowedBy('ExitNodes', relay) && !rules.isExcludedExit(relay);
  }

  /**
   * Nothing about the last hop may bear on the guard, and families and subnets do not count: a peer who picks our last
   * hops could otherwise find our guards by seeing what we avoid. No relay extends back to the hop before it, though.
   */
  #chooseThroughVanguards(request: PathRequest): Path | string {
    const { rules, vanguards } = this.#deps;
    const entry = this.#chooseEntry(request, () => true);
    if (!entry) return NO_GUARD;
    const length = LENGTHS[request.purpose][rules.isLimited('HSLayer3Nodes') ? 1 : 0];
    const last = request.target ?? this.chooseLastHop(request, (relay) => length > 3 || relay !== entry.relay);
    if (!last) return 'no relay is suitable as the last hop';
    const hops: RelayTarget[] = [entry.relay];
    while (hops.length < length - 1) {
      const differs: RelayTest = (relay) => !isSameRelay(relay, last) && !isAmong(hops.slice(-2), relay);
      const layer = hops.length === 1 ? 'HSLayer2Nodes' : hops.length === 2 ? 'HSLayer3Nodes' : undefined;
      const set = layer && rules.isLimited(layer) ? layer : 'MiddleNodes';
      const next =
        layer === 'HSLayer2Nodes' && set !== layer && vanguards.isEnabled
          ? vanguards.pick(differs)
          : this.#draw('m', request, (relay) => rules.isAllowedBy(set, relay) && differs(relay));
      if (!next) return `no relay is suitable as hop ${hops.length + 1}`;
      hops.push(next);
    }
    return { hops: [...hops, last], isChosen: true, guardTest: entry.guardTest };
  }

  #chooseEntry(request: PathRequest, test: RelayTest): { relay: KnownRelay; guardTest?: RelayTest } | undefined {
    const { options, rules, guards } = this.#deps;
    // A relay is public, so its tests of itself have nothing to hide. A bridge's have.
    const usesGuard = options.current.UseEntryGuards && (request.purpose !== 'testing' || options.current.BridgeRelay);
    if (usesGuard) {
      const relay = guards.pick('traffic', test);
      return relay && { relay, guardTest: test };
    }
    const suits: RelayTest = (relay) => rules.reachablePorts(relay).length > 0 && test(relay);
    const relay = this.#draw('g', request, suits);
    return relay && { relay };
  }

  /** Does without the flags if nothing acceptable has them. */
  #draw(position: Position, request: PathRequest, test: RelayTest): KnownRelay | undefined {
    const { weighted, rules } = this.#deps;
    const flags = ['Fast'];
    if (request.isStable || request.purpose === 'service-intro') flags.push('Stable');
    if (position === 'g') flags.push('Guard');
    const isAcceptable: RelayTest = (relay) => rules.isUsable(relay) && test(relay);
    const hasFlags: RelayTest = (relay) => flags.every((flag) => relay.hasFlag(flag));
    return (
      weighted.draw(position, (relay) => hasFlags(relay) && isAcceptable(relay)) ??
      weighted.draw(position, isAcceptable)
    );
  }
}

const ROLES: Partial<Record<PathPurpose, readonly [string, number]>> = {
  stem: ['HSRend', 2],
  'client-rend': ['HSRend', 2],
  'service-intro': ['HSIntro', 4],
};

function extendsIpv6(relay: KnownRelay): boolean {
  return relay.protocols.supports('Relay', 3) && relay.orPorts.some(({ host }) => isIpv6(host));
}
