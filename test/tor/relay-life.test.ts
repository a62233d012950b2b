import { once } from 'node:events';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { dirRequest } from '../../src/main/directory/http/client.ts';
import { findProgram } from '../../src/main/lab/programs.ts';
import { connectLocally } from '../../src/main/lab/sockets.ts';
import { TrafficServer } from '../../src/main/lab/traffic.ts';
import { startNode } from '../../src/main/node/node.ts';
import { createFamilyKey } from '../../src/main/relay/keys/family-keys.ts';
import { OnionStats } from '../../src/main/relay/stats/onion-stats.ts';
import { SystemClock } from '../../src/main/runtime/clock.ts';
import { parseOptions } from '../../src/shared/options/parse.ts';
import { Variable } from '../../src/shared/util/signal.ts';
import { DAY_MS, formatTime } from '../../src/shared/util/time.ts';
import { startDnsServer } from '../support/dns-server.ts';
import { recordingLog } from '../support/recording-log.ts';
import { describeWithTools } from '../support/tools.ts';
import { describeWithTor, download, MIB, useNetwork, waitUntil } from '../support/tor.ts';

const ZONE = {
  'four.test': { A: '127.0.0.1' },
  'six.test': { AAAA: '::1' },
  'far.test': { A: '192.0.2.7' },
  '7.2.0.192.in-addr.arpa': { PTR: 'far.test' },
};

// Without their noise, the onion-service figures can be told from zero.
vi.mock('../../src/main/relay/stats/tally.ts', async (importOriginal) => {
  const tally = await importOriginal();
  return { ...tally, obfuscate: (_random, ...rest) => tally.obfuscate(() => 0, ...rest) };
});

/** Real time, except that daily work is done when the test says so. */
class DailyClock extends SystemClock {
  #daily = [];

  constructor() {
    super((error) => {
      throw error;
    });
  }

  every(periodMs, action) {
    if (periodMs === DAY_MS) this.#daily.push(action);
    return super.every(periodMs, action);
  }

  endDay() {
    for (const action of this.#daily) action();
  }
}

describeWithTor("a relay's life among C tor relays", () => {
  const dualStack = async (lab) => ['+Address [::1]', `+ORPort [::1]:${await lab.freePort()}`];
  const w = useNetwork(async (lab) => {
    w.dns = lab.own(await startDnsServer(ZONE));
    w.bridgeDirPort = await lab.freePort();
    const asBridgeAuthority = [
      'AuthoritativeDirectory 1',
      'BridgeAuthoritativeDir 1',
      `DirPort 127.0.0.1:${w.bridgeDirPort}`,
    ];
    const asExit = ['IPv6Exit 1', 'OutboundBindAddressExit 127.0.0.1', '+OutboundBindAddressExit [::1]'];
    return {
      relays: {
        a: { program: 'tor', torrc: await dualStack(lab) },
        b: { program: 'tor', torrc: await dualStack(lab) },
        c: { program: 'tor', torrc: await dualStack(lab) },
        bridgeauth: { program: 'tor', torrc: asBridgeAuthority },
        exit: { program: 'ramson', isExit: true, torrc: [...asExit, `ServerDNSResolvConfFile ${w.dns.resolvConf}`] },
      },
      clients: { client: { program: 'tor', torrc: ['ClientDNSRejectInternalAddresses 0'] } },
      authorityTorrc: ['AuthDirHasIPv6Connectivity 1', 'DownloadExtraInfo 1', ...(await dualStack(lab))],
    };
  });

  const ask = async (name, key) => (await w.node(name).controller()).getInfo(key).catch(() => undefined);
  const descriptorAt = (name, relay) => ask(name, `desc/id/${relay.fingerprint}`);
  const extraInfoAt = (name, descriptor) =>
    ask(name, `extra-info/digest/${/extra-info-digest (\w+)/.exec(descriptor)[1]}`);

  // A tor relay that has just failed to reach the exit will not try again for a minute, so ask them all.
  const via = (middle) => w.node('client').buildCircuit(['a', middle, 'exit'].map(w.node));
  const anyCircuit = () => Promise.any(['b', 'c', 'bridgeauth', 'authority'].map(via)).catch(() => undefined);
  const circuitToExit = () => waitUntil('a circuit to the exit', anyCircuit);

  test("it finds itself reachable over IPv4 and IPv6, and tor's authority takes its documents", async () => {
    const familyKeys = join(w.lab.folder, 'family');
    mkdirSync(familyKeys, { mode: 0o700 });
    const { familyId } = await createFamilyKey(join(familyKeys, 'ours'));
    const family = [`FamilyKeyDirectory ${familyKeys}`, `FamilyId ${familyId}`, `MyFamily ${'A'.repeat(40)}`];
    const torrc = ['AssumeReachable 0', 'MaxAdvertisedBandwidth 1 MB', ...family, ...(await dualStack(w.lab))];
    const relay = await w.network.launchRelay('newcomer', { program: 'ramson', torrc });
    await relay.daemon.waitForLog(/your ORPort 127\.0\.0\.1:\d+ is reachable from the outside/);
    await relay.daemon.waitForLog(/your ORPort \[::1\]:\d+ is reachable from the outside/);
    await relay.daemon.waitForLog(/Performing bandwidth self-test/);

    const descriptor = await waitUntil('the descriptor', () => descriptorAt('authority', relay));
    for (const line of [/^or-address \[::1\]:/m, /^bandwidth 1048576 /m, /^family \$\w+ \$\w+/m, /^family-cert/m]) {
      expect(descriptor).toMatch(line);
    }
    expect(await extraInfoAt('authority', descriptor)).toContain(`extra-info newcomer ${relay.fingerprint}`);
    const microdescriptors = () => w.node('authority').readFile('cached-microdescs.new');
    await waitUntil('the family in a microdescriptor', () => microdescriptors().includes(`ed25519:${familyId}`));

    relay.daemon.configure(['ContactInfo changed@lab.invalid']);
    relay.daemon.signal('SIGHUP');
    await waitUntil('a new descriptor', async () => (await descriptorAt('authority', relay)).includes('changed@'));
    relay.daemon.signal('SIGUSR1');
    await relay.daemon.waitForLog(/Heartbeat: Tor's uptime is 0:0\d hours, with \d+ circuits open/);
    await relay.daemon.waitForLog(/Circuit handshake stats since last time: 0\/0 TAP, /);
  });

  test('a tor client resolves names and addresses through our exit', async () => {
    const controller = await w.node('client').controller();
    await controller.subscribe('ADDRMAP');
    const resolve = async (request, name) => {
      await controller.command(`RESOLVE ${request}`);
      return (await controller.waitForEvent(new RegExp(`^ADDRMAP \\S*${name}`))).split(' ')[2];
    };
    expect(await resolve('far.test', 'far.test')).toBe('192.0.2.7');
    expect(await resolve('mode=reverse 192.0.2.7', '(192.0.2.7|in-addr)')).toBe('far.test');
    // On a loaded host a query may be sent twice.
    expect(new Set(w.dns.queries)).toEqual(new Set(['A far.test', 'AAAA far.test', 'PTR 7.2.0.192.in-addr.arpa']));
  });

  test('a tor client reaches IPv4 and IPv6 hosts by name through our exit', async () => {
    const overIpv6 = w.lab.own(await TrafficServer.start('::1'));
    await download(await w.node('client').dial({ host: 'four.test', port: w.server.port }), MIB);
    await download(await w.node('client').dial({ host: 'six.test', port: overIpv6.port }), MIB);
    expect(w.dns.queries).toEqual(expect.arrayContaining(['A four.test', 'AAAA six.test']));
  });

  describeWithTools(['obfs4proxy'], 'as a bridge', () => {
    test('it publishes to the bridge authority alone, and a tor client connects through obfs4', async () => {
      const obfs4 = `obfs4 exec ${findProgram('obfs4proxy')}`;
      const { ports, fingerprint } = w.node('bridgeauth');
      const torrc = [
        'BridgeRelay 1',
        'ExtORPort auto',
        `ServerTransportPlugin ${obfs4}`,
        `ServerTransportListenAddr obfs4 127.0.0.1:${await w.lab.freePort()}`,
        `+DirAuthority bridgeauth orport=${ports.or} bridge 127.0.0.1:${w.bridgeDirPort} ${fingerprint}`,
      ];
      const bridge = await w.network.launchRelay('bridge', { program: 'ramson', torrc });
      const line = await waitUntil('its line', () => /^Bridge obfs4 .*/m.exec(bridge.readFile('bridgelines'))?.[0]);
      await waitUntil('its transport at the bridge authority', async () => {
        const descriptor = await descriptorAt('bridgeauth', bridge);
        return descriptor && /^transport obfs4 127.*cert=/m.test(await extraInfoAt('bridgeauth', descriptor));
      });

      const through = ['UseBridges 1', `ClientTransportPlugin ${obfs4}`, line];
      const client = await w.network.addClient('censored', { program: 'tor', torrc: through });
      await download(await client.dial(w.server), MIB);
      expect(client.daemon.log.join('\n')).toMatch(/Connected to pluggable transport/);
      bridge.daemon.signal('SIGUSR1');
      await bridge.daemon.waitForLog(/I have seen 1 unique clients/);
      expect(await descriptorAt('authority', bridge)).toBeUndefined();
    });
  });

  test('nobody has complained', () => {
    w.expectNoWarnings(/Only one bridge/);
  });

  test('a spent quota ends service, under C tor and after a restart too, until it is raised', async () => {
    const { daemon, ports } = w.node('exit');
    const reload = (line) => {
      daemon.configure([line]);
      daemon.signal('SIGHUP');
    };
    const stream = await w.node('client').dial(w.server);
    reload('AccountingMax 2 MB');
    await daemon.waitForLog(/Configured hibernation/);
    await expect(download(stream, 1024 * MIB)).rejects.toThrow();
    await daemon.waitForLog(/Going dormant/);
    await daemon.stop();

    const beforeTor = daemon.log.length;
    daemon.start('tor');
    await daemon.waitForLog(/Going dormant. Blowing away/, { from: beforeTor });
    await daemon.stop();

    const from = daemon.log.length;
    daemon.start('ramson');
    await daemon.waitForLog(/Going dormant/, { from });
    await once((await connectLocally(ports.or)).resume(), 'close');
    reload('AccountingMax 100 GB');
    await daemon.waitForLog(/Hibernation period ended/, { from });
    await download(await (await circuitToExit()).dial(w.server), MIB);
  });

  test("a day's traffic reaches the statistics, and tor's authority takes the extra-info that reports them", async () => {
    const exit = w.node('exit');
    const { daemon, ports } = exit;
    await daemon.stop();
    daemon.configure(['/AccountingMax', 'ExitPortStatistics 1', 'EntryStatistics 1', `DirPort 127.0.0.1:${ports.dir}`]);
    vi.spyOn(OnionStats.prototype, 'firstDayStartsMs').mockImplementation((nowMs) => nowMs);
    const yesterday = formatTime(Date.now() - 1000);
    const state = exit.readFile('state').replace(/^(BWHistory\w+Ends) .*/gm, `$1 ${yesterday}`);
    writeFileSync(join(daemon.dataDirectory, 'state'), state);
    const clock = new DailyClock();
    const log = recordingLog(clock);
    const options = new Variable(parseOptions(readFileSync(daemon.torrcPath, 'utf8')));
    const node = w.lab.own(await startNode(options, { clock, log, publicNetwork: false }));
    const { life, onionRoles, statistics } = node.relay;

    const consensus = { path: '/tor/status-vote/current/consensus' };
    expect((await dirRequest(await connectLocally(ports.dir), consensus, clock)).status).toBe(200);
    const stream = await (await circuitToExit()).dial(w.server);
    const streamEnded = new Promise((resolve) => node.relay.exitStreamEnded.on(resolve));
    await download(stream, MIB);
    stream.destroy();
    await streamEnded;
    const stored = new Promise((resolve) => onionRoles.descriptorStored.on(resolve));
    const host = await w.network.addClient('host', { program: 'tor' });
    await (await host.controller()).command(`ADD_ONION NEW:BEST Port=80,${w.server.port}`);
    await stored;
    statistics.overload.noteGeneral();
    statistics.overload.noteRateLimit('write');
    statistics.overload.noteDescriptorsExhausted();

    clock.endDay();
    options.set({ ...options.current, ContactInfo: 'veteran@lab.invalid' });
    const descriptor = await waitUntil('its descriptor', async () => {
      const text = await descriptorAt('authority', exit);
      return text?.includes('veteran@') && text;
    });
    expect(descriptor).toMatch(/^overload-general 1 \S+ \d\d:00:00$/m);
    const extraInfo = await waitUntil('its extra-info', () => extraInfoAt('authority', descriptor));
    expect(extraInfo.trim()).toBe(life.descriptor.current.extraInfo.trim());
    for (const line of [
      /^write-history \S+ \S+ \(86400 s\) [1-9]\d+$/m,
      /^dirreq-v3-reqs \?\?=[1-9]/m,
      /^dirreq-v3-direct-dl complete=4,timeout=0/m,
      new RegExp(`^exit-kibibytes-read ${w.server.port}=102[45],other=0$`, 'm'),
      /^hidserv-dir-v3-onions-seen 8 delta_f=8 /m,
      /^entry-stats-end /m,
      /^overload-ratelimits 1 .* 0 1$/m,
      /^overload-fd-exhausted 1 /m,
    ]) {
      expect(extraInfo).toMatch(line);
    }
    expect(log.bugCount).toBe(0);
  });
});
