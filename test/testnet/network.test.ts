import { execFile, spawnSync } from 'node:child_process';
import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import http from 'node:http';
import https from 'node:https';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { promisify } from 'node:util';
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { ConnectError, startTestnet } from '../../src/index.ts';
import { runTestnet } from '../../src/main/cli/testnet.ts';
import { Demonstration } from '../../src/main/cli/testnet-demo.ts';
import { Controller } from '../../src/main/lab/controller.ts';
import { connectLocally } from '../../src/main/lab/sockets.ts';
import { openServiceDirectory } from '../../src/main/onion/service/service-directory.ts';
import { Log } from '../../src/main/runtime/log.ts';
import { openAuthorityKeys } from '../../src/main/testnet/authority-keys.ts';
import { listen } from '../../src/main/testnet/sockets.ts';
import { toHex } from '../../src/shared/bytes/encoding.ts';
import { generateRsaKey, rsaFingerprint } from '../../src/shared/crypto/rsa.ts';
import { buildX509 } from '../../src/shared/crypto/x509.ts';
import { DAY_MS } from '../../src/shared/util/time.ts';
import { describeUnlessMissing } from '../support/tools.ts';
import { download, MIB, startEcho, useLab, waitUntil } from '../support/tor.ts';

// One network serves them all. test/tor/slow/testnet-again.test.ts kills the command and starts it again.

const PYTHON = '/usr/bin/python3';
const HOST = '127.0.0.1';
const LATENCY_MS = 3;

describe('a network with a slow line, in a folder that has been used', () => {
  const world = useLab();
  const directory = () => join(world.lab.folder, 'a net #1');
  const pem = (key) => key.export({ format: 'pem', type: 'pkcs1' });
  const complaints = [];
  const stored = {};
  let network: Awaited<ReturnType<typeof startTestnet>>;
  const node = (name) => network.nodes.find((one) => one.name === name);
  const connect = (options) => network.client.connect({ host: HOST, port: world.server.port, ...options });
  const namesOf = ({ path }) => path.map(({ nickname }) => nickname);

  async function serve(server) {
    onTestFinished(() => server.close().closeAllConnections());
    return (await listen(server, HOST)).port;
  }

  /** What the demonstration prints with these flags. */
  async function printed(method, flags) {
    const lines = [];
    const log = vi.spyOn(console, 'log').mockImplementation((line) => lines.push(line));
    const demonstration = new Demonstration({ bandwidth: MIB / 64, ...flags }, new AbortController().signal);
    await demonstration[method](network).finally(() => [demonstration.close(), log.mockRestore()]);
    return lines.join('\n');
  }

  beforeAll(async () => {
    // As the first release left it, which wrote no layout, and with the keys that later ones add.
    for (const name of ['authority', 'relay1', 'relay2', 'relay3', 'exit1', 'exit1/keys', 'exit2']) {
      mkdirSync(join(directory(), name), { recursive: true, mode: 0o700 });
    }
    writeFileSync(join(directory(), 'resolv.conf'), 'nameserver 127.0.0.1:9\n');
    stored.exitKey = await generateRsaKey();
    writeFileSync(join(directory(), 'exit1/keys/secret_id_key'), pem(stored.exitKey), { mode: 0o600 });
    stored.authority = await openAuthorityKeys(join(directory(), 'authority/keys'));
    openServiceDirectory(join(directory(), 'onion'), false, new Log());
    stored.onionAddress = readFileSync(join(directory(), 'onion/hostname'), 'utf8').trim();

    const onLog = ({ severity, message }) =>
      (severity === 'err' || message.startsWith('Bug')) && complaints.push(message);
    const line = { latency: LATENCY_MS, bandwidth: MIB };
    network = await startTestnet({ directory: directory(), ...line, controlPorts: true, metricsPorts: true, onLog });
  });
  afterAll(async () => {
    await network?.close();
    expect(complaints).toEqual([]);
  });

  test('--json describes the nodes that the folder had, with their identities and the onion address', async () => {
    const line = await printed('printJson', { onion: true });
    expect(line).not.toContain('\n');
    const { nodes, socksUrl, onionAddress, torrc } = JSON.parse(line);
    expect(nodes.map(({ name }) => name).join(' ')).toBe('authority relay1 relay2 relay3 exit1 exit2 client');
    const [port, own] = [expect.any(Number), join(directory(), 'exit1')];
    expect(nodes[4]).toEqual({
      name: 'exit1',
      role: 'exit',
      fingerprint: toHex(rsaFingerprint(stored.exitKey)),
      ports: { or: port, dir: null, socks: null, control: port, metrics: port },
      files: { dataDirectory: own, torrc: `${own}/torrc`, log: `${own}.log`, cookie: `${own}/control_auth_cookie` },
    });
    expect(socksUrl).toBe(`socks5h://${HOST}:${nodes[6].ports.socks}`);
    expect(onionAddress).toBe(stored.onionAddress);
    expect(torrc).toContain(`v3ident=${toHex(rsaFingerprint(stored.authority.identityKey))}`);
  });

  test('with --once, nothing is printed that ends with the command', async () => {
    const plain = await printed('print', { once: true });
    expect(plain).toMatch(/^Fetched +32 KiB .*\nPath +client( -> \w+){3} -> a local site$/m);
    expect(plain).not.toMatch(/127\.0\.0\.1|curl|torrc|\.log|nyx/);
    const json = await printed('printJson', { once: true, directory: directory() });
    expect(JSON.parse(json)).toMatchObject({ directory: directory(), socksUrl: null });
    expect(json).not.toMatch(/127\.0\.0\.1|":\d|control_auth_cookie/);
  });

  test.each([
    [['--relays', '3'], '--relays: The number of relays'],
    [['--interval', '7'], '--interval: '],
    [['--exit-policy', 'reject *:*'], '--exit-policy: '],
    [['--latency', '501'], 'Add --no-onion'],
  ])('the message for %j names the flag', async (args, message) => {
    const quiet = vi.spyOn(console, 'error').mockImplementation(() => {});
    onTestFinished(() => quiet.mockRestore());
    await expect(runTestnet(['--json', ...args])).rejects.toThrow(message);
  });

  test('no other network can use the folder', async () => {
    const layout = () => readFileSync(join(directory(), 'ramson-testnet.json'), 'utf8');
    const before = layout();
    await expect(startTestnet({ directory: directory() })).rejects.toThrow('another test network is running in');
    expect(layout()).toBe(before);
  });

  test('every node serves metrics, and no controller without the cookie', async () => {
    for (const { ports, role } of network.nodes) {
      const [response] = await once(http.get(`http://${HOST}:${ports.metrics}/metrics`), 'response');
      expect(await text(response)).toMatch(role === 'client' ? /^ramson_/m : /^tor_relay_/m);
      const stranger = new Controller(await connectLocally(ports.control));
      await expect(stranger.command('AUTHENTICATE')).rejects.toThrow('515');
    }
  });

  describeUnlessMissing(spawnSync(PYTHON, ['-c', 'import stem']).status !== 0 && 'python3-stem', 'stem', () => {
    test('attaches to every node, and changes one alone', async () => {
      const script = `
import sys, stem.control
for index, port in enumerate(sys.argv[1:]):
    with stem.control.Controller.from_port(port=int(port)) as controller:
        controller.authenticate()
        if index == 1: controller.set_conf('ContactInfo', 'changed')
        print(controller.get_info('fingerprint', None), controller.get_conf('ContactInfo', None))`;
      const ports = network.nodes.map((one) => String(one.ports.control));
      const { stdout } = await promisify(execFile)(PYTHON, ['-c', script, ...ports]);
      const expected = ({ name, fingerprint }) =>
        fingerprint ? `${fingerprint} ${name === 'relay1' ? 'changed' : `${name}@testnet.invalid`}\n` : 'None None\n';
      expect(stdout).toBe(network.nodes.map(expected).join(''));
    });
  });

  // Only lower bounds on time: a busy host can make anything slower.
  test('every link of a chosen path delays both ways', async () => {
    const via = [node('relay3'), 'relay1', node('exit1').fingerprint, 'relay2', 'exit2'];
    const stream = await connect({ via });
    expect(namesOf(stream)).toEqual(['relay3', 'relay1', 'exit1', 'relay2', 'exit2']);
    const startMs = performance.now();
    await startEcho(stream)(1);
    expect(performance.now() - startMs).toBeGreaterThanOrEqual(2 * via.length * LATENCY_MS);
    stream.destroy();
  });

  test("paths with no relay in common still share the client's bandwidth", async () => {
    const streams = [await connect({ via: ['relay1', 'exit1'] }), await connect({ via: ['relay2', 'exit2'] })];
    const startMs = performance.now();
    await Promise.all(streams.map((stream) => download(stream, MIB / 4)));
    expect(performance.now() - startMs).toBeGreaterThanOrEqual(500);
  });

  test.each([
    [{ host: 'no such host' }, 'ConnectError', 'BAD_HOST'],
    [{ host: `${'a'.repeat(56)}.onion` }, 'ConnectError', 'BAD_HOST'],
    [{ via: ['relay1', 'relay2', 'relay3'] }, 'ConnectError', 'EXIT_POLICY'],
    [{ via: ['relay1', 'relay2', 'relay1'] }, 'ConnectError', 'CIRCUIT_FAILED'],
    [{ via: ['relay1', 'nobody'] }, 'OperatorError', 'BAD_ARGUMENT'],
    [{ via: ['relay1', {}] }, 'OperatorError', 'BAD_ARGUMENT'],
    [{ via: ['exit1'] }, 'OperatorError', 'BAD_ARGUMENT'],
    [{ via: ['relay1', 'exit1'], host: 'some.onion' }, 'OperatorError', 'BAD_ARGUMENT'],
    [{ host: undefined }, 'OperatorError', 'BAD_ARGUMENT'],
    [{ port: 65_536 }, 'RangeError', 'BAD_ARGUMENT'],
  ])('connect with %j gives a %s, %s', (options, name, code) =>
    expect(connect(options)).rejects.toMatchObject({ name, code }),
  );

  test('the HTTP agent keeps its connection, lets go of one that the server closes, and ends an aborted one', async () => {
    const sockets = [];
    const page = Buffer.alloc(200_000, 'x');
    const server = http.createServer(({ url }, response) =>
      url === '/endless' ? response.write('x') : response.end(page),
    );
    const port = await serve(
      Object.assign(server, { keepAliveTimeout: 0 }).on('connection', (one) => sockets.push(one)),
    );
    const agent = network.client.httpAgent({ keepAlive: true, via: ['relay1', 'exit1'] });
    const get = async (options) => (await once(http.get({ host: HOST, port, agent, ...options }), 'response'))[0];
    for (const _ of [1, 2]) {
      expect(await text(await get())).toHaveLength(page.length);
      await waitUntil('the connection to be free', () => Object.keys(agent.freeSockets).length > 0);
    }
    expect(sockets).toHaveLength(1);
    sockets[0].end();
    await waitUntil('the agent to notice', () => Object.keys(agent.freeSockets).length === 0);

    const controller = new AbortController();
    const reading = text(await get({ path: '/endless', signal: controller.signal }));
    controller.abort();
    await expect(reading).rejects.toThrow();
    await waitUntil('the server to see the end', () => sockets[1].destroyed);
  });

  test('the HTTPS agent checks certificates, keeps its connection, and reaches an onion service', async () => {
    const key = stored.authority.signingKey;
    const party = { key, name: 'localhost' };
    const cert = new X509Certificate(buildX509(party, party, Date.now(), 30 * DAY_MS)).toString();
    const sockets = [];
    const server = https.createServer({ key: pem(key), cert }, ({ socket }, response) =>
      response.end(socket.servername),
    );
    const port = await serve(
      Object.assign(server, { keepAliveTimeout: 0 }).on('connection', (one) => sockets.push(one)),
    );
    const agent = network.client.httpsAgent({ keepAlive: true, ca: cert });
    const get = async (url, options) => text((await once(https.get(url, { agent, ...options }), 'response'))[0]);
    for (const _ of [1, 2]) {
      expect(await get(`https://localhost:${port}/`)).toBe('localhost');
      await waitUntil('the connection to be free', () => Object.keys(agent.freeSockets).length > 0);
    }
    expect(sockets).toHaveLength(1);
    agent.destroy();
    await waitUntil('the server to see the end', () => sockets[0].destroyed);
    await expect(get(`https://localhost:${port}/`, { agent: network.client.httpsAgent() })).rejects.toThrow(
      'self-signed',
    );
    const refused = get(`https://localhost:${await world.lab.freePort()}/`);
    await expect(refused).rejects.toThrow(ConnectError);
    await expect(refused).rejects.toMatchObject({ code: 'ECONNREFUSED' });

    const service = await network.client.hostOnionService({ ports: { 443: port } });
    const url = `https://${service.address}/`;
    await expect(get(url)).rejects.toMatchObject({ code: 'ERR_TLS_CERT_ALTNAME_INVALID' });
    expect(await get(url, { checkServerIdentity: () => undefined })).toBe(service.address);
    await expect(connect({ host: service.address, port: 80 })).rejects.toMatchObject({ code: 'ECONNREFUSED' });
    agent.destroy();
    service[Symbol.dispose]();
  });

  test('stopping a relay breaks its streams and no later one, and starting it mends the path', async () => {
    const stream = await connect();
    const [guard, via] = [node(namesOf(stream)[0]), stream.path];
    const broken = once((await connect({ via })).resume(), 'error');
    stream.destroy();
    await guard.stop();
    expect((await broken)[0].code).toBe('ECONNRESET');
    await expect(connectLocally(guard.ports.or)).rejects.toThrow('ECONNREFUSED');
    await expect(guard.ready()).rejects.toThrow('stopped');
    await expect(connect({ via })).rejects.toThrow('failed at hop 1 of the chosen path');
    const detour = await connect();
    expect(namesOf(detour)).not.toContain(guard.name);
    await download(detour, 1000);

    await Promise.all([guard.start(), guard.start()]);
    await download(await connect({ via }), 1000);
  });

  test('SIGNAL HALT stops one node and not the process; a closed one stays closed', async () => {
    const relay = node('relay3');
    const controller = await Controller.connect(relay.ports.control, relay.files.cookie);
    await controller.command('SIGNAL RELOAD');
    await controller.command('SIGNAL HALT');
    await waitUntil('it to stop', () => !controller.isOpen);
    await expect(relay.ready()).rejects.toMatchObject({ code: 'NODE_CLOSED' });
    await download(await connect({ via: ['relay1', 'exit1'] }), 1000);
    await relay.close();
    await expect(relay.start()).rejects.toThrow('has been closed');
  });

  test('closing throws nothing at a stream that was left open', async () => {
    const stream = await connect({ via: ['relay1', 'exit1'] });
    const closed = new Promise((resolve) => stream.resume().on('close', resolve));
    await network[Symbol.asyncDispose]();
    await closed;
    expect(stream.errored.code).toBe('ECONNRESET');
  });
});
