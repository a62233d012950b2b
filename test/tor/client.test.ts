import { execFile } from 'node:child_process';
import { Resolver } from 'node:dns/promises';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { beforeAll, expect, test } from 'vitest';
import { connectLocally, dialSocks, readExactly } from '../../src/main/lab/sockets.ts';
import { startNode } from '../../src/main/node/node.ts';
import { SystemClock } from '../../src/main/runtime/clock.ts';
import { toHex } from '../../src/shared/bytes/encoding.ts';
import { parseOptions } from '../../src/shared/options/parse.ts';
import { Variable } from '../../src/shared/util/signal.ts';
import { startDnsServer } from '../support/dns-server.ts';
import { recordingLog } from '../support/recording-log.ts';
import { describeWithTools } from '../support/tools.ts';
import { download, MIB, upload, useNetwork, waitUntil } from '../support/tor.ts';

const PAGE = 'a page from behind the exit\n';
const ON_DEMAND = '__DisablePredictedCircuits 1';
const ZONE = { 'site.example': { A: '127.0.0.1' }, '7.2.0.192.in-addr.arpa': { PTR: 'seven.example' } };

describeWithTools(['tor', 'tor-gencert', 'curl'], 'our client on a network of C tor relays', () => {
  const tor = { program: 'tor' };
  const world = useNetwork(async (lab) => {
    world.dns = lab.own(await startDnsServer(ZONE));
    const torrc = [`ServerDNSResolvConfFile ${world.dns.resolvConf}`, 'Log notice stdout', 'Log [circ]info stdout'];
    // As every public exit does, which is what a path-bias probe relies on.
    torrc.push('ExitPolicy reject 0.0.0.0/8:*,accept *:*');
    const relays = { a: tor, b: tor, c: tor, exit: { ...tor, isExit: true, torrc } };
    return { relays, votingIntervalSeconds: 300 };
  });
  let main = null;
  let webPort = 0;

  /** Resolves once it has bootstrapped. A name that was used before has its old DataDirectory. */
  async function startClient(name, ...lines) {
    const torrc = [...world.network.torrc, `DataDirectory ${join(world.lab.folder, name)}`, ...lines];
    const log = recordingLog();
    const clock = new SystemClock((error) => log.bug('running a timer', error));
    const node = world.lab.own(await startNode(new Variable(parseOptions(torrc.join('\n'))), { log, clock }));
    await waitUntil(`${name} to bootstrap`, () => node.client.bootstrap.isDone);
    const port = (kind, index = 0) => node.listeners.bound(kind)[index].port;
    const percents = () =>
      log.lines.flatMap((line) => /^\[notice\] Bootstrapped (\d+)%/.exec(line)?.[1] ?? []).map(Number);
    return { ...node.client, log, port, percents, close: node.close };
  }

  /** Of a client that has one conflux set. */
  function bothLegs({ builder }) {
    return waitUntil('two linked legs', () => {
      const legs = [...builder.circuits.values()].filter(({ isLinked }) => isLinked);
      return legs.length === 2 && legs;
    });
  }

  async function curl(...args) {
    const options = { env: { PATH: process.env.PATH } };
    return (await promisify(execFile)('curl', ['--disable', '-sS', '--max-time', '90', ...args], options)).stdout;
  }

  beforeAll(async () => {
    const web = world.lab.own(createServer((_, response) => response.end(PAGE)));
    await once(web.listen(0, '127.0.0.1'), 'listening');
    webPort = web.address().port;
    const socks = ['SocksPort auto', 'SocksPort auto', `SocksPort unix:${join(world.lab.folder, 'main', 'socks')}`];
    main = await startClient('main', ...socks, 'HTTPTunnelPort auto', 'DNSPort auto');
  });

  test("bootstraps with tor's own lines", async () => {
    const peer = await world.network.addClient('peer', tor);
    const phases = (lines) => lines.flatMap((line) => /Bootstrapped (\d+% \((?!loading_desc).*)/.exec(line)?.[1] ?? []);
    const [ours, theirs] = [phases(main.log.lines), phases(peer.daemon.log)];
    expect(ours).toEqual(expect.arrayContaining(theirs.filter((line) => !line.includes('(ap_'))));
    expect(main.percents()).toEqual(main.percents().toSorted((a, b) => a - b));
  });

  test.each([
    ['SOCKS4', () => ['--socks4', `127.0.0.1:${main.port('socks')}`], '127.0.0.1'],
    ['SOCKS4a', () => ['--socks4a', `127.0.0.1:${main.port('socks')}`], 'site.example'],
    ['SOCKS5', () => ['--socks5', `127.0.0.1:${main.port('socks')}`], '127.0.0.1'],
    ['SOCKS5 with a name', () => ['-x', `socks5h://user:secret@127.0.0.1:${main.port('socks')}`], 'site.example'],
    ['a Unix socket', () => ['-x', `socks5h://localhost${join(world.lab.folder, 'main', 'socks')}`], 'site.example'],
    ['HTTP CONNECT', () => ['-p', '-x', `http://127.0.0.1:${main.port('httptunnel')}`], 'site.example'],
  ])('curl fetches a page through %s', async (_, proxy, host) => {
    const begun = async () => (await world.node('exit').metrics()).sum('tor_relay_streams_total', { type: 'BEGIN' });
    const before = await begun();
    expect(await curl(...proxy(), `http://${host}:${webPort}/`)).toBe(PAGE);
    expect(await begun()).toBeGreaterThan(before);
  });

  test("a failed request gets the SOCKS code that tor's client gives", async () => {
    const code = (port, target) => dialSocks(port, target).catch(({ reply }) => reply);
    const closed = { host: '127.0.0.1', port: await world.lab.freePort() };
    const [unknown, malformed] = ['nowhere.example', 'short.onion'].map((host) => ({ host, port: 80 }));
    for (const target of [closed, unknown, malformed]) {
      const ours = await code(main.port('socks'), target);
      // On a busy host, tor's client now and then gives a general failure through C tor relays. It is asked again.
      await expect.poll(() => code(world.node('peer').ports.socks, target), { timeout: 60_000 }).toBe(ours);
    }
    expect(world.dns.queries.filter((query) => query.includes('onion'))).toEqual([]);
    await world.node('peer').daemon.stop();
  });

  test('DNSPort, RESOLVE and RESOLVE_PTR are answered by the exit', async () => {
    const resolver = new Resolver({ timeout: 30_000 });
    resolver.setServers([`127.0.0.1:${main.port('dns')}`]);
    expect(await resolver.resolve4('site.example')).toEqual(['127.0.0.1']);
    expect(await resolver.resolvePtr('7.2.0.192.in-addr.arpa')).toEqual(['seven.example']);
    await expect(resolver.resolve4('nowhere.example')).rejects.toMatchObject({ code: 'ENOTFOUND' });
    for (const [request, reply] of [
      ['\xf0\x00\x03\x0csite.example', '\x01\x7f\x00\x00\x01'],
      ['\xf1\x00\x01\xc0\x00\x02\x07', '\x03\x0dseven.example'],
    ]) {
      const socket = await connectLocally(main.port('socks'));
      socket.write(`\x05\x01\x00\x05${request}\0\0`, 'latin1');
      expect((await readExactly(socket, reply.length + 7)).toString('latin1')).toBe(`\x05\x00\x05\x00\x00${reply}\0\0`);
    }
  });

  test('data sent ahead of the SOCKS reply is delivered', async () => {
    const socket = await connectLocally(main.port('socks'));
    const port = String.fromCharCode(webPort >> 8, webPort & 255);
    socket.write(`\x04\x01${port}\x7f\0\0\x01early\0GET / HTTP/1.0\r\n\r\n`, 'latin1');
    expect(
      Buffer.concat(await socket.toArray())
        .toString()
        .endsWith(PAGE),
    ).toBe(true);
  });

  test('bulk data goes over a conflux set that is built on demand, with CGO and congestion control, and tor says so', async () => {
    const exit = world.node('exit');
    const client = await startClient('bulk', 'SocksPort 0', ON_DEMAND, 'LearnCircuitBuildTimeout 0');
    const { stream } = await client.connect({ ...world.server, isolation: 'bulk' });
    const legs = await bothLegs(client);
    const [{ confluxId }] = legs;
    await download(stream, 16 * MIB);
    await upload((await client.connect({ ...world.server, isolation: 'bulk' })).stream, 16 * MIB);
    expect(new Set(legs.flatMap(({ path }) => path[0].nickname)).size).toBe(2);
    const acknowledged = new RegExp(`CONFLUX_LINKED_ACK for set ${toHex(confluxId).slice(0, 16)}`, 'i');
    expect(exit.daemon.log.filter((line) => acknowledged.test(line))).toHaveLength(2);
    const counted = { state: 'cc_circuits', action: 'circs_created' };
    expect((await exit.metrics()).sum('tor_relay_congestion_control_total', counted)).toBeGreaterThanOrEqual(2);

    // Only the cell format of CGO holds 488 bytes; the older one holds 498.
    const [controller, from] = [await exit.controller(), exit.daemon.log.length];
    await controller.command('SETCONF Log="notice stdout" Log="[edge]debug stdout"');
    await download((await client.connect({ ...world.server, isolation: 'bulk' })).stream, 20_000);
    await controller.command('SETCONF Log="notice stdout"');
    await exit.daemon.waitForLog(/Packaging 488 bytes/, { from });
    expect(exit.daemon.log.slice(from).filter((line) => /Packaging 498 bytes/.test(line))).toEqual([]);
    await client.close();
  });

  test("a lost leg is replaced, and tor's exit uses the new leg of a set that is already in use", async () => {
    const client = await startClient('legs', 'SocksPort 0', ON_DEMAND, 'LearnCircuitBuildTimeout 0');
    const connect = async () => (await client.connect(world.server)).stream;
    // Legs after the first are linked only when the test says so.
    const launch = client.builder.launch.bind(client.builder);
    const held = [];
    client.builder.launch = (traits, path) => {
      const { circuit, built } = launch(traits, path);
      if (!traits.isExit) return { circuit, built };
      const allowed = new Promise((allow) => held.push({ circuit, allow }));
      if (held.length === 1) held[0].allow();
      return { circuit, built: built.then(() => allowed) };
    };
    await download(await connect(), MIB / 4);
    await waitUntil('the second leg to be built', () => held[1].circuit.status === 'BUILT');
    held[1].allow();
    const [first, idle] = await bothLegs(client);
    idle.close();
    await waitUntil('a third leg', () => held[2]);
    await upload(await connect(), MIB / 4);
    held[2].allow();
    const legs = await bothLegs(client);
    expect(legs.map(({ id }) => id)).toEqual([first.id, held[2].circuit.id]);
    const { origin } = legs[1];
    await waitUntil('data to cross the new leg both ways', async () => {
      await download(await connect(), MIB);
      await upload(await connect(), MIB);
      return origin.cellsRead > 200 && origin.cellsWritten > 200;
    });
    expect([held.length, first.status]).toEqual([3, 'BUILT']);
    await client.close();
  });

  test('isolated streams never share a circuit', async () => {
    const keysByCircuit = new Map();
    const stop = main.streams.changed.on(({ status, circuit, request, entrance }) => {
      if (status !== 'SENTCONNECT') return;
      const key = `${entrance.group} ${request.credentials.username}`;
      keysByCircuit.set(circuit.id, (keysByCircuit.get(circuit.id) ?? new Set()).add(key));
    });
    const fetches = Array.from({ length: 24 }, (_, index) =>
      curl(
        '-x',
        `socks5h://u${index % 3}:p@127.0.0.1:${main.port('socks', index % 2)}`,
        `http://site.example:${webPort}/`,
      ),
    );
    expect(new Set(await Promise.all(fetches))).toEqual(new Set([PAGE]));
    stop();
    expect([...keysByCircuit.values()].filter((keys) => keys.size > 1)).toEqual([]);
    expect(new Set([...keysByCircuit.values()].flatMap((keys) => [...keys])).size).toBe(6);
    expect(keysByCircuit.size).toBeLessThan(24);
  });

  test('guards survive a restart, which starts warm, and C tor takes them over', async () => {
    const guardOf = async (client) => {
      const { stream, path } = await client.connect(world.server);
      await download(stream, 1000);
      await client.close();
      return toHex(path[0].rsaId);
    };
    const lines = ['SocksPort auto', 'ConfluxEnabled 0', 'EntryNodes a,b,c'];
    const guard = await guardOf(await startClient('kept', ...lines));
    const state = readFileSync(join(world.lab.folder, 'kept', 'state'), 'utf8');
    expect(state).toMatch(new RegExp(`^Guard in=default rsa_id=${guard} .* confirmed_idx=0 pb_`, 'm'));
    for (let restarts = 0; restarts < 3; restarts++) {
      const restarted = await startClient('kept', ...lines);
      expect(restarted.percents().filter((percent) => percent > 20 && percent < 75)).toEqual([]);
      expect(await guardOf(restarted)).toBe(guard);
    }
    const torrc = [`DataDirectory ${join(world.lab.folder, 'kept')}`, ...lines];
    const heir = await world.network.launchClient('heir', { ...tor, torrc: [...torrc, 'Log [guard]info stdout'] });
    expect(await heir.daemon.waitForLog(/ 1\/\d+: \w+ \(\$/)).toMatch(new RegExp(`${guard}.* \\(confirmed\\)`));
    await heir.daemon.stop();
  });

  test("tor's exit answers a path-bias probe, and each program carries on from the other's counts", async () => {
    const judging = ['PathBiasUseThreshold 3', 'PathBiasExtremeUseRate 0', 'LearnCircuitBuildTimeout 0'];
    // Counts are kept for each guard, so both programs must use the same one.
    const lines = ['SocksPort auto', 'ConfluxEnabled 0', 'EntryNodes a', ON_DEMAND, ...judging];
    const folder = join(world.lab.folder, 'bias');
    const stored = () => {
      const line = /^Guard .* pb_use_attempts=.*$/m.exec(readFileSync(join(folder, 'state'), 'utf8'))[0];
      return Object.fromEntries(
        Array.from(line.matchAll(/ pb_(\w+)=(\S+)/g), ([, key, count]) => [key, Number(count)]),
      );
    };
    const first = await startClient('bias', ...lines);
    await download((await first.connect(world.server)).stream, 1000);
    const abort = new AbortController();
    const unanswered = new Promise((resolve) =>
      first.streams.changed.on(({ status, circuit }) => status === 'SENTCONNECT' && resolve(circuit)),
    );
    first.connect({ ...world.server, isolation: 'given up', signal: abort.signal }).catch(() => {});
    const circuit = await unanswered;
    abort.abort();
    circuit.finish();
    await waitUntil('the probe to end', () => circuit.status === 'CLOSED');
    expect(first.log.lines).toContainEqual(expect.stringContaining(`probe of circuit ${circuit.id} has passed`));
    await first.close();
    const ours = stored();
    const built = { circ_successes: ours.circ_attempts, successful_circuits_closed: ours.circ_attempts };
    expect(ours).toEqual({ use_attempts: 2, use_successes: 2, circ_attempts: ours.circ_attempts, ...built });

    const state = readFileSync(join(folder, 'state'), 'utf8');
    writeFileSync(join(folder, 'state'), state.replace('pb_use_attempts=2.', 'pb_use_attempts=10.'));
    const finding = (counts) =>
      new RegExp(`to carry more streams on its circuits than usual.* Use counts are ${counts}\\.`);
    const torrc = [`DataDirectory ${folder}`, ...lines.slice(1)];
    const heir = await world.network.launchClient('biasHeir', { ...tor, isObserved: false, torrc });
    await heir.daemon.waitForLog(/Starting with guard context/);
    await download(await heir.dial(world.server), 1000);
    await heir.daemon.waitForLog(finding('2/10'));
    await heir.daemon.stop();
    expect(stored()).toMatchObject({ use_attempts: 11, use_successes: 3 });
    expect(stored().circ_attempts).toBeGreaterThan(ours.circ_attempts);

    const again = await startClient('bias', ...lines);
    await download((await again.connect(world.server)).stream, 1000);
    await again.close();
    expect(again.log.lines).toContainEqual(expect.stringMatching(finding('3/11')));
    expect(stored()).toMatchObject({ use_attempts: 12, use_successes: 4 });
  });

  test('nobody has complained so far', () => {
    world.expectNoWarnings(/Invalid hostname short/);
    expect(main.log.lines.filter((line) => /^\[(warn|err)\]/.test(line))).toEqual([
      expect.stringMatching(/not a v3 onion address/),
    ]);
  });

  test('a relay killed during a build is routed around', async () => {
    await main.close();
    const client = await startClient('survivor', 'SocksPort 0', ON_DEMAND, 'EntryNodes a', 'MiddleNodes b,c');
    let doomed = null;
    client.builder.changed.on((circuit) => {
      if (doomed || circuit.status !== 'EXTENDED' || circuit.path.length !== 2) return;
      doomed = circuit;
      world.node(circuit.lastHop.nickname).daemon.signal('SIGKILL');
    });
    const { stream, path } = await client.connect(world.server);
    await download(stream, MIB);
    expect(doomed.status).toBe('FAILED');
    expect(path[1].nickname).not.toBe(doomed.path[1].nickname);
    expect(client.log.bugCount).toBe(0);
  });
});
