import { toHex } from '../../../shared/bytes/encoding.ts';
import { Protocols } from '../../../shared/documents/protocols.ts';
import type { ServerDescriptor } from '../../../shared/documents/server-descriptor.ts';
import type { Endpoint } from '../../../shared/policy/address.ts';
import { NO_PORTS } from '../../../shared/policy/port-summary.ts';
import type { KnownRelay } from '../../directory/known-relay.ts';

/** A bridge as paths see it. Its one ORPort is the address in its line, whatever its descriptor says, and it is no exit. */
export function bridgeRelay(address: Endpoint, rsaId: Buffer, descriptor: ServerDescriptor | undefined): KnownRelay {
  return {
    rsaId,
    fingerprint: toHex(rsaId),
    orPorts: [address],
    nickname: descriptor?.nickname ?? '',
    hasDescriptor: descriptor !== undefined,
    ed25519Id: descriptor?.ed25519Id,
    ntorKey: descriptor?.ntorKey,
    protocols: new Protocols(descriptor?.protocols ?? ''),
    family: descriptor?.family ?? [],
    familyIds: descriptor?.familyIds ?? [],
    dirPort: 0,
    flags: [],
    hasFlag: () => false,
    weight: 0,
    exitPorts: NO_PORTS,
    exitPortsIpv6: NO_PORTS,
    exitPolicy: undefined,
  };
}
