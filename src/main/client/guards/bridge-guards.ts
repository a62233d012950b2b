// Bridges as guards: guard-spec, sections 2 and 4.
import { type Endpoint, formatEndpoint } from '../../../shared/policy/address.ts';
import { pick, type Random } from '../../../shared/util/random.ts';
import type { KnownRelay } from '../../directory/known-relay.ts';
import type { RelayRules } from '../paths/relay-rules.ts';
import type { GuardRecord } from './guard-record.ts';
import type { GuardWorld } from './guard-sample.ts';
import type { GuardSettings } from './guard-settings.ts';

export const BRIDGE_SAMPLE = 'bridges';

export function isAtItsAddress({ bridgeAddress }: GuardRecord, orPorts: readonly Endpoint[]): boolean {
  return orPorts.some((orPort) => formatEndpoint(orPort) === bridgeAddress);
}

/**
 * A bridge is listed while it has a line, and usable once we hold its descriptor. Only the bridge itself can withhold
 * that, so unlike a relay's it is not waited for.
 */
export function bridgeWorld(
  bridges: readonly KnownRelay[],
  settings: GuardSettings,
  { rules, random }: { rules: RelayRules; random: Random },
): GuardWorld {
  const isEntryOf = (bridge: KnownRelay, guard: GuardRecord): boolean =>
    guard.fingerprint === bridge.fingerprint && isAtItsAddress(guard, bridge.orPorts);
  return {
    settings,
    limit: Number.POSITIVE_INFINITY,
    find: (guard) => bridges.find((bridge) => isEntryOf(bridge, guard)),
    passesFilter: (bridge) =>
      bridge.hasDescriptor && !rules.isExcluded(bridge) && rules.reachablePorts(bridge).length > 0,
    draw(sampled) {
      const relay = pick(
        random,
        bridges.filter((bridge) => !sampled.some((guard) => isEntryOf(bridge, guard))),
      );
      return relay && { relay, bridgeAddress: relay.orPorts.map(formatEndpoint).join() };
    },
  };
}
