import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { HONEST } from '../../src/main/relay/dns/hijack-check.ts';
import { createFamilyKey } from '../../src/main/relay/keys/family-keys.ts';
import { RelayKeys } from '../../src/main/relay/keys/relay-keys.ts';
import { OwnAddress } from '../../src/main/relay/life/own-address.ts';
import { OwnExitPolicy } from '../../src/main/relay/life/own-exit-policy.ts';
import { RelayLife } from '../../src/main/relay/life/relay-life.ts';
import { RelayStatistics } from '../../src/main/relay/stats/relay-statistics.ts';
import { Bandwidth } from '../../src/main/runtime/bandwidth.ts';
import { GeoIp } from '../../src/main/runtime/geoip.ts';
import { checkResponderCerts } from '../../src/shared/crypto/link-certs.ts';
import { parseExtraInfo } from '../../src/shared/documents/extra-info.ts';
import { parseServerDescriptor } from '../../src/shared/documents/server-descriptor.ts';
import { Signal, Variable } from '../../src/shared/util/signal.ts';
import { DAY_MS, HOUR_MS, MINUTE_MS } from '../../src/shared/util/time.ts';
import { VirtualClock } from '../support/virtual-clock.ts';
import { relayWorld, scratchDirectory, withState } from './relay-world.ts';

// Hundreds of fresh TLS keys would take a minute to make, and it is their certificates that expire.
vi.mock('../../src/shared/crypto/rsa.ts', async (importOriginal) => {
  const rsa = await importOriginal();
  const tlsKey = rsa.generateRsaKey(2048);
  return { ...rsa, generateRsaKey: (bits) => (bits === 2048 ? tlsKey : rsa.generateRsaKey(bits)) };
});

const AUTHORITY = { rsaId: Buffer.alloc(20, 1), orPorts: [{ host: '198.51.100.1', port: 443 }] };

/** Runs periodic work no more often than `stepMs`, since 90 days hold millions of seconds. */
class CoarseClock extends VirtualClock {
  constructor(stepMs) {
    super();
    this.stepMs = stepMs;
  }

  every(periodMs, action) {
    return super.every(Math.max(periodMs, this.stepMs), action);
  }
}

/** A relay whose authority checks each upload as it arrives, and keeps it in `published`. */
async function livingRelay(stepMs, { isListed = true, orPort = '192.0.2.1:443', interfaces = [], lines = '' } = {}) {
  const keyDirectory = join(scratchDirectory(), 'keys');
  mkdirSync(keyDirectory, { mode: 0o700 });
  const { familyId } = await createFamilyKey(join(keyDirectory, 'ours'));
  const torrc = `ORPort ${orPort}\nAssumeReachable 1\nAvoidDiskWrites 1\nFamilyId ${familyId}\n${lines}`;
  const world = withState(relayWorld(torrc, new CoarseClock(stepMs)));
  const { clock } = world;
  const keys = await RelayKeys.open({ ...world, keyDirectory });
  const geoip = new GeoIp(world);
  const published = [];
  const uploadDescriptor = async (text) => {
    const at = text.indexOf('\nextra-info ') + 1;
    const descriptor = parseServerDescriptor(Buffer.from(text.slice(0, at))).verify(clock.wallMs());
    parseExtraInfo(Buffer.from(text.slice(at))).verify(descriptor);
    published.push({ ...descriptor, text });
    return [{ status: 200, authority: AUTHORITY }];
  };
  const deps = {
    ...world,
    keys,
    bandwidth: new Bandwidth(world),
    geoip,
    hijacking: new Variable(HONEST),
    hibernation: new Variable('awake'),
    channels: { request: vi.fn(), all: [], changed: new Signal(), upkeep: {} },
    dirServer: { route: () => () => {} },
    directory: {
      changed: new Signal(),
      authorities: [AUTHORITY],
      consensus: { validUntilMs: Number.POSITIVE_INFINITY },
      relays: { byRsaId: () => (isListed ? { hasFlag: () => false } : undefined) },
      uploadDescriptor,
    },
    allowsPrivate: () => false,
    interfaceAddresses: () => interfaces,
    buildLoop: vi.fn(),
    rendezvousCells: () => 0,
    drops: () => ({ read: 0, written: 0 }),
    transportLines: () => [],
  };
  const address = new OwnAddress(deps);
  const statistics = new RelayStatistics(deps);
  const life = new RelayLife({ ...deps, address, statistics, exitPolicy: new OwnExitPolicy({ ...deps, address }) });
  onTestFinished(() => Promise.all([life.close(), keys.close(), statistics.close()]));
  const loading = lines.includes('GeoIPFile') && geoip.load();
  const pass = async (ms) => {
    await clock.advanceAsync(ms);
    await keys.settled();
    await clock.advanceAsync(0);
  };
  await pass(0);
  await loading;
  await pass(0);
  return { ...deps, familyId, keyDirectory, published, statistics, life, pass };
}

test('over 90 days every key and document is renewed in time', { timeout: 180_000 }, async () => {
  const stepMs = 6 * HOUR_MS;
  const { clock, keys, published, pass, log, familyId, bandwidth, keyDirectory } = await livingRelay(stepMs);
  const meter = bandwidth.meter('198.51.100.1', true);
  const daysWithOldKey = new Set();
  for (let elapsedMs = stepMs; elapsedMs <= 90 * DAY_MS; elapsedMs += stepMs) {
    for (const side of [meter.read, meter.write]) side.spend(clock.monotonicMs(), 2 ** 30);
    await pass(stepMs);
    const nextLookMs = clock.wallMs() + stepMs;
    const latest = published.at(-1);
    const link = keys.linkCredentials.current;
    expect(clock.wallMs() - latest.publishedMs).toBeLessThanOrEqual(18 * HOUR_MS);
    expect(latest.certsExpireMs).toBeGreaterThan(nextLookMs);
    expect(latest.ntorKey).toEqual(keys.onionSecrets.ntorKeys[0].publicKey);
    expect(checkResponderCerts(link.responderCerts, link.tlsCertDer, nextLookMs).ed25519Id).toEqual(latest.ed25519Id);
    if (existsSync(join(keyDirectory, 'secret_onion_key_ntor.old'))) daysWithOldKey.add(Math.floor(elapsedMs / DAY_MS));
  }
  const distinct = (pick) => new Set(published.map(pick)).size;
  expect(distinct(({ ntorKey }) => ntorKey.toString('hex'))).toBe(4);
  expect(distinct(({ tapKey }) => tapKey.toString('hex'))).toBe(4);
  expect(distinct(({ text }) => /identity-ed25519\n(.*?)-----END/s.exec(text)[1])).toBe(4);
  expect(distinct(({ rsaId, ed25519Id, familyIds }) => `${rsaId.join()} ${ed25519Id.join()} ${familyIds}`)).toBe(1);
  expect([27, 28, 34, 35, 56, 84].map((day) => daysWithOldKey.has(day))).toEqual([
    false,
    true,
    true,
    false,
    true,
    true,
  ]);
  expect(published.length).toBeLessThan(135);
  expect(published.at(-1).familyIds).toEqual([`ed25519:${familyId}`]);
  expect(published.at(-1).bandwidth.observed).toBeGreaterThan(40_000);
  expect(published.at(-1).text).toMatch(/^read-history 2026-0(3-31|4-01) 00:00:00 \(86400 s\) (4294967296,?){5}$/m);
  expect(published.at(-1).text).toMatch(/^dirreq-stats-end 2026-0(3-31|4-01) /m);
  expect(log.lines.filter((line) => /^\[(warn|err)/.test(line))).toEqual([]);
});

test('a new descriptor follows what matters, and nothing else', async () => {
  const { published, pass, reload, statistics, hibernation, clock } = await livingRelay(MINUTE_MS);
  const after = async (change) => {
    const before = published.length;
    change();
    await pass(2 * MINUTE_MS);
    return published.slice(before).map(({ text }) => text);
  };
  expect(await after(() => reload({ HeartbeatPeriod: 0 }))).toEqual([]);
  const [contact] = await after(() => reload({ ContactInfo: 'me\nreject *:*' }));
  expect(contact).toContain('\ncontact me reject *:*\n');
  expect(await after(() => reload({ Address: ['192.0.2.9'] }))).toEqual([expect.stringContaining(' 192.0.2.9 443 ')]);
  expect(await after(() => statistics.overload.noteGeneral())).toEqual([]);
  expect(await after(() => reload({ ContactInfo: 'me' }))).toEqual([expect.stringContaining('overload-general 1')]);
  expect(await after(() => clock.jump(-DAY_MS))).toEqual([expect.stringContaining('published 2025-12-31')]);
  expect(await after(() => hibernation.set('soft'))).toEqual([expect.stringContaining('\nhibernating 1\n')]);
  expect(await after(() => hibernation.set('awake'))).toEqual([expect.not.stringContaining('hibernating')]);
});

test('uptime starts again after hibernation and at a new address, and at nothing else', async () => {
  const interfaces = ['192.0.2.1', '2001:db8::1'];
  const { published, pass, reload, hibernation } = await livingRelay(MINUTE_MS, { orPort: '443', interfaces });
  const minutesAfter = async (change) => {
    await pass(10 * MINUTE_MS);
    change();
    await pass(0);
    return published.at(-1).uptimeSeconds / 60;
  };
  const moveTo = (...addresses) => {
    interfaces.splice(0, 2, ...addresses);
    reload({});
  };
  expect(await minutesAfter(() => reload({ ContactInfo: 'me' }))).toBe(10);
  expect(await minutesAfter(() => hibernation.set('soft'))).toBe(20);
  hibernation.set('hard');
  expect(await minutesAfter(() => hibernation.set('awake'))).toBe(0);
  expect(await minutesAfter(() => moveTo('192.0.2.1'))).toBe(10);
  expect(await minutesAfter(() => moveTo('192.0.2.1', '2001:db8::1'))).toBe(20);
  expect(await minutesAfter(() => moveTo('192.0.2.2', '2001:db8::1'))).toBe(0);
  expect(await minutesAfter(() => moveTo('192.0.2.2', '2001:db8::2'))).toBe(0);
});

test('the bandwidth is tested again at a new address, unless the last one was short-lived', async () => {
  const { pass, reload, directory, buildLoop, statistics } = await livingRelay(HOUR_MS);
  vi.spyOn(statistics.history, 'observed', 'get').mockReturnValue(2 ** 20);
  buildLoop.mockResolvedValue({ sendDrop() {}, close() {} });
  directory.hasEnoughForCircuits = true;
  const circuitsAfter = async (hours, address) => {
    await pass(hours * HOUR_MS);
    buildLoop.mockClear();
    reload({ Address: [address] });
    await pass(0);
    return buildLoop.mock.calls.length;
  };
  expect([await circuitsAfter(5, '192.0.2.2'), await circuitsAfter(7, '192.0.2.3')]).toEqual([0, 4]);
});

test.each([
  ['at once on a test network', true, [0, 1000, 5000, 100]],
  ['only after three hours on any other', false, [0, 1000]],
])('a doubled or halved observed bandwidth is published %s', async (_, TestingTorNetwork, expected) => {
  const { published, pass, reload, statistics } = await livingRelay(MINUTE_MS);
  reload({ TestingTorNetwork });
  const figures = () => published.map(({ bandwidth }) => bandwidth.observed);
  for (const observed of [1000, 1900, 5000, 100]) {
    vi.spyOn(statistics.history, 'observed', 'get').mockReturnValue(observed);
    await pass(MINUTE_MS);
  }
  expect(figures()).toEqual(expected);
  await pass(3 * HOUR_MS);
  expect(figures().at(-1)).toBe(100);
});

test('the first extra-info waits for the digests of the GeoIP files, and not for a file that is missing', async () => {
  const [path, text] = [join(scratchDirectory(), 'geoip'), '1,2,DE\n'];
  writeFileSync(path, text);
  const { published } = await livingRelay(MINUTE_MS, { lines: `GeoIPFile ${path}\nGeoIPv6File ${path}.missing` });
  const digest = createHash('sha1').update(text).digest('hex').toUpperCase();
  expect(published.map((one) => one.text.match(/^geoip.*/gm))).toEqual([[`geoip-db-digest ${digest}`]]);
});

test('a relay that the consensus lacks tries again every 90 minutes', async () => {
  const { published, pass } = await livingRelay(30 * MINUTE_MS, { isListed: false });
  await pass(3 * HOUR_MS);
  expect(published.map(({ uptimeSeconds }) => uptimeSeconds / 60)).toEqual([0, 90, 180]);
});

test("behind NAT, a relay asks an authority for its address, and takes nobody else's word", async () => {
  const { published, pass, channels, life } = await livingRelay(MINUTE_MS, { orPort: '443' });
  const hear = (rsaId, yourAddress) => {
    const netinfo = { time: 0, yourAddress };
    life.noteOpenChannel({ isInitiator: true, peer: { rsaId }, remote: AUTHORITY.orPorts[0], netinfo });
    return pass(MINUTE_MS);
  };
  await hear(Buffer.alloc(20, 2), '192.0.2.66');
  expect(channels.request.mock.calls.map(([target]) => target)).toEqual([AUTHORITY]);
  await hear(AUTHORITY.rsaId, '192.0.2.5');
  await hear(AUTHORITY.rsaId, '192.0.2.6');
  expect(published.map(({ orPorts }) => orPorts[0].host)).toEqual(['192.0.2.5', '192.0.2.6']);
  expect(channels.request).toHaveBeenCalledTimes(1);
});

test("a probe of a blocked IPv6 address closes its own middle's idle link at most, and none once in service", async () => {
  const world = await livingRelay(MINUTE_MS, { orPort: '443', interfaces: ['192.0.2.1', '2001:db8::1'] });
  const { channels, directory, buildLoop, life, pass } = world;
  const [unlinked, idle, bystander, busy, inboundIpv4, inboundIpv6] = [0, 1, 2, 3, 4, 5].map((id) => ({
    peer: { rsaId: Buffer.alloc(20, id) },
    isInitiator: id < 4,
    version: 0,
    netinfo: { yourAddress: id === 5 ? '2001:db8::1' : '192.0.2.1' },
    lanes: new Set(id === 3 ? [1] : []),
    close: vi.fn(),
  }));
  const linked = [idle, bystander, busy, inboundIpv4, inboundIpv6];
  channels.all.push(...linked);
  directory.hasEnoughForCircuits = true;
  world.reload({ AssumeReachableIPv6: false });
  const closedByProbesThrough = (...middles) => {
    const [{ orPorts }, route] = buildLoop.mock.calls.findLast(([, given]) => given);
    expect(orPorts[0].host).toBe('2001:db8::1');
    expect([unlinked, ...linked].filter(({ peer }) => route.prefersMiddle(peer))).toEqual([unlinked, inboundIpv6]);
    for (const { peer } of middles) route.onMiddle(peer);
    const closed = linked.filter(({ close }) => close.mock.calls.length > 0);
    for (const { close } of linked) close.mockClear();
    return closed;
  };
  await pass(15 * MINUTE_MS);
  expect(closedByProbesThrough(unlinked, busy, inboundIpv6)).toEqual([]);
  expect(closedByProbesThrough(idle)).toEqual([idle]);
  expect(closedByProbesThrough(inboundIpv4)).toEqual([inboundIpv4]);
  await pass(15 * MINUTE_MS);
  expect(life.reachability.isConfirmed).toBe(true);
  expect(closedByProbesThrough(idle, inboundIpv4)).toEqual([]);
});
