import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { dirRequest } from '../../src/main/directory/http/client.ts';
import { toHex } from '../../src/shared/bytes/encoding.ts';
import { rsaFingerprint } from '../../src/shared/crypto/rsa.ts';
import { parseConsensus } from '../../src/shared/documents/consensus.ts';
import { applyConsensusDiff } from '../../src/shared/documents/consensus-diff.ts';
import { DAY_MS, HOUR_MS, MINUTE_MS } from '../../src/shared/util/time.ts';
import { connectTo, PEER } from './streams.ts';
import { AUTHORITIES, CACHE, RELAYS, temporaryFolder, urlName, World } from './world.ts';

const CONSENSUS = '/tor/status-vote/current/consensus';
const [first, second] = AUTHORITIES.map(({ identity, signingKey, cert }) => ({
  id: toHex(identity),
  key: toHex(rsaFingerprint(signingKey)),
  cert,
}));
const [a, b] = RELAYS;
const signedDigest = (text) => toHex(parseConsensus(Buffer.from(text)).signedDigest);

async function answers(cache, requests) {
  const responses = await Promise.all(requests.map(cache.ask));
  return responses.map(({ status, body }) => (status === 200 ? String(body) : status));
}

async function nextConsensus(world, cache) {
  world.clock.advance(HOUR_MS - (world.clock.wallMs() % HOUR_MS));
  const isCurrent = (flavor) => String(cache.directory.texts.consensus(flavor)) === world.consensus(flavor);
  await world.until(() => isCurrent('ns') && isCurrent('microdesc'), MINUTE_MS);
}

test('every kind of document is served under each of its URLs', async () => {
  const world = new World();
  const cache = await world.startCache('DownloadExtraInfo 1');
  await world.until(async () => (await cache.ask('/tor/extra/all')).status === 200);
  const listed = RELAYS.toSorted((x, y) => x.rsaId.compare(y.rsaId));
  const expected = {
    [CONSENSUS]: world.consensus('ns'),
    [`${CONSENSUS}.z`]: world.consensus('ns'),
    [`${CONSENSUS}-microdesc/${first.id.slice(0, 6).toLowerCase()}+${second.id}+000000.z`]:
      world.consensus('microdesc'),
    [`${CONSENSUS}/${first.id}+000000`]: 404,
    [`${CONSENSUS}-other`]: 404,
    [`${CONSENSUS}/diff/${'0'.repeat(64)}`]: 404,
    '/tor/status-vote/next/consensus': 404,
    '/tor/keys/all': AUTHORITIES.map(({ cert }) => cert).join(''),
    [`/tor/keys/fp/${second.id.toLowerCase()}+${first.id}`]: second.cert + first.cert,
    [`/tor/keys/sk/${first.key}.z`]: first.cert,
    [`/tor/keys/fp-sk/${first.id}-${first.key}+${first.id}-${second.key}`]: first.cert,
    [`/tor/keys/fp/${first.key}`]: 404,
    '/tor/keys/authority': 404,
    [`/tor/micro/d/${urlName('micro', a.micro)}-${'A'.repeat(43)}-${urlName('micro', b.micro)}`]:
      b.micro.text + a.micro.text,
    [`/tor/micro/d/${'A'.repeat(43)}`]: 404,
    '/tor/micro/all': 404,
    '/tor/robots.txt': 'User-agent: *\r\nDisallow: /\r\n',
    '/': 404,
  };
  for (const kind of ['server', 'extra']) {
    expected[`/tor/${kind}/d/${urlName(kind, a[kind])}+${urlName(kind, a[kind]).toLowerCase()}+zz`] = a[kind].text;
    expected[`/tor/${kind}/fp/${toHex(b.rsaId)}.z`] = b[kind].text;
    expected[`/tor/${kind}/fp/${first.id}`] = 404;
    expected[`/tor/${kind}/all`] = listed.map((relay) => relay[kind].text).join('');
  }
  expect(await answers(cache, Object.keys(expected))).toEqual(Object.values(expected));
  expect(await answers(cache, [{ path: '/tor/', body: a.server.text }])).toEqual([400]);
});

test('what the reader already has gets 304', async () => {
  const world = new World();
  const cache = await world.startCache();
  const since = (path, wallMs) => ({ path, headers: { 'if-modified-since': new Date(wallMs).toUTCString() } });
  const { validAfterMs } = cache.directory.consensus;
  const text = world.consensus('ns');
  expect(
    await answers(cache, [
      since(CONSENSUS, validAfterMs),
      since(CONSENSUS, validAfterMs - 1000),
      since('/tor/keys/all', validAfterMs),
      { path: CONSENSUS, headers: { 'X-Or-Diff-From-Consensus': signedDigest(text) } },
    ]),
  ).toEqual([304, text, 304, 304]);
});

test('a diff is served by URL and by header, also after a restart, and a client applies it', async () => {
  const world = new World();
  const cache = await world.startCache();
  const client = await world.start('', { from: cache.server });
  await world.until(() => client.directory.hasEnoughForCircuits);
  const old = world.consensus('ns');
  await nextConsensus(world, cache);
  const header = (value) => ({ path: CONSENSUS, headers: { 'x-or-diff-from-consensus': value } });
  const [unknown, known] = ['0'.repeat(64), signedDigest(old)];
  const requests = [
    `${CONSENSUS}/diff/${known}/${first.id}`,
    header(`${unknown} ${known}`),
    header(`${unknown}, ${known.toLowerCase()}`),
  ];
  const diffs = await answers(cache, requests);
  const patched = diffs.map((diff) => String(applyConsensusDiff(Buffer.from(old), Buffer.from(diff))));
  expect(patched).toEqual(requests.map(() => world.consensus('ns')));
  expect(await answers(cache, [header(unknown)])).toEqual([world.consensus('ns')]);
  expect(cache.memory.accounts.directory.bytes).toBeGreaterThan(diffs[0].length);

  cache.reconfigure(`${CACHE}\nDisableNetwork 1`);
  await world.until(
    () => client.log.lines.some((line) => line.includes('Accepted a microdesc consensus diff')),
    MINUTE_MS,
  );
  expect(client.directory.texts.consensus('microdesc')).toEqual(cache.directory.texts.consensus('microdesc'));

  await cache.close();
  const restarted = await world.start(`${CACHE}\nDisableNetwork 1`, { folder: cache.folder });
  await world.until(async () => (await restarted.ask(requests[0])).status === 200);
  expect(await answers(restarted, requests)).toEqual(diffs);
});

test('MaxConsensusAgeForDiffs limits how far back diffs go', async () => {
  const world = new World();
  const cache = await world.startCache('MaxConsensusAgeForDiffs 1 hour');
  const paths = [];
  for (const _ of [1, 2]) {
    paths.push(`${CONSENSUS}/diff/${signedDigest(world.consensus('ns'))}`);
    await nextConsensus(world, cache);
  }
  await world.until(async () => (await cache.ask(paths[0])).status === 404);
  expect((await cache.ask(paths[1])).status).toBe(200);
});

test('a consensus over a day out of date is not served, and each outcome is reported', async () => {
  const world = new World();
  const cache = await world.startCache('RelayBandwidthRate 1 MB');
  const outcomes = [];
  cache.server.exchanged.on(({ consensusOutcome }) => outcomes.push(consensusOutcome));
  await cache.ask(CONSENSUS);
  await cache.ask(`${CONSENSUS}/000000`);
  cache.bandwidth.meter('198.51.100.1', true).write.spend(world.clock.monotonicMs(), 2 ** 20);
  const overDirPort = connectTo(cache.server, { ...PEER, via: 'dirport' });
  expect((await dirRequest(overDirPort, { path: CONSENSUS }, world.clock)).status).toBe(503);
  world.clock.jump(DAY_MS + 3 * HOUR_MS);
  expect(await cache.ask(CONSENSUS)).toMatchObject({ status: 404, reason: 'Consensus is too old' });
  await world.until(() => outcomes.length === 4);
  expect(outcomes).toEqual(['ok', 'not-enough-sigs', 'busy', 'not-found']);
});

test('a reload changes the front page, and DirCache 0 stops the serving of documents', async () => {
  const cache = await new World().startCache();
  const page = join(temporaryFolder(), 'page.html');
  writeFileSync(page, '<p>Grüße</p>');
  cache.reconfigure(`${CACHE}\nDirPortFrontPage ${page}`);
  const { headers, body } = await cache.ask('/');
  expect([headers.get('content-type'), String(body)]).toEqual(['text/html', '<p>Grüße</p>']);
  cache.reconfigure('ORPort 9001\nDirCache 0\nDisableNetwork 1');
  expect(cache.servesBeginDir).toBe(false);
  expect(await answers(cache, ['/', CONSENSUS, '/tor/keys/all'])).toEqual([404, 404, 404]);
});
