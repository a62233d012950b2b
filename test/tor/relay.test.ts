import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { connect } from 'node:tls';
import { expect, test } from 'vitest';
import { describeWithTools } from '../support/tools.ts';
import { describeWithTor, download, MIB, upload, useNetwork, waitUntil } from '../support/tor.ts';

const OURS = ['guard', 'middle', 'exit'];
const TLS_12_ONLY = 'openssl_conf = a\n[a]\nssl_conf = b\n[b]\nsystem_default = c\n[c]\nMaxProtocol = TLSv1.2\n';
// These relays build no circuits of their own, so a link from one of them is one that a test asked for.
const QUIET = ['__DisablePredictedCircuits 1'];

async function tlsVersionAt(node) {
  const socket = connect({ host: '127.0.0.1', port: node.ports.or, rejectUnauthorized: false });
  await once(socket, 'secureConnect');
  const version = socket.getProtocol();
  socket
    .on('error', () => {})
    .end()
    .resume();
  return version;
}

describeWithTor('our relays on a network of C tor', () => {
  const world = useNetwork((lab) => {
    const OPENSSL_CONF = join(lab.folder, 'tls12.cnf');
    writeFileSync(OPENSSL_CONF, TLS_12_ONLY);
    return {
      relays: {
        guard: { program: 'ramson' },
        middle: { program: 'ramson', isObserved: true },
        exit: { program: 'ramson', isExit: true },
        torTls12: { program: 'tor', torrc: QUIET, env: { OPENSSL_CONF } },
        torTls13: { program: 'tor', torrc: QUIET },
        torExit: { program: 'tor', torrc: QUIET, isExit: true },
      },
      clients: {
        pinned: { program: 'tor' },
        free: {
          program: 'tor',
          torrc: ['EntryNodes guard', 'MiddleNodes middle', 'ExitNodes exit', 'ConfluxEnabled 0'],
        },
      },
    };
  });
  const build = (...path) => world.node('pinned').buildCircuit(path.map(world.node));

  test("tor's authority reaches each of them, and lists it as Running", async () => {
    const authority = await world.node('authority').controller();
    expect(await authority.command('GETCONF AssumeReachable')).toEqual(['AssumeReachable=0']);
    for (const { fingerprint } of OURS.map(world.node)) {
      expect(await authority.getInfo(`ns/id/${fingerprint}`)).toMatch(/^s .*\bRunning\b.*\bValid\b/m);
      expect(await authority.getInfo(`desc/id/${fingerprint}`)).toMatch(/^platform Ramson /m);
    }
  });

  test.each([
    ['guard', ['guard', 'torTls13', 'torExit']],
    ['middle', ['torTls12', 'middle', 'torExit']],
    ['exit', ['torTls13', 'torTls12', 'exit']],
    ['all three', OURS],
  ])('16 MiB go up and down intact, with us as %s', async (_, path) => {
    const circuit = await build(...path);
    await Promise.all([upload, download].map(async (move) => move(await circuit.dial(world.server), 16 * MIB)));
    await circuit.close();
  });

  // On a path of its own choice tor speaks tor1 to the guard and the middle; on a pinned one, CGO to all.
  test('the same on a path that tor chooses', async () => {
    const client = world.node('free');
    const controller = await client.controller();
    await controller.subscribe('STREAM');
    await Promise.all([upload, download].map(async (move) => move(await client.dial(world.server), 16 * MIB)));
    const circuitId = (await controller.waitForEvent(/^STREAM \d+ SUCCEEDED \d+ 127\.0\.0\.1:/)).split(' ')[3];
    const path = OURS.map((name) => `\\$${world.node(name).fingerprint}~${name}`).join(',');
    expect(await controller.getInfo('circuit-status')).toMatch(new RegExp(`^${circuitId} BUILT ${path} `, 'm'));
    const metrics = await world.node('middle').metrics();
    for (const cipher of ['tor1', 'cgo']) expect(metrics.sum('ramson_hops_total', { cipher })).toBeGreaterThan(0);
  });

  describeWithTools(['cc'], 'on the fast path', () => {
    test('they did that with the C kernel and KIST', async () => {
      const metrics = await world.node('middle').metrics();
      expect(metrics.text).toMatch(/^ramson_info\{.*kernel="native".*scheduler="KIST"/m);
    });
  });

  test('nobody has had anything to warn of', () => world.expectNoWarnings());

  // These come last, since cutting and probing links makes tor complain.
  test.each([
    ['we', 'TLSv1.2', 'torTls12'],
    ['we', 'TLSv1.3', 'torTls13'],
    ['tor', 'TLSv1.2', 'torTls12'],
    ['tor', 'TLSv1.3', 'torTls13'],
  ])('a link that %s opened with %s carries a circuit', async (opener, version, peerName) => {
    const [us, peer] = [world.node('middle'), world.node(peerName)];
    expect([await tlsVersionAt(us), await tlsVersionAt(peer)]).toEqual(['TLSv1.3', version]);
    const controller = await peer.controller();
    await controller.subscribe('ORCONN');
    const path = opener === 'we' ? ['middle', peerName] : [peerName, 'middle'];
    // Tor names a link by our fingerprint only once we have proved it. A self-test may get in first, hence the loop.
    const circuit = await waitUntil('a new link in that direction', async () => {
      await controller.command('SETCONF DisableNetwork=1');
      const from = controller.events.length;
      await controller.command('SETCONF DisableNetwork=0');
      const built = await build(...path, 'torExit').catch(() => undefined);
      if (!built) return false;
      const connected = await controller.waitForEvent(new RegExp(`^ORCONN \\$${us.fingerprint}\\S* CONNECTED`), {
        from,
      });
      const start = new RegExp(`^ORCONN \\S+ ${opener === 'we' ? 'NEW' : 'LAUNCHED'} ID=${connected.split('ID=')[1]}$`);
      return controller.events.some((event) => start.test(event)) && built;
    });
    await download(await circuit.dial(world.server), MIB);
  });
});
