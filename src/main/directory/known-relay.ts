import type { Endpoint } from '../../shared/policy/address.ts';
import type { Policy } from '../../shared/policy/policy.ts';
import type { PortSummary } from '../../shared/policy/port-summary.ts';
import type { RelayTarget } from '../../shared/relay-target.ts';

/**
 * A relay in the consensus, joined with its descriptor once that has arrived. Each consensus has objects of its own,
 * so remember a relay by its fingerprint. Properties are getters: an object spread copies none of them.
 */
export interface KnownRelay extends RelayTarget {
  /** `rsaId` in upper-case hex. */
  readonly fingerprint: string;
  readonly nickname: string;
  readonly protocols: { supports(name: string, version: number): boolean };
  /** 0 if it has none. */
  readonly dirPort: number;
  readonly flags: readonly string[];
  hasFlag(flag: string): boolean;
  /** The consensus's `Bandwidth=`, in kilobytes a second. */
  readonly weight: number;

  /** Until it is true there is no `ntorKey` or `ed25519Id`, no family and no open port. */
  readonly hasDescriptor: boolean;
  /** Whom it claims: `$` and an upper-case fingerprint, or a lower-case nickname. */
  readonly family: readonly string[];
  /** Such as `ed25519:BASE64`. */
  readonly familyIds: readonly string[];
  readonly exitPorts: PortSummary;
  readonly exitPortsIpv6: PortSummary;
  /** The whole IPv4 policy, which only server descriptors give. */
  readonly exitPolicy: Policy | undefined;
}

export interface RelayList {
  /** In the order of their fingerprints, with or without descriptors. */
  readonly all: readonly KnownRelay[];
  byRsaId(rsaId: Uint8Array): KnownRelay | undefined;
  byEd25519Id(ed25519Id: Uint8Array): KnownRelay | undefined;
  byEndpoint(orPort: Endpoint): KnownRelay | undefined;
  hasAddress(ip: string): boolean;
}
