import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { toHex } from '../../src/shared/bytes/encoding.ts';
import { summaryAllows } from '../../src/shared/policy/port-summary.ts';
import { Variable } from '../../src/shared/util/signal.ts';
import { DAY_MS, formatTime, HOUR_MS, MINUTE_MS } from '../../src/shared/util/time.ts';
import { answering, connectTo } from './streams.ts';
import { AUTHORITIES, authoritiesFrom, CACHE, consensusText, RELAYS, START_MS, World } from './world.ts';

const logged = (node, pattern) => node.log.lines.some((line) => pattern.test(line));

async function bootstrapped(world, torrc = '', deps = {}) {
  const node = await world.start(torrc, deps);
  await world.until(
    () => node.directory.relays.all.length > 0 && node.directory.relays.all.every((relay) => relay.hasDescriptor),
  );
  return node;
}

describe('a client', () => {
  test('bootstraps on microdescriptors, and reports each phase in order', async () => {
    const world = new World();
    const { directory, params } = await world.start();
    const phases = [];
    directory.progressed.on(({ phase }) => phases.push(phase));
    await world.until(() => directory.hasEnoughForCircuits);
    expect(phases).toEqual([
      'requesting_status',
      'loading_status',
      'loading_keys',
      'requesting_descriptors',
      'enough_dirinfo',
    ]);
    expect(world.requests.map((path) => path.split('/')[0])).toEqual(['status-vote', 'keys', 'micro']);
    expect(params.get('cc_alg', 0)).toBe(2);
  });

  test.each(['1', '0'])('joins entries with descriptors under UseMicrodescriptors %s', async (value) => {
    const { directory } = await bootstrapped(new World(), `UseMicrodescriptors ${value}`);
    const [exit] = RELAYS;
    const known = directory.relays.byRsaId(exit.rsaId);
    expect([known.nickname, known.ntorKey, known.ed25519Id, known.orPorts]).toEqual([
      'relay0',
      exit.ntorKey,
      exit.ed25519Id,
      exit.orPorts,
    ]);
    expect(known.family).toEqual([`$${toHex(exit.rsaId)}`, 'relay1']);
    expect([443, 80].map((port) => summaryAllows(known.exitPorts, port))).toEqual([true, false]);
    expect(known.exitPolicy?.allows('203.0.113.9', 443)).toBe(value === '1' ? undefined : false);
    expect(directory.relays.byEd25519Id(exit.ed25519Id)).toBe(known);
    expect(exit.orPorts.map((port) => directory.relays.byEndpoint(port))).toEqual([known, known]);
    expect(directory.relays.byEndpoint({ host: '192.0.2.0', port: 9002 })).toBeUndefined();
    expect(directory.relays.byRsaId(Buffer.alloc(20))).toBeUndefined();
    expect(directory.texts.status(known)).toMatch(
      /^r relay0 \S{27} \S{27} \S+ \S+ 192\.0\.2\.0 9001 0\na \[2001:db8::1\]:9002\ns Exit /,
    );
  });

  test('tries other fallbacks while one hangs, three at a time, and uses the first that connects', async () => {
    const world = new World();
    const fallbacks = RELAYS.map(({ rsaId }) => `FallbackDir 127.0.0.1:1 orport=1 id=${toHex(rsaId)}`);
    const connecting = [];
    const open = () =>
      connecting.length < 3 ? new Promise((resolve) => connecting.push(resolve)) : connectTo(world.origin);
    const node = await world.start(fallbacks.join('\n'), { open });
    await world.clock.advanceAsync(MINUTE_MS);
    expect(node.dialled).toHaveLength(3);
    expect(node.dialled.slice(0, 2).map(({ target }) => target.v3Identity)).toEqual([undefined, undefined]);
    for (const resolve of connecting.toReversed()) resolve(connectTo(world.origin));
    await world.until(() => node.directory.hasEnoughForCircuits);
    expect(world.requests.filter((path) => path.startsWith('status-vote'))).toHaveLength(1);
  });

  test('asks only its guard once it has a consensus', async () => {
    const world = new World();
    const node = await world.start();
    node.directory.useGuards(() => RELAYS[2]);
    await world.until(() => node.directory.hasEnoughForCircuits);
    const first = node.directory.consensus;
    await world.until(() => node.directory.consensus !== first, 5 * MINUTE_MS);
    expect(new Set(node.dialled.slice(2).map(({ target }) => target))).toEqual(new Set([RELAYS[2]]));
    expect(node.dialled[3].atMs).toBeGreaterThan(104 * MINUTE_MS);
  });

  test('never asks an excluded server under StrictNodes', async () => {
    const node = await bootstrapped(new World(), 'ExcludeNodes auth0,auth1,192.0.2.0/24\nStrictNodes 1');
    expect(new Set(node.dialled.map(({ target }) => target.nickname))).toEqual(new Set(['auth2']));
  });

  test('passes over servers that it may not dial, and says so when none is left', async () => {
    const world = new World();
    const node = await world.start();
    node.directory.useGuards(
      () => undefined,
      () => false,
    );
    await world.until(() => logged(node, /No directory authority can be asked/));
    node.directory.useGuards(
      () => undefined,
      ({ nickname }) => nickname === 'auth1',
    );
    await world.until(() => node.directory.hasEnoughForCircuits, 1000);
    expect(new Set(node.dialled.map(({ target }) => target.nickname))).toEqual(new Set(['auth1']));
  });

  test('is not ready while a cache withholds the exits, and asks again for just those', async () => {
    const world = new World();
    world.descriptors = (_kind, texts) => texts.filter((text) => text !== RELAYS[0].micro.text).join('');
    const { directory } = await world.start();
    await world.until(() => directory.relays.all.some((relay) => relay.hasDescriptor));
    expect(directory.hasEnoughForCircuits).toBe(false);
    world.descriptors = (_kind, texts) => texts.join('');
    await world.until(() => directory.hasEnoughForCircuits, 1000);
    expect(world.requests.at(-1)).toMatch(/^micro\/d\/.{43}$/);
  });

  test('stops being ready a day after its consensus expires, and says when it is ready again', async () => {
    const world = new World();
    let isCutOff = false;
    const open = () => (isCutOff ? Promise.reject(new Error('cut off')) : connectTo(world.origin));
    const { directory, log } = await bootstrapped(world, '', { open });
    isCutOff = true;
    world.clock.advance(DAY_MS);
    expect(directory.hasEnoughForCircuits).toBe(true);
    world.clock.advance(3 * HOUR_MS + 5 * MINUTE_MS);
    expect(directory.hasEnoughForCircuits).toBe(false);
    isCutOff = false;
    await world.until(() => directory.hasEnoughForCircuits, MINUTE_MS);
    expect(log.lines.filter((line) => /enough/.test(line))).toEqual([
      expect.stringMatching(/^\[notice\] Our directory information is no longer enough/),
      '[notice] We now have enough directory information to build circuits.',
    ]);
  });

  test('backs off while nobody answers, and retries within a second on a test network', async () => {
    const attemptsInTenMinutes = async (torrc) => {
      const world = new World();
      const node = await world.start(torrc, { open: () => Promise.reject(new Error('refused')) });
      await world.clock.advanceAsync(10 * MINUTE_MS);
      return node.dialled.length;
    };
    expect(await attemptsInTenMinutes('')).toBeLessThan(100);
    expect(await attemptsInTenMinutes('TestingTorNetwork 1')).toBeGreaterThanOrEqual(600);
  });

  test('fetches nothing under DisableNetwork or in hibernation, and starts when they end', async () => {
    const world = new World();
    const isHibernating = new Variable(true);
    const node = await world.start('DisableNetwork 1', { isHibernating });
    await world.clock.advanceAsync(MINUTE_MS);
    expect((await node.directory.uploadDescriptor('router'))[0].reason).toBe('the network is disabled');
    node.reconfigure('');
    await world.clock.advanceAsync(MINUTE_MS);
    expect(node.dialled).toEqual([]);
    isHibernating.set(false);
    await world.until(() => node.directory.hasEnoughForCircuits);
  });

  test('leaves no timer behind', async () => {
    const world = new World();
    const node = await bootstrapped(world);
    await node.close();
    world.clock.advance(0);
    expect(world.clock.pendingTimers).toBe(0);
  });
});

describe('a downloaded consensus', () => {
  const nowHour = Date.UTC(2026, 0, 1);
  const [first, second] = AUTHORITIES;

  test.each([
    ['one signature of three', (flavor) => consensusText(flavor, nowHour, { signers: [first] }), /needs 2 .* has 1/],
    [
      'one signature, twice',
      (flavor) => consensusText(flavor, nowHour, { signers: [first, first] }),
      /needs 2 .* has 1/,
    ],
    ['changed text', (flavor) => consensusText(flavor, nowHour).replace('cc_alg=2', 'cc_alg=0'), /has 0 \(3 bad/],
    ['the other flavour', () => consensusText('ns', nowHour), /of the ns flavour/],
  ])('with %s is refused', async (_name, consensus, reason) => {
    const world = Object.assign(new World(), { consensus });
    const node = await world.start();
    await world.until(() => logged(node, reason));
    expect(node.directory.consensus).toBeUndefined();
    expect(readdirSync(node.folder)).not.toContain('cached-microdesc-consensus');
  });

  test('with two signatures of three is used', async () => {
    const consensus = (flavor) => consensusText(flavor, nowHour, { signers: [first, second] });
    const node = await bootstrapped(Object.assign(new World(), { consensus }));
    expect(node.directory.consensus.validAfterMs).toBe(nowHour);
  });

  test('never takes the place of a newer one', async () => {
    const world = new World();
    const node = await bootstrapped(world);
    world.consensus = (flavor) => consensusText(flavor, nowHour - HOUR_MS);
    await world.until(() => logged(node, /no newer than ours/), 5 * MINUTE_MS);
    expect(node.directory.consensus.validAfterMs).toBe(nowHour);
  });

  test('that does not parse is kept for inspection', async () => {
    const world = Object.assign(new World(), { consensus: () => 'not a consensus\n' });
    const node = await world.start();
    await world.until(() => logged(node, /did not parse is in/));
    const folder = join(node.folder, 'unparseable-descs');
    expect(readdirSync(folder).map((name) => readFileSync(join(folder, name), 'utf8'))).toEqual(['not a consensus\n']);
  });

  test('from the future shows that our clock is behind', async () => {
    const world = Object.assign(new World(), { consensus: (flavor) => consensusText(flavor, nowHour + 2 * HOUR_MS) });
    const node = await world.start();
    const skews = [];
    node.directory.clockSkewed.on((skew) => skews.push(skew));
    await world.until(() => node.directory.consensus);
    expect(skews).toEqual([{ source: 'CONSENSUS', skewMs: -119 * MINUTE_MS }]);
    expect(logged(node, /^\[warn\] Our clock is 7140 seconds behind/)).toBe(true);
  });

  test.each([
    ['client', '', 'Link=9'],
    ['relay', CACHE, 'Relay=8'],
  ])('that requires what a %s lacks tells it to stop', async (_role, torrc, lacking) => {
    const protocols = {
      required: { client: 'Link=5,9', relay: 'Relay=2-4,8' },
      recommended: { client: '', relay: '' },
    };
    const world = Object.assign(new World(), { consensus: (flavor) => consensusText(flavor, nowHour, { protocols }) });
    const { directory } = await world.start(torrc);
    const messages = [];
    directory.protocolsMissing.on((message) => messages.push(message));
    await world.until(() => directory.consensus);
    expect(messages).toEqual([expect.stringContaining(`support ${lacking},`)]);
  });

  test('tor#41276 that lists a relay at 0.0.0.0 is used', async () => {
    const relays = [{ ...RELAYS[0], orPorts: [{ host: '0.0.0.0', port: 9001 }] }, ...RELAYS.slice(1)];
    const consensus = (flavor) => consensusText(flavor, nowHour, { relays });
    const { directory } = await bootstrapped(Object.assign(new World(), { consensus }));
    expect(directory.relays.byEndpoint({ host: '0.0.0.0', port: 9001 }).nickname).toBe('relay0');
  });
});

describe('a cache', () => {
  test('refuses a server descriptor with a bad signature, and whatever it did not ask for', async () => {
    const world = new World();
    const [spoiled, unlisted, ...sound] = RELAYS;
    const nowMs = world.clock.wallMs();
    world.consensus = (flavor) => consensusText(flavor, nowMs, { relays: [spoiled, ...sound] });
    const spoil = (text) => text.replace(/(BEGIN SIGNATURE-----\n.{8}).{8}/, '$1AAAAAAAA');
    world.descriptors = (kind) =>
      RELAYS.map((relay) => (relay === spoiled ? spoil : String)(relay[kind].text)).join('');
    const { directory } = await world.start(CACHE);
    await world.until(() => directory.texts.serverDescriptor(sound[0].rsaId));
    expect(await directory.texts.serverDescriptor(spoiled.rsaId)).toBeUndefined();
    expect(await directory.texts.serverDescriptor(unlisted.rsaId)).toBeUndefined();
  });

  test('takes each consensus in the first half of its hour, for a day', async () => {
    const world = new World();
    const cache = await world.startCache();
    for (let hour = 1; hour <= 24; hour++) {
      const dueMs = Date.UTC(2026, 0, 1, hour);
      world.clock.advance(dueMs - world.clock.wallMs());
      const dialledBefore = cache.dialled.length;
      await world.clock.advanceAsync(MINUTE_MS);
      expect(cache.dialled).toHaveLength(dialledBefore);
      await world.until(() => cache.directory.consensus.validAfterMs === dueMs, MINUTE_MS);
      await world.until(() => String(cache.directory.texts.consensus('ns')) === world.consensus('ns'), MINUTE_MS);
      expect(cache.dialled.at(-1).atMs + MINUTE_MS - hour * HOUR_MS).toBeLessThanOrEqual(32 * MINUTE_MS);
    }
  });

  test("keeps a valid consensus for 90 days, through changes of the authorities' signing keys", async () => {
    const world = new World();
    const terms = await Promise.all([0, 1, 2, 3].map((month) => authoritiesFrom(START_MS + month * 30 * DAY_MS)));
    const inOffice = () => terms[Math.floor((world.clock.wallMs() - START_MS) / (30 * DAY_MS))];
    const today = () => world.clock.wallMs() - (world.clock.wallMs() % DAY_MS);
    const certs = () => inOffice().map(({ cert }) => cert);
    world.origin.route('GET', '/tor/keys/', () => ({ status: 200, body: certs().join('') }));
    world.consensus = (flavor) => {
      const times = { freshUntilMs: today() + DAY_MS, validUntilMs: today() + 3 * DAY_MS };
      return consensusText(flavor, today(), { ...times, signers: inOffice() });
    };
    const cache = await world.startCache();
    for (let dayMs = START_MS + DAY_MS; dayMs <= START_MS + 90 * DAY_MS; dayMs += DAY_MS) {
      world.clock.jump(dayMs + 13 * HOUR_MS - world.clock.wallMs());
      await world.until(
        () => String(cache.directory.texts.consensus('ns')).includes(`after ${formatTime(dayMs)}`),
        MINUTE_MS,
      );
      await world.until(() => cache.directory.consensus.validAfterMs === dayMs, MINUTE_MS);
      expect(cache.directory.hasEnoughForCircuits).toBe(true);
    }
    const held = String((await cache.ask('/tor/keys/all')).body);
    expect(certs().filter((cert) => !held.includes(cert))).toEqual([]);
    expect(cache.log.lines.filter((line) => line.startsWith('[warn]'))).toEqual([]);
  });

  test('falls back to the whole consensus after a diff that does not apply', async () => {
    const world = new World();
    const node = await bootstrapped(world);
    const asked = [];
    world.origin.route('GET', '/tor/status-vote/', ({ headers }) => {
      asked.push(headers.has('x-or-diff-from-consensus'));
      return asked.at(-1)
        ? { status: 200, body: `network-status-diff-version 1\nhash ${'0'.repeat(64)} ${'0'.repeat(64)}\n` }
        : undefined;
    });
    const { consensus } = node.directory;
    await world.until(() => node.directory.consensus !== consensus, 5 * MINUTE_MS);
    expect(asked).toEqual([true, false]);
  });

  test("notices from an authority's Date that our clock is ahead", async () => {
    const world = new World();
    const date = new Date(world.clock.wallMs() - HOUR_MS).toUTCString();
    const node = await world.start(CACHE, { open: () => answering(`HTTP/1.0 404 Not found\r\nDate: ${date}\r\n\r\n`) });
    await world.until(() => logged(node, /Our clock is 3600 seconds ahead, going by DIRSERV:127\.0\.0\.1:/));
    expect(node.directory.consensus).toBeUndefined();
  });
});

test('a bridge posts its descriptor anonymously to the bridge authority alone, and learns each answer', async () => {
  const world = new World();
  const bodies = [];
  world.origin.route('POST', '/tor/', ({ body }) => {
    bodies.push(String(body));
    return { status: 200, reason: 'Descriptor accepted', headers: { 'X-Descriptor-Not-New': 'Yes' } };
  });
  const authority = `DirAuthority keeper orport=9 bridge 127.0.0.1:1 ${'AB'.repeat(20)}`;
  const node = await world.start(`${CACHE}\nFetchServerDescriptors 0\n${authority}`);
  const results = await node.directory.uploadDescriptor('contact Zoë\n', 'bridge');
  expect(results).toMatchObject([
    { authority: { nickname: 'keeper' }, status: 200, reason: 'Descriptor accepted', isNew: false },
  ]);
  expect(node.dialled).toMatchObject([{ anonymous: true }]);
  expect(bodies).toEqual(['contact Zoë\n']);
});
