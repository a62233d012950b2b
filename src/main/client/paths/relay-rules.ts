import { toHex } from '../../../shared/bytes/encoding.ts';
import type { Options } from '../../../shared/options/options.ts';
import { type Endpoint, isIpv6 } from '../../../shared/policy/address.ts';
import { Policy } from '../../../shared/policy/policy.ts';
import { parseFingerprint } from '../../../shared/policy/router-set.ts';
import type { RelayIdentity, RelayTarget } from '../../../shared/relay-target.ts';
import type { Live } from '../../../shared/util/signal.ts';
import type { KnownRelay, RelayList } from '../../directory/known-relay.ts';
import type { NetworkParams } from '../../runtime/params.ts';

const RELAY_SETS = ['EntryNodes', 'MiddleNodes', 'ExitNodes', 'HSLayer2Nodes', 'HSLayer3Nodes'] as const;
const RULE_OPTIONS = [
  ...RELAY_SETS,
  'ExcludeNodes',
  'ExcludeExitNodes',
  'StrictNodes',
  'GeoIPExcludeUnknown',
  'NodeFamily',
  'EnforceDistinctSubnets',
  'ClientUseIPv4',
  'ClientUseIPv6',
  'ClientPreferIPv6ORPort',
  'ReachableAddresses',
  'ReachableORAddresses',
  'UseBridges',
  'Bridge',
] as const;

type RelaySetName = (typeof RELAY_SETS)[number];
type RuleOptions = Pick<Options, (typeof RULE_OPTIONS)[number]>;

interface Deps {
  readonly options: Live<RuleOptions>;
  readonly params: NetworkParams;
  /** Undefined for an address that the GeoIP files do not cover. */
  readonly countryOf: (ip: string) => string | undefined;
  /** Our own, if we are a relay. */
  readonly ownRsaId: (() => Buffer | undefined) | undefined;
}

/** What the options and the rules of the network say about single relays, and about pairs of them. */
export class RelayRules {
  readonly #deps: Deps;
  readonly #firewalls = new WeakMap<RuleOptions, Policy>();

  constructor(deps: Deps) {
    this.#deps = deps;
  }

  /** Differs after the options have changed in a way that bears on the choice of relays. */
  get edition(): string {
    return JSON.stringify(RULE_OPTIONS.map((name) => this.#deps.options.current[name]));
  }

  /** False if any relay will do as a first hop, which saves asking about each. */
  get limitsEntries(): boolean {
    const options = this.#deps.options.current;
    const hasFirewall = options.ReachableAddresses.length + options.ReachableORAddresses.length > 0;
    const excludes = !options.ExcludeNodes.isEmpty || options.GeoIPExcludeUnknown === true;
    return hasFirewall || excludes || !options.ClientUseIPv4 || this.isLimited('EntryNodes');
  }

  /** Whether the option is set at all. */
  isLimited(name: RelaySetName): boolean {
    return !this.#deps.options.current[name].isEmpty;
  }

  isAllowedBy(name: RelaySetName, relay: RelayTarget): boolean {
    return !this.isLimited(name) || this.#deps.options.current[name].has(relay, this.#deps.countryOf);
  }

  isOurself(relay: RelayIdentity): boolean {
    return this.#deps.ownRsaId?.()?.equals(relay.rsaId) ?? false;
  }

  isExcluded(relay: RelayTarget): boolean {
    return this.#isExcludedBy('ExcludeNodes', relay);
  }

  /** For a relay that somebody else chose: only StrictNodes makes us refuse it. */
  isForbidden(relay: RelayTarget): boolean {
    return this.#deps.options.current.StrictNodes && this.isExcluded(relay);
  }

  isExcludedExit(relay: RelayTarget): boolean {
    return this.#isExcludedBy('ExcludeExitNodes', relay);
  }

  /** Whether we may choose it for any hop. Being listed implies the Running and Valid flags. */
  isUsable(relay: KnownRelay): boolean {
    return (
      relay.hasDescriptor && relay.protocols.supports('Relay', 2) && !this.isOurself(relay) && !this.isExcluded(relay)
    );
  }

  /** The ORPorts that we can connect to, best first. */
  reachablePorts(relay: RelayTarget): Endpoint[] {
    const options = this.#deps.options.current;
    const firewall = this.#firewalls.get(options) ?? firewallOf(options);
    this.#firewalls.set(options, firewall);
    const rank = ({ host }: Endpoint): number => Number(isIpv6(host) !== (options.ClientPreferIPv6ORPort === true));
    const usesIpv6 = options.ClientUseIPv6 || !options.ClientUseIPv4 || options.UseBridges;
    return relay.orPorts
      .filter(({ host }) => (isIpv6(host) ? usesIpv6 : options.ClientUseIPv4))
      .filter(({ host, port }) => firewall.rules.length === 0 || firewall.decide(host, port) === 'accept')
      .sort((a, b) => rank(a) - rank(b));
  }

  /** Whether one operator, or one network, may well see both. */
  areRelated(a: RelayTarget | KnownRelay, b: RelayTarget | KnownRelay): boolean {
    const { options, params, countryOf } = this.#deps;
    if (isSameRelay(a, b)) return true;
    if (options.current.EnforceDistinctSubnets) {
      const subnets = a.orPorts.map(subnetOf);
      if (b.orPorts.some((port) => subnets.includes(subnetOf(port)))) return true;
    }
    if (options.current.NodeFamily.some((set) => set.has(a, countryOf) && set.has(b, countryOf))) return true;
    if (!('family' in a && 'family' in b)) return false;
    if (params.flag('use-family-ids', true) && a.familyIds.some((id) => b.familyIds.includes(id))) return true;
    return params.flag('use-family-lists', true) && claims(a, b) && claims(b, a);
  }

  #isExcludedBy(name: 'ExcludeNodes' | 'ExcludeExitNodes', relay: RelayTarget): boolean {
    const { options, countryOf } = this.#deps;
    const { [name]: set, GeoIPExcludeUnknown } = options.current;
    if (set.has(relay, countryOf)) return true;
    if (!(GeoIPExcludeUnknown === 'auto' ? set.namesCountries : GeoIPExcludeUnknown)) return false;
    const country = countryOf(relay.orPorts[0]?.host ?? '0.0.0.0')?.toLowerCase();
    return country === undefined || country === '??' || country === 'a1';
  }
}

export function needsCountries(options: RuleOptions): boolean {
  const sets = [...RELAY_SETS.map((name) => options[name]), options.ExcludeNodes, options.ExcludeExitNodes];
  return options.GeoIPExcludeUnknown === true || [...sets, ...options.NodeFamily].some((set) => set.namesCountries);
}

export function isSameRelay(a: RelayIdentity, b: RelayIdentity): boolean {
  return a.rsaId.equals(b.rsaId);
}

export function isAmong(relays: readonly RelayIdentity[], relay: RelayIdentity): boolean {
  return relays.some((other) => isSameRelay(other, relay));
}

/** By fingerprint, or by a nickname that only one relay has. */
export function findRelay(relays: RelayList, name: string): KnownRelay | undefined {
  const fingerprint = parseFingerprint(name);
  if (fingerprint) return relays.byRsaId(Buffer.from(fingerprint, 'hex'));
  const named = relays.all.filter(({ nickname }) => nickname.toLowerCase() === name.toLowerCase());
  return named.length === 1 ? named[0] : undefined;
}

/** `$FINGERPRINT~nickname`, as in the log and on the control port. */
export function longName({ rsaId, nickname }: RelayTarget): string {
  return `$${toHex(rsaId)}${nickname ? `~${nickname}` : ''}`;
}

function firewallOf({ ReachableORAddresses, ReachableAddresses }: RuleOptions): Policy {
  return new Policy(ReachableORAddresses.length > 0 ? ReachableORAddresses : ReachableAddresses);
}

/** The /16 of an IPv4 address, or the /32 of an IPv6 address. */
function subnetOf({ host }: Endpoint): string {
  const separator = isIpv6(host) ? ':' : '.';
  const [first, second] = host.split(separator, 2);
  return `${first || 0}${separator}${second || 0}`;
}

function claims({ family }: KnownRelay, other: KnownRelay): boolean {
  if (family.length === 0) return false;
  return family.includes(`$${other.fingerprint}`) || family.includes(other.nickname.toLowerCase());
}
