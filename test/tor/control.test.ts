import { execFile, spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { hashPassword } from '../../src/main/operator/torrc/hashed-password.ts';
import { toBase32 } from '../../src/shared/bytes/encoding.ts';
import { x25519KeyPair } from '../../src/shared/crypto/x25519.ts';
import { startDnsServer } from '../support/dns-server.ts';
import { describeUnlessMissing, describeWithTools } from '../support/tools.ts';
import { describeWithTor, download, MIB, useNetwork, waitUntil } from '../support/tor.ts';
import { testDocuments } from './control-documents.ts';
import { testTrafficEvents } from './control-traffic.ts';
import { startNyx } from './nyx.ts';

const PYTHON = '/usr/bin/python3';
const PASSWORD = 'open sesame';
const here = (path) => fileURLToPath(new URL(path, import.meta.url));
const lacksStem = spawnSync(PYTHON, ['-c', 'import stem']).status !== 0;

async function stem(scenario, args) {
  const run = promisify(execFile)(PYTHON, [here('stem-scenarios.py'), scenario, JSON.stringify(args)], {
    timeout: 150_000,
  });
  return JSON.parse((await run).stdout);
}

describeWithTor('the control port and the MetricsPort, beside those of tor', () => {
  const socketOf = (lab, name) => join(lab.folder, `${name}.socket`);
  const world = useNetwork(async (lab) => {
    const dns = lab.own(await startDnsServer({ 'site.example': { A: '192.0.2.7' } }));
    const relay = (name, program) => ({
      program,
      isExit: true,
      isObserved: true,
      torrc: [
        `ControlSocket ${socketOf(lab, name)}`,
        `HashedControlPassword ${hashPassword(Buffer.from(PASSWORD))}`,
        `ServerDNSResolvConfFile ${dns.resolvConf}`,
        'ExitPolicy reject *:25,accept *:*',
        'AccountingMax 900 GB',
        'BandwidthRate 100 MB',
        'BandwidthBurst 200 MB',
        'DisableDebuggerAttachment 0',
      ],
    });
    // nyx looks a relay up in the consensus only if its address is not ours.
    const third = { program: 'tor', torrc: ['Address 127.0.0.2', `ORPort 127.0.0.2:${await lab.freePort()}`] };
    return {
      relays: { ours: relay('ours', 'ramson'), theirs: relay('theirs', 'tor'), third },
      clients: { ourclient: { program: 'ramson', isObserved: true }, theirclient: { program: 'tor' } },
      votingIntervalSeconds: 300,
    };
  });
  const { node } = world;
  const onBoth = (names, action) => Promise.all(names.map((name) => action(node(name), name)));
  const RELAYS = ['ours', 'theirs'];
  const CLIENTS = ['ourclient', 'theirclient'];
  const pathTo = (exit) => ['third', 'authority', exit].map(node);

  test('our client builds a pinned path, and both programs count the same traffic at their exits', async () => {
    await onBoth(RELAYS, async (exit, name) => {
      const controller = await node('ourclient').controller();
      const circuit = await node('ourclient').buildCircuit(pathTo(name));
      const before = await exit.metrics();
      const stream = await circuit.dial(world.server);
      await download(stream, 4 * MIB);
      stream.destroy();
      const status = await controller.getInfo('circuit-status');
      expect(status).toMatch(
        new RegExp(`^${circuit.id} BUILT \\S+~third,\\S+~authority,\\S+~${name} .*PURPOSE=CONTROLLER`, 'm'),
      );
      const after = await exit.metrics();
      const rise = (...metric) => after.sum(...metric) - before.sum(...metric);
      expect(rise('tor_relay_streams_total', { type: 'BEGIN' })).toBe(1);
      expect(rise('tor_relay_connections_total', { type: 'Exit', state: 'created' })).toBe(1);
      expect(rise('tor_relay_traffic_bytes', { direction: 'written' }) / (4 * MIB)).toBeCloseTo(1.1, 0);
      expect(after.sum('tor_relay_flag', { type: 'Exit' })).toBe(1);
    });
    const metrics = await node('ours').metrics();
    expect(metrics.sum('ramson_flag', { flag: 'Valid' })).toBe(1);
    expect(metrics.sum('ramson_hops_total')).toBeGreaterThan(0);
    expect(metrics.sum('ramson_consensus_expiry_timestamp_seconds')).toBeGreaterThan(Date.now() / 1000);
    const controller = await node('ourclient').controller();
    await controller.command('SETEVENTS');
    await controller.command('RESETCONF __LeaveStreamsUnattached');
  });

  test("every metric of tor's has the same name, type and labels", async () => {
    const [ours, theirs] = await onBoth(RELAYS, async (relay) => {
      const lines = (await relay.metrics()).text.split('\n').filter((line) => /^(# TYPE )?tor_/.test(line));
      return lines.map((line) => (line.startsWith('#') ? line : line.replace(/ \S+$/, '')));
    });
    // Nobody connects to a listener, so tor's samples of that are always zero.
    const isMeaningless = (line) => /listener",direction="received"/.test(line);
    expect(ours.sort()).toEqual(theirs.filter((line) => !isMeaningless(line)).sort());
  });

  test('the same commands get answers of the same shape', async () => {
    const keys =
      `accounting/bytes accounting/bytes-left accounting/enabled accounting/hibernating accounting/interval-end
      accounting/interval-start accounting/interval-wake address address/v4 address/v6 address-mappings/all
      config-can-saveconf consensus/valid-after consensus/fresh-until consensus/valid-until current-time/local
      current-time/utc dormant exit-policy/default exit-policy/full exit-policy/ipv4 exit-policy/ipv6 features/names
      exit-policy/reject-private/default
      fingerprint limits/max-mem-in-queues md/download-enabled desc/download-enabled md/name/third md/name/nobody
      desc/name/nobody ns/name/third ns/name/nobody ns/id/${node('third').fingerprint} ns/id/nonsense ns/all
      net/listeners/or net/listeners/dir net/listeners/control net/listeners/metrics net/listeners/nonsense
      network-liveness onions/current onions/detached process/descriptor-limit process/pid process/uid process/user
      stats/ntor/requested stats/tap/assigned status/bootstrap-phase status/enough-dir-info status/circuit-established
      status/reachability-succeeded status/good-server-descriptor stream-status traffic/read traffic/written uptime
      hs/client/desc/id/nonsense nonsense`.split(/\s+/);
    const commands = `GETCONF BandwidthRate bandwidthburst RelayBandwidthRate MaxAdvertisedBandwidth BridgeRelay DirPort
      GETCONF UseMicrodescriptors HiddenServiceOptions Log ExitPolicy PidFile __OwningControllerProcess ORPort
      GETCONF Nonsense
      GETCONF
      SETCONF Nonsense=1
      SETCONF BandwidthRate=much
      SETCONF Nickname="not a nickname"
      SETCONF DataDirectory=${join(world.lab.folder, 'elsewhere')}
      SETEVENTS NONSENSE
      SIGNAL NONSENSE
      SIGNAL CLEARDNSCACHE
      SIGNAL
      USEFEATURE VERBOSE_NAMES
      USEFEATURE NONSENSE
      EXTENDCIRCUIT 0 nobody
      EXTENDCIRCUIT 0 third purpose=nonsense
      EXTENDCIRCUIT 99999 third
      SETCIRCUITPURPOSE 99999 purpose=general
      CLOSECIRCUIT 99999
      CLOSESTREAM 99999 1
      ATTACHSTREAM 99999 0
      REDIRECTSTREAM 99999 site.example
      MAPADDRESS
      MAPADDRESS a!b=c!d
      ADD_ONION NEW:BEST
      ADD_ONION NEW:RSA1024 Port=80
      ADD_ONION NEW:BEST Port=0
      ADD_ONION NEW:BEST Port=80 Flags=Nonsense
      ADD_ONION NEW:BEST Port=80 Flags=V3Auth
      ADD_ONION NEW:BEST Port=80 Flags=NonAnonymous
      ADD_ONION ED25519-V3:AAAA Port=80
      DEL_ONION nonsense
      HSFETCH nonsense
      ONION_CLIENT_AUTH_REMOVE nonsense
      ONION_CLIENT_AUTH_VIEW
      DROPOWNERSHIP
      NONSENSE`.split(/\n\s+/);
    const [ours, theirs] = await onBoth(RELAYS, async (relay, name) => {
      const controller = await relay.controller();
      const shapeOf = (lines) =>
        lines
          .join('\n')
          .replace(/^(r \S+ \S+) \S+| Unmeasured=1/gm, '$1')
          .replaceAll(`${name}.socket`, 'socket')
          .replace(/[0-9A-F]{40}/g, 'ID')
          .replace(/\d+/g, 'N');
      const statusOf = ({ message }) => /: (\d{3}) /.exec(message)[1];
      const shapes = {};
      for (const line of [...keys.map((key) => `GETINFO ${key}`), ...commands]) {
        shapes[line] = await controller.command(line).then(shapeOf, statusOf);
      }
      return shapes;
    });
    expect(ours).toEqual(theirs);
  });

  test('ramson status finds the port of either program, and reads the same things from both', async () => {
    await onBoth([...RELAYS, 'ourclient'], async ({ daemon }, name) => {
      const command = [here('../../bin/ramson.js'), 'status', '--json', '-f', daemon.torrcPath];
      const status = await waitUntil(`${name} to be well`, () =>
        promisify(execFile)(process.execPath, command).then(
          ({ stdout }) => JSON.parse(stdout),
          () => undefined,
        ),
      );
      expect(status).toMatchObject({ isWell: true, pid: daemon.pid, bootstrap: { percent: 100 } });
      expect(status.traffic.read.totalBytes).toBeGreaterThan(MIB);
      expect(status.traffic.read.history.some((bytes) => bytes > 0)).toBe(name !== 'theirs');
      if (name === 'ourclient') return expect(status.relay).toBeNull();
      const flags = expect.arrayContaining(['Running', 'Valid']);
      const { fingerprint } = node(name);
      expect(status.relay).toMatchObject({
        nickname: name,
        fingerprint,
        isReachable: true,
        flags,
        weight: expect.any(Number),
      });
      if (name === 'theirs') return expect(status).toMatchObject({ links: null, threads: [], overload: null });
      expect(status.links.used).toBeGreaterThan(0);
      expect(status.circuits.limit).toBeGreaterThan(status.circuits.used);
      expect(status.threads[0]).toMatchObject({ name: 'main', load: expect.any(Number) });
      expect(status.relay.signingKey.renewsItself).toBe(true);
    });
  });

  test('a relay reports its new descriptor, and that the authority took it', async () => {
    const controller = await node('ours').controller();
    await controller.subscribe('DESCCHANGED', 'STATUS_SERVER');
    await controller.command('SETCONF ContactInfo=new@lab.invalid');
    await controller.waitForEvent(/^DESCCHANGED$/);
    expect(await controller.getInfo('desc/name/ours')).toContain('contact new@lab.invalid');
    await controller.waitForEvent(/^STATUS_SERVER NOTICE ACCEPTED_SERVER_DESCRIPTOR DIRAUTH=127.0.0.1:\d+$/);
  });

  describeUnlessMissing(lacksStem && 'python3-stem', 'stem', () => {
    test('attaches in each way, on TCP and on a Unix socket, and is told why when it may not', async () => {
      const [ours, theirs] = await onBoth(RELAYS, ({ ports, daemon }, name) => {
        const cookie = join(daemon.dataDirectory, 'control_auth_cookie');
        return stem('authentication', {
          port: ports.control,
          path: socketOf(world.lab, name),
          cookie,
          password: PASSWORD,
        });
      });
      expect(ours).toEqual(theirs);
      for (const outcomes of [ours.tcp, ours.unix]) {
        expect(Object.keys(outcomes).filter((way) => outcomes[way] === 'ok')).toEqual([
          'password',
          'cookie',
          'safecookie',
        ]);
      }
    });

    test('reads and configures a relay', async () => {
      const [ours, theirs] = await onBoth(RELAYS, ({ ports }) => stem('relay', { port: ports.control }));
      const { fingerprint, daemon, ports } = node('ours');
      const own = {
        fingerprint,
        'described as': fingerprint,
        'listed as': 'ours',
        pid: daemon.pid,
        'or ports': [ports.or],
      };
      expect(ours).toEqual({ ...theirs, ...own });
      expect(ours).toMatchObject({
        rate: 5 * MIB,
        'rate after reload': 100 * MIB,
        'exits to': [80],
        accounting: ['awake', 900],
      });
    });

    test("steers a client's circuits, streams and addresses", async () => {
      const path = pathTo('ours').map(({ fingerprint }) => fingerprint);
      const [ours, theirs] = await onBoth(CLIENTS, ({ ports }) =>
        stem('client', { port: ports.control, socks: ports.socks, path, target: world.server.port }),
      );
      expect(ours).toEqual(theirs);
      expect(ours).toMatchObject({ path, granted: true, resolved: '192.0.2.7', 'closed because': 'REQUESTED' });
    });

    test('adds an onion service with an authorised client to each program, and visits it with the other', async () => {
      const { publicKey, secret } = x25519KeyPair();
      const keys = { public_key: toBase32(publicKey).toUpperCase(), secret_key: secret.toString('base64') };
      const [ours, theirs] = await onBoth(CLIENTS, ({ ports }, name) => {
        const { control, socks } = node(CLIENTS.find((other) => other !== name)).ports;
        return stem('onion', {
          service_port: ports.control,
          client_port: control,
          socks,
          target: world.server.port,
          ...keys,
        });
      });
      expect(ours).toEqual(theirs);
      expect(ours).toMatchObject({ granted: true, cached: true, 'moved over': true, collision: '550' });
    });

    testTrafficEvents(world, stem);

    test('launches Ramson as its tor, parses its events, and ends it by leaving', async () => {
      const config = {
        ...Object.fromEntries(world.network.torrc.map((line) => line.split(/ (.*)/, 2))),
        DataDirectory: join(world.lab.folder, 'launched'),
        ControlPort: String(await world.lab.freePort()),
        CookieAuthentication: '1',
        SocksPort: 'auto',
        DisableNetwork: '1',
      };
      const { events, ...seen } = await stem('launch', {
        command: here('../../bin/ramson.js'),
        config,
        target: world.server.port,
      });
      const expected =
        `BUILDTIMEOUT_SET RESET,CIRC BUILT,CIRC_MINOR PURPOSE_CHANGED,GUARD NEW,GUARD DROPPED,NETWORK_LIVENESS UP,
        NETWORK_LIVENESS DOWN,NEWCONSENSUS,NS,ORCONN LAUNCHED,ORCONN CONNECTED,ORCONN CLOSED,STATUS_CLIENT BOOTSTRAP,
        STATUS_CLIENT CIRCUIT_ESTABLISHED,STATUS_CLIENT ENOUGH_DIR_INFO,STREAM SUCCEEDED,STREAM_BW`.split(/,\s*/);
      expect(events).toEqual(expect.arrayContaining(expected));
      expect(seen).toEqual({
        malformed: [],
        'bytes sent': 1,
        'has guards': true,
        'is ours': true,
        phase: 'NOTICE BOOTSTRAP PROGRESS=100 TAG=done SUMMARY="Done"',
        owner: null,
        'exit status': 0,
        'files left': [],
      });
    });
  });

  describeWithTools(['nyx', 'tmux'], 'nyx', () => {
    test('shows true values in every panel of a relay that carries traffic', async () => {
      const { fingerprint, ports, daemon } = node('ours');
      const nyx = await startNyx(world.lab, ports.control);
      await nyx.shows(fingerprint, `ours - 127.0.0.1:${ports.or}`, `pid: ${daemon.pid}`, /flags: .*Exit/);
      const circuit = await node('theirclient').buildCircuit(pathTo('ours'));
      const stream = await circuit.dial(world.server);
      await download(stream, 16 * MIB);
      await nyx.shows(/Upload \([\d.]+ MB\/sec/, /Accounting \(awake\)/);
      await nyx.press('x', 'x');
      await nyx.shows('[NOTICE] Received reload signal');
      await nyx.press('Right');
      await nyx.shows('Connections (', node('third').fingerprint, /inbound/, /control\)/);
      await nyx.press('Right');
      await nyx.shows('Tor Configuration', /BandwidthRate +100 MB/);
      await nyx.press('Right');
      await nyx.shows(daemon.torrcPath, 'Nickname ours');
      await nyx.press('Right', 'Enter');
      await nyx.press('GETINFO fingerprint', 'Enter');
      await nyx.shows(`250-fingerprint=${fingerprint}`);
    });
  });

  testDocuments(world);

  test('Ramson has caught no bug, and holds nothing for controllers', async () => {
    await onBoth(['ours', 'ourclient'], async (one) => {
      expect(one.daemon.log.filter((line) => line.includes('Bug:'))).toEqual([]);
      await waitUntil(
        'the account to empty',
        async () => (await one.metrics()).sum('ramson_memory_bytes', { account: 'control' }) === 0,
      );
    });
  });
});
