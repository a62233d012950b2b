import { isIpv6, parseIp } from '../../../shared/policy/address.ts';
import { summaryAllows, summaryRejectsAll } from '../../../shared/policy/port-summary.ts';
import type { KnownRelay } from '../../directory/known-relay.ts';

/** What an exit must be willing to do. */
export interface ExitNeed {
  /** 0 for a look-up, which any exit will do. */
  readonly port: number;
  /** The name or address, if it is known yet. */
  readonly host?: string;
  readonly ipv4: boolean;
  readonly ipv6: boolean;
}

/** Going by what the relay has published: for a name, the exit may still refuse the address that it resolves to. */
export function canExit(relay: KnownRelay, { port, host = '', ipv4, ipv6 }: ExitNeed): boolean {
  const { exitPolicy } = relay;
  if (port === 0) return exitPolicy ? !exitPolicy.rejectsEverything(4) : !summaryRejectsAll(relay.exitPorts);
  // Most names have only an IPv4 address, so an exit for IPv6 alone would learn them and then refuse.
  if (isIpv6(host) || !ipv4) return ipv6 && summaryAllows(relay.exitPortsIpv6, port);
  if (!exitPolicy) return summaryAllows(relay.exitPorts, port);
  return parseIp(host) === undefined ? exitPolicy.mayAllowPort(port, 4) : exitPolicy.allows(host, port);
}
