import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { onTestFinished, vi } from 'vitest';
import { ExitResolver } from '../../src/main/relay/dns/exit-resolver.ts';
import { relayWorld, scratchDirectory } from '../relay/relay-world.ts';
import { startDnsServer } from '../support/dns-server.ts';

export const ADDRESS = '192.0.2.1';
export const ANSWERS_ALL = { '*': { A: ADDRESS } };
const UNCHECKED = 'ServerDNSDetectHijacking 0';

export const until = (condition) => vi.waitUntil(condition, { timeout: 30_000, interval: 2 });
export const namesOf = (count, zone = 'test') => Array.from({ length: count }, (_, n) => `name-number-${n}.${zone}`);

export async function mockServer(zone) {
  const server = await startDnsServer({ ...zone });
  onTestFinished(server.close);
  return server;
}

function resolverAt(resolvConf, torrc, isExit) {
  const world = relayWorld(`ServerDNSResolvConfFile ${resolvConf}\n${torrc}`);
  const resolver = new ExitResolver({ ...world, isExit: () => isExit });
  onTestFinished(() => resolver.close());
  const addressOf = (name, origin) => resolver.resolve(name, origin).then((answer) => answer.ipv4 ?? answer);
  return { ...world, resolver, resolvConf, addressOf };
}

/** An exit's resolver on real sockets and virtual time, so nothing times out until the test says so. */
export function exitUsing(text, torrc = '') {
  const resolvConf = join(scratchDirectory(), 'resolv.conf');
  writeFileSync(resolvConf, text);
  return resolverAt(resolvConf, `${UNCHECKED}\n${torrc}`, true);
}

/** The same, with one mock nameserver. */
export async function exitWith(zone, torrc = UNCHECKED, isExit = true) {
  const server = await mockServer(zone);
  return { ...resolverAt(server.resolvConf, torrc, isExit), server };
}
