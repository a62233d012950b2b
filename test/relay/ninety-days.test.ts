import { existsSync, mkdirSync } from 'node:fs';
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
async function livingRelay(stepMs, { isListed = true, orPort = '192.0.2.1:443', interfaces = [] } = {}) {
  const keyDirectory = join(scratchDirectory(), 'keys');
  mkdirSync(keyDirectory, { mode: 0o700 });
  const { familyId } = await createFamilyKey(join(keyDirectory, 'ours'));
  const torrc = `ORPort ${orPort}\nAssumeReachable 1\nAvoidDiskWrites 1\nFamilyId ${familyId}`;
  const world = withState(relayWorld(torrc, new CoarseClock(stepMs)));
  const { clock } = world;
  const keys = await RelayKeys.open({ ...world, keyDirectory });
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
    geoip: { digest: () => undefined },
    hijacking: new Variable(HONEST),
    hibernation: new Variable('awake'),
    channels: { request: vi.fn(), all: [] },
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
    transportLines: () => [],
  };
  const address = new OwnAddress(deps);
  const statistics = new RelayStatistics(deps);
  const life = new RelayLife({ ...deps, address, statistics, exitPolicy: new OwnExitPolicy({ ...deps, address }) });
  onTestFinished(() => Promise.all([life.close(), keys.close(), statistics.close()]));
  const pass = async (ms) => {
    await clock.advanceAsync(ms);
    await keys.settled();
    await clock.advanceAsync(0);
  };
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

test('probes of a guessed IPv6 address that never answers leave the links of a working relay alone', async () => {
  const world = await livingRelay(MINUTE_MS, { orPort: '443', interfaces: ['192.0.2.1', '2001:db8::1'] });
  const { channels, directory, buildLoop, life, pass } = world;
  const idle = { peer: AUTHORITY, lanes: new Set(), close: vi.fn() };
  channels.all.push(idle);
  directory.hasEnoughForCircuits = true;
  world.reload({ AssumeReachableIPv6: false });
  await pass(25 * MINUTE_MS);
  expect(life.reachability.isConfirmed).toBe(true);
  expect(idle.close).toHaveBeenCalled();
  for (const mock of [idle.close, buildLoop]) mock.mockClear();
  await pass(10 * MINUTE_MS);
  expect(buildLoop.mock.calls.map(([{ orPorts }]) => orPorts[0].host)).toContain('2001:db8::1');
  expect(idle.close).not.toHaveBeenCalled();
});
