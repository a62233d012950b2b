import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Lab } from './lab.ts';
import type { Ports } from './lab-node.ts';
import { LOOPBACK } from './ports.ts';

// The torrc lines of each kind of node. C tor and Ramson get the same ones.

export const TESTING_LINES = [
  'TestingTorNetwork 1',
  'PathsNeededToBuildCircuits 0.25',
  'ProtocolWarnings 1',
  'SafeLogging 0',
];

/**
 * Clients go by a summary that leaves out private addresses, so the policy must accept more than loopback.
 * Connections that leave from a loopback address still cannot reach anything else.
 */
export const EXIT_LINES = ['ExitRelay 1', 'ExitPolicy accept *:*', `OutboundBindAddressExit ${LOOPBACK}`];

/** Writes a resolv.conf whose server never answers, so that no name leaves the machine. Returns its path. */
export async function writeDeadResolver(lab: Lab): Promise<string> {
  const path = join(lab.folder, 'resolv.conf');
  writeFileSync(path, `nameserver ${LOOPBACK}:${await lab.freePort()}\n`);
  return path;
}

export function relayLines(nickname: string, ports: Ports, resolvConfPath: string): string[] {
  return [
    `Nickname ${nickname}`,
    `ContactInfo ${nickname}@lab.invalid`,
    `Address ${LOOPBACK}`,
    `ORPort ${LOOPBACK}:${ports.or}`,
    'SocksPort 0',
    'ExitRelay 0',
    'AssumeReachable 1',
    'ServerDNSDetectHijacking 0',
    `ServerDNSResolvConfFile ${JSON.stringify(resolvConfPath)}`,
  ];
}

export function clientLines(ports: Ports): string[] {
  return [`SocksPort ${LOOPBACK}:${ports.socks}`];
}
