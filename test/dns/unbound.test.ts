import { spawn } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { findProgram } from '../../src/main/lab/programs.ts';
import { waitUntil } from '../../src/main/lab/wait.ts';
import { describeWithTools } from '../support/tools.ts';
import { useLab } from '../support/tor.ts';
import { exitUsing, namesOf } from './dns-world.ts';

const manyOf = (count, record) => Array.from({ length: count }, (_, n) => record(n + 1));
const ZONE = [
  '. 3600 SOA ns.test. root.test. 1 3600 600 86400 60',
  '. 3600 NS ns.test.',
  'both.test. 600 A 192.0.2.7',
  'both.test. 600 AAAA 2001:db8::7',
  'alias.test. 20 CNAME middle.test.',
  'middle.test. 600 CNAME both.test.',
  'text.test. 600 TXT "no address"',
  '*.any.test. 600 A 192.0.2.1',
  '7.2.0.192.in-addr.arpa. 600 PTR both.test.',
  // Too long for 512 bytes, and too long for EDNS.
  ...manyOf(50, (n) => `long.test. 600 A 198.51.100.${n}`),
  ...manyOf(200, (n) => `huge.test. 600 A 203.0.113.${n}`),
];

describeWithTools(['unbound'], "with Debian's unbound", () => {
  const w = useLab();
  const lines = {};

  /** It holds the root zone itself and may send to no address, so it never recurses outward. */
  async function startUnbound(name, settings) {
    const port = await w.lab.freePort();
    const [path, zone] = [`${name}.conf`, `${name}.zone`].map((file) => join(w.lab.folder, file));
    const config = [
      'server:',
      ...[`interface: 127.0.0.1@${port}`, 'do-ip6: no', 'do-not-query-address: 0.0.0.0/0', 'module-config: "iterator"'],
      ...['username: ""', 'chroot: ""', 'pidfile: ""', 'use-syslog: no', 'verbosity: 1', `directory: ${w.lab.folder}`],
      ...['local-zone: test. nodefault', 'local-zone: 2.0.192.in-addr.arpa. nodefault', ...settings],
      ...['auth-zone:', 'name: "."', `zonefile: ${zone}`, 'for-downstream: no', 'fallback-enabled: no'],
    ];
    writeFileSync(zone, `${ZONE.join('\n')}\n`);
    writeFileSync(path, `${config.join('\n')}\n`);
    const child = spawn(findProgram('unbound'), ['-d', '-c', path], { stdio: ['ignore', 'ignore', 'pipe'] });
    w.lab.own({ close: () => void child.kill() });
    let log = '';
    child.stderr.on('data', (chunk) => (log += chunk));
    await waitUntil('unbound', () => log.includes('start of service') || child.exitCode !== null);
    expect(child.exitCode, log).toBeNull();
    lines[name] = `nameserver 127.0.0.1:${port}\n`;
  }

  beforeAll(() =>
    Promise.all([
      startUnbound('good', []),
      startUnbound('refusing', ['access-control: 127.0.0.0/8 refuse']),
      startUnbound('udpOnly', ['do-tcp: no']),
    ]),
  );

  test('addresses, aliases, reverse names and missing names are resolved, in varied case', async () => {
    const { resolver, logged } = exitUsing(lines.good, 'IPv6Exit 1');
    const both = { ipv4: '192.0.2.7', ipv6: '2001:db8::7' };
    expect(await resolver.resolve('both.test')).toMatchObject(both);
    const alias = await resolver.resolve('alias.test.');
    expect([alias, alias.ttl < 600]).toMatchObject([both, true]);
    expect(await resolver.reverse('192.0.2.7')).toMatchObject({ name: 'both.test' });
    for (const name of ['text.test', 'none.test']) expect(await resolver.resolve(name)).toBe('permanent');
    expect(resolver.counts).toMatchObject({ strays: 0, outcomes: { success: 5, nodata: 2, notexist: 2 } });
    expect(logged(/./)).toEqual([]);
  });

  test('a long answer takes EDNS, and a longer one TCP', async () => {
    const [udpOnly, good] = [exitUsing(lines.udpOnly), exitUsing(lines.good)];
    expect(await udpOnly.addressOf('long.test')).toMatch(/^198\.51\.100\./);
    expect(await udpOnly.addressOf('huge.test')).toBe('transient');
    expect(await good.addressOf('huge.test')).toMatch(/^203\.0\.113\./);
  });

  test('every name resolves when the first server refuses us, and the log says so', async () => {
    const { addressOf, logged } = exitUsing(lines.refusing + lines.good);
    for (const name of namesOf(60, 'any.test')) expect(await addressOf(name)).toBe('192.0.2.1');
    expect(logged(/warn.*has failed: it answers REFUSED/)).toHaveLength(1);
  });
});
