import { once } from 'node:events';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { connectLocally } from '../../src/main/lab/sockets.ts';
import { toBase32, toBase64, toHex } from '../../src/shared/bytes/encoding.ts';
import { ExpandedKey } from '../../src/shared/crypto/expanded-key.ts';
import { x25519KeyPair } from '../../src/shared/crypto/x25519.ts';
import { onionAddress, parseOnionAddress } from '../../src/shared/onion/address.ts';
import { periodIdentity } from '../../src/shared/onion/blinding.ts';
import { epochsOf } from '../../src/shared/onion/epochs.ts';
import { buildRing, placeOnRing } from '../../src/shared/onion/hash-ring.ts';
import { DAY_MS, formatTime, parseTime } from '../../src/shared/util/time.ts';
import { describeWithTor, download, MIB, upload, useNetwork } from '../support/tor.ts';
import { pathIn, publish, serviceLines, votingIntervalSeconds, writeInto } from './onion-support.ts';
import { singleOnionSuite } from './single-onion-suite.ts';

const PROGRAMS = ['tor', 'ramson'];
const RELAYS = ['r1', 'r2', 'r3', 'r4', 'authority'];
const SHARED_RANDOM = { sharedRandomPrevious: Buffer.alloc(32, 1), sharedRandomCurrent: Buffer.alloc(32, 2) };
const LOCKED = ['granted', 'wrong', 'keyless'];
const RATE_LIMITED = ['Defense 1', 'RatePerSec 7', 'BurstPerSec 77'].map((end) => `HiddenServiceEnableIntroDoS${end}`);

/** A new authority would take 48 votes to make these. */
function seedSharedRandom(lab) {
  const lines = [
    'Version 1',
    `ValidAfter ${formatTime(Date.now() + DAY_MS)}`,
    `ValidUntil ${formatTime(Date.now() + 2 * DAY_MS)}`,
    `SharedRandPreviousValue 1 ${SHARED_RANDOM.sharedRandomPrevious.toString('base64')}`,
    `SharedRandCurrentValue 1 ${SHARED_RANDOM.sharedRandomCurrent.toString('base64')}`,
  ];
  writeInto(join(lab.folder, 'authority/data'), 'sr-state', `${lines.join('\n')}\n`);
}

describeWithTor('onion clients and services, on a network of C tor relays', () => {
  const relay = { program: 'tor', torrc: ['Log [rend]info [*]notice stdout'] };
  const w = useNetwork((lab) => {
    seedSharedRandom(lab);
    return {
      relays: { r1: relay, r2: relay, r3: relay, r4: relay },
      clients: { tor: { program: 'tor' }, ramson: { program: 'ramson' }, mover: { program: 'tor' } },
      authorityTorrc: relay.torrc,
      votingIntervalSeconds,
    };
  });
  const client = x25519KeyPair();
  /** By the program that hosts them, then by name. */
  const services = {};
  const natdPorts = {};
  const replyTo = (visitor, target) =>
    w
      .node(visitor)
      .dial(target)
      .then(
        (socket) => socket.destroy() && 0,
        (error) => error.reply,
      );

  async function host(program) {
    const node = w.node(program);
    const authorised = `descriptor:x25519:${toBase32(client.publicKey)}\n`;
    for (const name of LOCKED) writeInto(pathIn(node, `${name}/authorized_clients`), 'client.auth', authorised);
    // A listener that tor keeps through a reload keeps its old flags too.
    node.ports.socks = await w.lab.freePort();
    natdPorts[program] = await w.lab.freePort();
    const lines = [
      `NATDPort ${natdPorts[program]}`,
      `SocksPort 127.0.0.1:${node.ports.socks} ExtendedErrors`,
      ...serviceLines(node, 'open', w.server.port, ...(program === 'ramson' ? RATE_LIMITED : [])),
      ...LOCKED.flatMap((name) => serviceLines(node, name, w.server.port)),
    ];
    services[program] = await publish(node, lines, 'open', ...LOCKED);
  }

  async function giveKeys(node, { granted, wrong, open }) {
    const line = ({ host }, { secret }) => `${host.slice(0, 56)}:descriptor:x25519:${toBase32(secret)}\n`;
    writeInto(pathIn(node, 'auth'), 'granted.auth_private', line(granted, client));
    writeInto(pathIn(node, 'auth'), 'wrong.auth_private', line(wrong, x25519KeyPair()));
    const from = node.daemon.log.length;
    await publish(node, [`ClientOnionAuthDir ${pathIn(node, 'auth')}`, `MapAddress 192.0.2.7 ${open.host}`]);
    await node.daemon.waitForLog(/Received reload signal/, { from });
  }

  beforeAll(async () => {
    await Promise.all(PROGRAMS.map(host));
    await Promise.all([giveKeys(w.node('tor'), services.ramson), giveKeys(w.node('ramson'), services.tor)]);
  });

  describe.each([PROGRAMS, PROGRAMS.toReversed()])('a %s client and a %s service', (visitor, hoster) => {
    const controlledCircuits = async () =>
      (await w.node('tor').metrics()).sum('tor_relay_congestion_control_total', { action: 'circs_created' });

    test('data crosses intact both ways, under congestion control', async () => {
      const before = await controlledCircuits();
      await download(await w.node(visitor).dial(services[hoster].open), 2 * MIB);
      await upload(await w.node(visitor).dial(services[hoster].open), 2 * MIB);
      expect(await controlledCircuits()).toBeGreaterThan(before);
    });

    test('a port that is not offered is refused, and the circuit’s other streams go on', async () => {
      const kept = await w.node(visitor).dial(services[hoster].open);
      expect(await replyTo(visitor, { ...services[hoster].open, port: 81 })).toBe(0x05);
      await download(kept, 1000);
    });

    test('an authorised client gets in; a wrong key and no key are each told so', async () => {
      const { granted, wrong, keyless } = services[hoster];
      await download(await w.node(visitor).dial(granted), 1000);
      expect([await replyTo(visitor, wrong), await replyTo(visitor, keyless)]).toEqual([0xf5, 0xf4]);
    });
  });

  test('we work out the same periods and directories as tor, in the same order', async () => {
    const validAfterMs = parseTime(/^valid-after (.*)$/m.exec(w.node('tor').readFile('cached-microdesc-consensus'))[1]);
    const times = { validAfterMs, freshUntilMs: validAfterMs + votingIntervalSeconds * 1000 };
    const { fetch, store } = epochsOf({ ...times, ...SHARED_RANDOM }, undefined);
    const identities = RELAYS.map((name) =>
      Buffer.from(w.node(name).readFile('fingerprint-ed25519').split(' ')[1], 'base64'),
    );
    const { events } = await w.node('tor').controller();
    const both = (action, { host }, epoch) => {
      const { blindedKey } = periodIdentity(parseOnionAddress(host.slice(0, 56)), epoch.period);
      const placement = { blindedKey, period: epoch.period, replicas: 2, spread: 4 };
      const places = placeOnRing(buildRing(Buffer.concat(identities), epoch), placement);
      const about = events.filter(
        (event) => event.startsWith(`HS_DESC ${action} `) && event.includes(toBase64(blindedKey)),
      );
      return {
        ours: places.map(({ position, index }) => `${RELAYS[position]} ${toHex(index)}`),
        tors: about.map((event) => event.replace(/.*~(\w+) .* HSDIR_INDEX=/, '$1 ')),
      };
    };
    for (const epoch of store) {
      const { ours, tors } = both('UPLOAD', services.tor.open, epoch);
      expect(ours).toEqual(tors.slice(0, RELAYS.length));
    }
    const { ours, tors } = both('REQUESTED', services.ramson.open, fetch);
    expect(ours).toContain(tors[0]);
  });

  test('tor’s introduction points took our rate limit', () => {
    const logs = RELAYS.flatMap((name) => w.node(name).daemon.log);
    expect(logs).toContainEqual(expect.stringMatching(/DoS defenses enabled\. Rate is 7 and Burst is 77/));
  });

  test('our client tells an unknown service from an invalid address', async () => {
    const at = (key) => ({ host: `${onionAddress(key)}.onion`, port: 80 });
    const misspelt = { host: `${'a'.repeat(56)}.onion`, port: 80 };
    const targets = [at(ExpandedKey.generate().publicKey), at(Buffer.alloc(32)), misspelt];
    expect(await Promise.all(targets.map((target) => replyTo('ramson', target)))).toEqual([0xf0, 0xf6, 0xf6]);
  });

  test('a reload adds a service with a Unix target and a stream limit, and drops no stream', async () => {
    const node = w.node('ramson');
    const kept = await w.node('tor').dial(services.ramson.open);
    const path = pathIn(node, 'target.sock');
    const target = createServer((socket) => socket.on('error', () => {}).pipe(socket)).listen(path);
    w.lab.own({ close: () => void target.close() });
    const limits = ['HiddenServiceMaxStreams 1', 'HiddenServiceExportCircuitID haproxy'];
    const { unix } = await publish(node, serviceLines(node, 'unix', `unix:${path}`, ...limits), 'unix');
    const first = await w.node('tor').dial(unix);
    expect(String(await once(first, 'data'))).toMatch(/^PROXY TCP6 fc00:dead:beef:4dad::0:\w+ ::1 \d+ 80\r\n$/);
    expect(await replyTo('tor', unix)).toBe(0x05);
    first.destroy();
    await download(kept, MIB);
  });

  test('a service that tor made moves to Ramson and back, and the directories take each new descriptor', async () => {
    const node = w.node('mover');
    const { daemon } = node;
    const lines = serviceLines(node, 'moved', w.server.port);
    const { moved } = await publish(node, lines, 'moved');
    for (const [program, visitor] of [PROGRAMS.toReversed(), PROGRAMS]) {
      await daemon.stop();
      const from = daemon.log.length;
      daemon.configure(['/HiddenServiceDir', '/HiddenServicePort']);
      daemon.start(program);
      await daemon.waitForLog(/Bootstrapped 100%/, { from });
      expect(await publish(node, ['SocksPort 0', ...lines], 'moved')).toEqual({ moved });
      await download(await w.node(visitor).dial(moved), 1000);
      daemon.configure([`SocksPort 127.0.0.1:${node.ports.socks}`]);
    }
  });

  test.each([
    ['[DEST 192.0.2.7 80]\n', true],
    ['[DEST 192.0.2.7 80] \r\n', true],
    [`${'[DEST 192.0.2.7 80]'.padEnd(28)}\n`, true],
    [`${'[DEST 192.0.2.7 80]'.padEnd(29)}\n`, false],
    ['[dest 192.0.2.7 80]\n', false],
    ['[DEST 192.0.2.7]\n', false],
    ['[DEST 192.0.2.7 0]\n', false],
    ['[DEST 192.0.2.7 65616]\n', false],
  ])('both NATDPorts treat %j alike', async (line, isCarried) => {
    for (const program of PROGRAMS) {
      const socket = await connectLocally(natdPorts[program]);
      socket.write(line);
      const outcome = await download(socket, 1000).then(
        () => true,
        () => false,
      );
      expect([program, outcome]).toEqual([program, isCarried]);
    }
  });

  describe('single onion services that are Onionbalance instances', () => singleOnionSuite(w, SHARED_RANDOM));

  test('nobody logged a warning', () =>
    w.expectNoWarnings(
      /Client authorization for requested onion address is invalid/,
      /NATD handshake|first line to the NATDPort/,
      /non-?anonymous/i,
      // What tor says of the HSPOSTs that it refuses.
      /failed to be parsed: Invalid length|Invalid signature (on|for) service descriptor/,
    ));
});
