import { once } from 'node:events';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { Lab } from '../../src/main/lab/lab.ts';
import { createCore } from '../../src/main/node/core.ts';
import { createDetourPart } from '../../src/main/node/detour-part.ts';
import { withAddresses } from '../../src/main/operator/torrc/host-names.ts';
import { SystemClock } from '../../src/main/runtime/clock.ts';
import { loadNative } from '../../src/shared/native/load.ts';
import { readOptions } from '../../src/shared/options/options.ts';
import { parseOptions } from '../../src/shared/options/parse.ts';
import { Variable } from '../../src/shared/util/signal.ts';
import { MINUTE_MS } from '../../src/shared/util/time.ts';
import { configure, projectPath } from '../config/helpers.ts';
import { scratchDirectory } from '../relay/relay-world.ts';
import { recordingLog } from '../support/recording-log.ts';
import { VirtualClock } from '../support/virtual-clock.ts';
import { CREDENTIALS, serve } from './tls-bed.ts';

const HOST = '127.0.0.1';
const until = (check) => vi.waitUntil(check, { timeout: 60_000, interval: 5 });

function startNode(torrc, { native = loadNative(), clock = undefined } = {}) {
  const log = recordingLog();
  const options = new Variable(parseOptions(torrc));
  const core = createCore({
    options,
    clock: clock ?? new SystemClock((error) => log.bug('testing', error)),
    log,
    native,
  });
  const detours = createDetourPart(core, scratchDirectory());
  onTestFinished(async () => {
    await detours.close();
    await core.close();
    expect(log.bugCount).toBe(0);
  });
  const request = ({ target }) => new Promise((resolve) => core.channels.request(target, resolve));
  return { ...core, request, reload: (text) => options.set(parseOptions(text)), said: () => log.lines.join('\n') };
}

/** `accepted` counts every connection to it. */
async function startRelay() {
  const { channels } = startNode('LinkThreads 0');
  channels.serveAs({ credentials: () => CREDENTIALS, isBridge: false, addresses: () => [], isKnownRelay: () => false });
  const relay = { accepted: 0 };
  const port = await serve((socket) => {
    relay.accepted++;
    channels.accept(socket, { host: HOST, port: socket.remotePort });
  });
  const orPort = { host: HOST, port };
  return Object.assign(relay, {
    orPort,
    address: `${HOST}:${port}`,
    target: { ...CREDENTIALS.identity, orPorts: [orPort] },
  });
}

/** A SOCKS4 proxy for loopback. `userIds` has one entry for each request. */
async function startSocks4() {
  const userIds = [];
  const port = await serve((client) => {
    client.resume().once('data', (request) => {
      userIds.push(request.toString('latin1', 8, request.length - 1));
      const server = connect({ host: HOST, port: request.readUInt16BE(2) }).on('error', () => client.destroy());
      client.on('close', () => server.destroy()).write('\0\x5a\0\0\0\0\0\0');
      client.pipe(server).pipe(client);
    });
  });
  return { address: `${HOST}:${port}`, userIds };
}

describe('a proxy', () => {
  test.each([
    ["the addon's TLS", 'LinkThreads 0', {}],
    ['a link thread', 'LinkThreads 1', {}],
    ["Node's TLS", 'LinkThreads 0', { links: undefined, system: undefined }],
  ])('carries a link with %s', async (_, torrc, lacking) => {
    const [relay, proxy] = [await startRelay(), await startSocks4()];
    const node = startNode(`${torrc}\nSocks4Proxy ${proxy.address}`, { native: { ...loadNative(), ...lacking } });
    const channel = await node.request(relay);
    expect([channel.state, channel.remote, relay.accepted, proxy.userIds]).toEqual(['open', relay.orPort, 1, ['']]);
    expect(node.outbound.counts.or[4]).toEqual({ created: 1, open: 1 });
    channel.close();
    await until(() => node.outbound.counts.or[4].open === 0);
  });

  test("carries a DirPort's connection, and not an exit's", async () => {
    const proxy = await startSocks4();
    const port = await serve((socket) => socket.pipe(socket));
    const { outbound } = startNode(`Socks4Proxy ${proxy.address}`);
    for (const purpose of ['exit', 'dir']) {
      expect(proxy.userIds).toEqual([]);
      const socket = outbound.connect({ host: HOST, port }, purpose);
      await once(socket, 'connect');
      socket.write('hello');
      expect(String(await once(socket, 'data'))).toBe('hello');
      socket.destroy();
    }
    expect(proxy.userIds).toEqual(['']);
  });

  test.each([
    ['hangs up', (socket) => socket.resume().once('data', () => socket.end()), 'it closed the connection'],
    ['refuses', (socket) => socket.write('HTTP/1.0 407 not alice:sesame'), 'it did not accept our credentials'],
    ['never ends its answer', (socket) => socket.write(`HTTP/1.0 200 ${'x'.repeat(9000)}`), 'its answer is over'],
  ])('that %s fails the link, with a warning that names it', async (_, answer, why) => {
    const [relay, port] = [await startRelay(), await serve(answer)];
    const node = startNode(`HTTPSProxy ${HOST}:${port}\nHTTPSProxyAuthenticator alice:sesame`);
    expect((await node.request(relay)).message).toContain(why);
    expect(node.said()).toContain(`[warn] The HTTPSProxy at ${HOST}:${port} did not connect us to [scrubbed]: ${why}`);
    expect(node.said()).not.toMatch(/alice|sesame/);
    expect([relay.accepted, node.outbound.counts.or[4].created]).toEqual([0, 1]);
  });

  test('that stays silent is given up', async () => {
    const clock = new VirtualClock();
    const node = startNode(`Socks5Proxy ${HOST}:${await serve(() => {})}`, { clock });
    const socket = node.outbound.connect((await startRelay()).orPort, 'dir');
    await once(socket, 'reached');
    clock.advance(2 * MINUTE_MS);
    expect((await once(socket, 'error'))[0].message).toBe('it did not answer in time');
  });

  test('that a reload adds ends the direct connections at once, and other reloads end none', async () => {
    const [relay, proxy] = [await startRelay(), await startSocks4()];
    const node = startNode('');
    const direct = await node.request(relay);
    const toDirPort = node.outbound.connect(relay.orPort, 'dir').on('error', () => {});
    node.reload(`Socks4Proxy ${proxy.address}`);
    expect([direct.state, toDirPort.destroyed]).toEqual(['closed', true]);
    const proxied = await node.request(relay);
    node.reload(`Socks4Proxy ${proxy.address}\nUseBridges 1\nBridge ${relay.address}`);
    expect([proxied.state, proxy.userIds.length]).toEqual(['open', 1]);
  });

  test('that a reload puts right is used at once, although that relay has just failed', async () => {
    const [relay, proxy] = [await startRelay(), await startSocks4()];
    const node = startNode(`Socks4Proxy ${HOST}:${await serve((socket) => socket.destroy())}`);
    expect(await node.request(relay)).toBeInstanceOf(Error);
    node.reload(`Socks4Proxy ${proxy.address}`);
    await new Promise((resolve) => node.outbound.rerouted.on(resolve));
    expect((await node.request(relay)).state).toBe('open');
  });

  test('has its name looked up with the options, and its mistakes are not quoted', async () => {
    const lines = {
      TCPProxy: 'haproxy proxy.test:1',
      Socks5Proxy: 'proxy.test',
      ClientTransportPlugin: 'a socks5 proxy.test:2',
    };
    const given = new Map(Object.entries(lines).map(([name, value]) => [name, [{ name, value, where: 'torrc' }]]));
    const options = readOptions(await withAddresses(given, undefined, async () => [{ address: '::1' }]), () => {});
    expect(options).toMatchObject({
      TCPProxy: 'haproxy [::1]:1',
      Socks5Proxy: '[::1]',
      ClientTransportPlugin: ['a socks5 [::1]:2'],
    });
    for (const line of [
      'Socks5Proxy a:sesame@127.0.0.1',
      'Socks5ProxyPassword=sesame',
      'Socks5ProxyPassword "a"sesame',
    ])
      expect(() => configure(line)).toThrow(/^(?!.*sesame).*Socks5Proxy/);
  });
});

test('no part that deals with the Tor network can dial by itself', () => {
  const dials =
    /^import (?!type )[^;]*\b(connect|createConnection|request|get)\b[^;]* from 'node:(net|https?)'|[^.#\w]new Socket\(/m;
  const files = readdirSync(projectPath('src/main'), { recursive: true })
    .filter((name) => /^((link|circuit|directory|client|relay\/(circuits|life))\/.*|runtime\/outbound)\.ts$/.test(name))
    .filter((name) => dials.test(readFileSync(projectPath(`src/main/${name}`), 'utf8')));
  expect(files).toEqual(['runtime/outbound.ts']);
});

describe('with UseBridges', () => {
  /** A managed transport that writes down its environment, and offers `socks` as its own. */
  function fakeTransport(socks, lines = '') {
    const folder = scratchDirectory();
    const script = `env > ${folder}/env; echo 'VERSION 1'; ${lines}
      echo 'CMETHOD fake socks4 ${socks.address}'; echo 'CMETHODS DONE'; read -r _`;
    writeFileSync(join(folder, 'program'), script);
    return {
      plugin: `ClientTransportPlugin fake exec /bin/sh ${folder}/program`,
      environment: () => readFileSync(join(folder, 'env'), 'utf8').split('\n'),
    };
  }

  test.each([
    ['a relay', () => `Bridge ${HOST}:1`, 'not one of our bridges'],
    ['a bridge whose transport has no plugin', (at) => `Bridge fake ${at}`, 'no configured transport called "fake"'],
    [
      'one whose program is missing',
      (at) => `Bridge fake ${at}\nClientTransportPlugin fake exec /no/such`,
      'not running',
    ],
    ['one whose program ends', (at) => `Bridge fake ${at}\nClientTransportPlugin fake exec /bin/true`, 'not running'],
    [
      'one whose program would bypass a TCPProxy',
      (at) => `Bridge fake ${at}\nClientTransportPlugin fake exec /bin/true\nTCPProxy haproxy ${HOST}:1`,
      'TCPProxy',
    ],
  ])('no socket is opened for %s', async (_, lines, why) => {
    const relay = await startRelay();
    const node = startNode(`UseBridges 1\n${lines(relay.address)}`);
    expect((await node.request(relay)).message).toContain(why);
    for (const purpose of ['dir', 'exit']) await once(node.outbound.connect(relay.orPort, purpose), 'error');
    expect(Object.values(node.outbound.counts).map((count) => count[4].created)).toEqual([0, 0, 0]);
  });

  test("a failed dial's message does not hold the bridge's address", async () => {
    const lab = new Lab();
    onTestFinished(() => lab.close());
    const port = await lab.freePort();
    const node = startNode(`UseBridges 1\nBridge ${HOST}:${port}`);
    const failure = await node.request({ target: { ...CREDENTIALS.identity, orPorts: [{ host: HOST, port }] } });
    expect(failure.message).toBe('connect ECONNREFUSED');
  });

  test("a transport is given its bridge's arguments, and a link ends when its line goes", async () => {
    const [relay, socks] = [await startRelay(), await startSocks4()];
    const { plugin, environment } = fakeTransport(socks);
    const torrc = `UseBridges 1\n${plugin}\nBridge fake ${relay.address} a=b;c d=e`;
    const node = startNode(torrc);
    const channel = await node.request(relay);
    expect(socks.userIds).toEqual(['a=b\\;c;d=e']);
    expect(environment()).toContain('TOR_PT_CLIENT_TRANSPORTS=fake');
    node.reload(`${torrc}\nBridge ${HOST}:1`);
    expect(channel.state).toBe('open');
    node.reload(`UseBridges 1\nBridge ${HOST}:1`);
    expect(channel.state).toBe('closed');
  });

  test.each([
    ['is used if it says that it obeys the proxy', "echo 'PROXY DONE';", 1],
    ['is not used if it does not', '', 0],
  ])('a transport %s, and cannot log the credentials', async (_, answer, links) => {
    const [relay, socks] = [await startRelay(), await startSocks4()];
    const { plugin, environment } = fakeTransport(socks, `${answer} echo "LOG SEVERITY=notice MESSAGE=$TOR_PT_PROXY";`);
    const proxy = `Socks5Proxy ${HOST}:1\nSocks5ProxyUsername alice\nSocks5ProxyPassword ses@me`;
    const node = startNode(`UseBridges 1\n${plugin}\nBridge fake ${relay.address}\n${proxy}`);
    await node.request(relay);
    expect(environment()).toContain(`TOR_PT_PROXY=socks5://alice:ses%40me@${HOST}:1`);
    expect(node.said()).toContain(`socks5://[scrubbed]:[scrubbed]@${HOST}:1`);
    expect([socks.userIds.length, relay.accepted]).toEqual([links, links]);
  });
});
