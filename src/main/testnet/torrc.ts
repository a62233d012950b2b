import { join } from 'node:path';
import { quoteIfNeeded } from '../../shared/options/quoting.ts';

export const LOOPBACK = '127.0.0.1';
export const LOOPBACK_ONLY = 'accept 127.0.0.0/8:*';

/** What every node of the network has in its torrc. C tor reads the same lines as Ramson. */
export function networkLines(dirAuthority: string): string[] {
  return ['TestingTorNetwork 1', `DirAuthority ${dirAuthority}`];
}

/** A node's own folder, under the network's. */
export function dataLine(folder: string, name: string): string {
  return `DataDirectory ${quoteIfNeeded(join(folder, name))}`;
}

export function clientLines(socksPort: number | undefined): string[] {
  return [`SocksPort ${LOOPBACK}:${socksPort ?? 'auto'}`, `MapAddress localhost ${LOOPBACK}`];
}

/** Any user of the machine can reach a port, so a controller must be able to read the cookie. */
export function operatorLines({ control, metrics }: { control?: number; metrics?: number }): string[] {
  return [
    ...(control ? [`ControlPort ${LOOPBACK}:${control}`, 'CookieAuthentication 1'] : []),
    ...(metrics ? [`MetricsPort ${LOOPBACK}:${metrics}`, `MetricsPortPolicy accept ${LOOPBACK}`] : []),
  ];
}

export function orPortLine(port: number | 'auto'): string {
  return `ORPort ${LOOPBACK}:${port}`;
}

/** All but the ORPort. `resolvConf` replaces the host's resolvers. Without `exitPolicy` the relay is no exit. */
export function relayLines(nickname: string, resolvConf: string | undefined, exitPolicy?: string): string[] {
  return [
    `Nickname ${nickname}`,
    `ContactInfo ${nickname}@testnet.invalid`,
    `Address ${LOOPBACK}`,
    'SocksPort 0',
    'AssumeReachable 1',
    'ShutdownWaitLength 0',
    'ServerDNSDetectHijacking 0',
    ...(resolvConf ? [`ServerDNSResolvConfFile ${quoteIfNeeded(resolvConf)}`] : []),
    ...(exitPolicy
      ? ['ExitRelay 1', `ExitPolicy ${quoteIfNeeded(exitPolicy)}`, 'ExitPolicy reject *:*']
      : ['ExitRelay 0']),
  ];
}

export function toText(lines: readonly string[]): string {
  return lines.map((line) => `${line}\n`).join('');
}
