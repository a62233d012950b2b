import { describe, expect, test } from 'vitest';
import { BandwidthTest } from '../../src/main/relay/life/bandwidth-test.ts';
import { advertisedRates, configuredFields } from '../../src/main/relay/life/claims.ts';
import { ClockWatch } from '../../src/main/relay/life/clock-watch.ts';
import { OwnAddress } from '../../src/main/relay/life/own-address.ts';
import { OwnExitPolicy } from '../../src/main/relay/life/own-exit-policy.ts';
import { Publisher } from '../../src/main/relay/life/publisher.ts';
import { Reachability } from '../../src/main/relay/life/reachability.ts';
import { parseOptions } from '../../src/shared/options/parse.ts';
import { formatEndpoint } from '../../src/shared/policy/address.ts';
import { Signal, Variable } from '../../src/shared/util/signal.ts';
import { HOUR_MS, MINUTE_MS } from '../../src/shared/util/time.ts';
import { relayWorld } from './relay-world.ts';

function located(torrc, { interfaces = [], names = {}, allowsPrivate = false } = {}) {
  const world = relayWorld(torrc);
  const interfaceAddresses = () => interfaces;
  const address = new OwnAddress({
    ...world,
    interfaceAddresses,
    boundPort: () => 4444,
    allowsPrivate: () => allowsPrivate,
    lookUp: async (name, family) => names[`${name}/${family}`] ?? Promise.reject(new Error('no such name')),
  });
  const found = () => [4, 6].flatMap((family) => address.orPort(family) ?? []).map(formatEndpoint);
  return { ...world, address, found, interfaceAddresses };
}

describe('finding our address', () => {
  const interfaces = ['127.0.0.1', '10.0.0.2', '198.51.100.9', 'fe80::1', '2001:db8::9'];

  test.each([
    ['ORPort 9001', ['198.51.100.9:9001', '[2001:db8::9]:9001']],
    ['ORPort auto IPv4Only', ['198.51.100.9:4444']],
    ['ORPort 9001\nAddressDisableIPv6 1\nAddress 192.0.2.1', ['192.0.2.1:9001']],
    ['ORPort 192.0.2.2:443\nORPort [2001:db8::2]:444', ['192.0.2.2:443', '[2001:db8::2]:444']],
    ['ORPort 10.0.0.2:9001 NoAdvertise\nORPort 192.0.2.3:443 NoListen', ['192.0.2.3:443']],
    ['ORPort 10.0.0.2:9001\nAddress 10.0.0.2', ['198.51.100.9:9001']],
  ])('%j', (torrc, expected) => {
    expect(located(torrc, { interfaces }).found()).toEqual(expected);
  });

  test('uses a private address only where it was written down, on a private network', () => {
    expect(located('ORPort 9001\nAddress 127.0.0.1', { allowsPrivate: true }).found()).toEqual(['127.0.0.1:9001']);
    expect(located('ORPort 9001', { interfaces: ['10.0.0.2'], allowsPrivate: true }).found()).toEqual([]);
  });

  test("takes an authority's word last", () => {
    const { address, found, reload } = located('ORPort 9001');
    address.suggest('10.0.0.1');
    expect(found()).toEqual([]);
    address.suggest('192.0.2.5');
    expect(found()).toEqual(['192.0.2.5:9001']);
    reload({ Address: ['192.0.2.6'] });
    expect(found()).toEqual(['192.0.2.6:9001']);
  });

  test('follows a host name, and keeps the last answer while it fails', async () => {
    const names = { 'home.test/4': '192.0.2.1' };
    const { clock, found, logged } = located('ORPort 9001\nAddress home.test', { names });
    await clock.advanceAsync(0);
    expect(found()).toEqual(['192.0.2.1:9001']);
    for (const answer of ['192.0.2.2', undefined]) {
      names['home.test/4'] = answer;
      await clock.advanceAsync(5 * MINUTE_MS);
      expect(found()).toEqual(['192.0.2.2:9001']);
    }
    expect(logged(/changed from 192.0.2.1 to 192.0.2.2|Could not resolve/)).toHaveLength(2);
  });

  test('the exit policy refuses that address, and everything while DNS is useless', () => {
    const world = located('ORPort 9001\nExitRelay 1');
    const hijacking = new Variable({ useless: false });
    const policy = new OwnExitPolicy({ ...world, hijacking });
    const allowed = () => ['192.0.2.5', '192.0.2.6'].filter((ip) => policy.current.allows(ip, 80));
    world.address.suggest('192.0.2.5');
    expect(allowed()).toEqual(['192.0.2.6']);
    hijacking.set({ useless: true });
    expect(allowed()).toEqual([]);
  });

  test.each([
    ['192.0.2.5', '192.0.2.6'],
    ['2001:db8::5', '2001:db8::6'],
  ])('ExitPolicyRejectLocalInterfaces follows a second address from %s to %s within a minute', (before, after) => {
    const interfaces = ['192.0.2.1', '2001:db8::1', before];
    const world = located('ORPort 9001\nExitRelay 1\nIPv6Exit 1\nExitPolicyRejectLocalInterfaces 1', { interfaces });
    const policy = new OwnExitPolicy({ ...world, hijacking: new Variable({ useless: false }) });
    const allowed = () => [before, after].filter((ip) => policy.current.allows(ip, 80));
    let changes = 0;
    policy.changed.on(() => changes++);
    expect(allowed()).toEqual([after]);
    interfaces[2] = after;
    world.clock.advance(MINUTE_MS);
    expect(allowed()).toEqual([before]);
    world.clock.advance(10 * MINUTE_MS);
    expect(changes).toBe(1);
    // A look that fails must not open the host to the exit's users.
    interfaces.length = 0;
    world.clock.advance(MINUTE_MS);
    expect(allowed()).toEqual([before]);
  });
});

describe('reachability', () => {
  function tested(torrc) {
    const world = located(torrc, { interfaces: ['192.0.2.1', '2001:db8::1'] });
    const probes = [];
    const probe = async ({ host }) => void probes.push(host);
    return { ...world, probes, reachability: new Reachability({ ...world, canTest: () => true, probe }) };
  }

  test('needs a circuit in on each address, and starts again when the address changes', async () => {
    const { reachability, clock, probes, reload } = tested('ORPort 9001');
    await clock.advanceAsync(0);
    expect(probes).toEqual(['192.0.2.1', '2001:db8::1']);
    for (const ip of ['192.0.2.1', '2001:db8::2']) reachability.noteInboundCircuit(ip);
    expect(reachability.isConfirmed).toBe(false);
    reachability.noteInboundCircuit('2001:db8::1');
    expect(reachability.isConfirmed).toBe(true);
    reload({ Address: ['192.0.2.7'] });
    await clock.advanceAsync(0);
    expect([reachability.isConfirmed, probes.slice(2)]).toEqual([false, ['192.0.2.7']]);
  });

  test.each([
    ['a guessed IPv6 address is dropped', '', true, 1],
    ['a configured one holds the relay back', 'Address [2001:db8::1]', false, 2],
  ])('after 20 minutes, %s', async (_, line, isConfirmed, ports) => {
    const { reachability, clock, logged } = tested(`ORPort 9001\n${line}`);
    reachability.noteInboundCircuit('192.0.2.1');
    await clock.advanceAsync(22 * MINUTE_MS);
    expect([reachability.isConfirmed, reachability.orPorts.length]).toEqual([isConfirmed, ports]);
    expect(logged(/warn.*has not managed to confirm reachability/)).toHaveLength(Number(!isConfirmed));
  });

  test('is not tested under AssumeReachable', async () => {
    const { reachability, clock, probes } = tested('ORPort 9001\nAssumeReachable 1');
    await clock.advanceAsync(5 * MINUTE_MS);
    expect([reachability.isConfirmed, probes]).toEqual([true, []]);
  });
});

describe('publishing', () => {
  function publishing(torrc, statuses) {
    const world = relayWorld(torrc);
    const uploads = [];
    const uploadDescriptor = async (text, to) => {
      uploads.push(`${to} ${text}`);
      return [{ status: statuses.shift(), reason: 'why', authority: { nickname: 'auth' } }];
    };
    const descriptor = { current: { descriptor: 'd', extraInfo: 'e', digest: Buffer.of(1) }, changed: new Signal() };
    const publisher = new Publisher({ ...world, descriptor, directory: { uploadDescriptor }, mayPublish: () => true });
    publisher.consider();
    return { ...world, uploads, publisher };
  }

  test.each([
    ['', [undefined, 503, 200], ['v3 de', 'v3 de', 'v3 de']],
    ['', [400], ['v3 de']],
    ['PublishServerDescriptor 0', [200], []],
    ['BridgeRelay 1', [200], ['bridge de']],
    ['BridgeRelay 1\nPublishServerDescriptor v3', [200], ['bridge de']],
  ])('with %j and the answers %j', async (torrc, statuses, expected) => {
    const { clock, uploads, logged } = publishing(torrc, [...statuses]);
    await clock.advanceAsync(HOUR_MS);
    expect(uploads).toEqual(expected);
    expect(logged(/^\[warn\] http status \d+ \("why"\)/)).toHaveLength(statuses.filter((code) => code > 200).length);
  });

  const own = { rsaId: Buffer.alloc(20, 0xbb), wallMs: 0 };
  const family = `Nickname me\nMyFamily ${'c'.repeat(40)}, me,Other\nMyFamily $${'A'.repeat(40)}~x,no-good`;

  test('the family is sorted and includes us; a bridge declares none', () => {
    const members = ['A', 'B', 'C'].map((digit) => `$${digit.repeat(40)}`);
    expect(configuredFields(parseOptions(family), own).family).toEqual([...members, 'other']);
    expect(configuredFields(parseOptions(`${family}\nBridgeRelay 1`), own)).toMatchObject({ family: [] });
  });

  test.each([
    ['', true],
    ['DirCache 0', false],
    ['AccountingMax 100 GB', false],
    ['AccountingMax 1 TB\nRelayBandwidthRate 100 KB', true],
  ])('with %j, directory service is advertised: %s', (torrc, expected) => {
    expect(configuredFields(parseOptions(torrc), own).isTunnelledDirServer).toBe(expected);
  });

  test('a DirPort is not published, and a cache of extra-info is', () => {
    const fields = (torrc) => configuredFields(parseOptions(torrc), own);
    expect(fields('DirPort 80')).not.toHaveProperty('dirPort');
    expect(['', 'DownloadExtraInfo 1'].map((torrc) => fields(torrc).cachesExtraInfo)).toEqual([false, true]);
  });

  test('MaxAdvertisedBandwidth lowers only the rate', () => {
    const options = parseOptions('RelayBandwidthRate 2 MB\nRelayBandwidthBurst 3 MB\nMaxAdvertisedBandwidth 1 MB');
    expect(advertisedRates(options)).toEqual({ rate: 2 ** 20, burst: 3 * 2 ** 20 });
  });
});

test('the bandwidth test sends 1000 cells, and repeats only while the relay looks slow', async () => {
  const world = relayWorld();
  const seen = { cells: 0, closed: 0, observed: 0 };
  const buildLoop = async () => ({ sendDrop: () => seen.cells++, close: () => seen.closed++ });
  const bandwidth = () => ({ rate: 2 ** 20, observed: seen.observed });
  new BandwidthTest({ ...world, buildLoop, bandwidth, canTest: () => true });
  await world.clock.advanceAsync(13 * HOUR_MS);
  expect(seen).toMatchObject({ cells: 2000, closed: 8 });
  seen.observed = 60_000;
  await world.clock.advanceAsync(13 * HOUR_MS);
  expect(seen.cells).toBe(2000);
});

test("clock jumps and an authority's different time are reported", () => {
  const world = relayWorld();
  const watch = new ClockWatch(world);
  for (const deltaMs of [MINUTE_MS, -HOUR_MS]) {
    world.clock.jump(deltaMs);
    world.clock.advance(MINUTE_MS);
    watch.noteAuthoritySkew(2 * deltaMs, '192.0.2.1:443');
  }
  expect(world.log.lines).toEqual([
    '[warn] Your system clock just jumped 3600 seconds backward.',
    expect.stringContaining('our clock seems to be 120 minutes behind'),
  ]);
});
