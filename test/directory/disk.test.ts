import { appendFileSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { digestKey } from '../../src/main/directory/digests.ts';
import { DescriptorStore } from '../../src/main/directory/store/descriptor-store.ts';
import { Unparseable } from '../../src/main/directory/store/unparseable.ts';
import { toBase64 } from '../../src/shared/bytes/encoding.ts';
import { sha256 } from '../../src/shared/crypto/digests.ts';
import { DAY_MS } from '../../src/shared/util/time.ts';
import { describeWithOutsideData, readOutside } from '../support/outside-data.ts';
import { recordingLog } from '../support/recording-log.ts';
import { CACHE, inlineWorkers, RELAYS, temporaryFolder, World } from './world.ts';

const NOW_MS = Date.UTC(2026, 0, 1);
const OFFLINE = `${CACHE}\nDisableNetwork 1`;
const microdescriptor = (n) => `onion-key\nntor-onion-key ${toBase64(sha256(`${n}`))}\np accept ${1 + n}\n`;
const keyOf = (text) => digestKey(sha256(text));

async function openStore(cacheDirectory, kind = 'micro') {
  const log = recordingLog();
  const store = new DescriptorStore(kind, { cacheDirectory, log, workers: inlineWorkers });
  await store.load();
  const put = async (texts) => {
    const bytes = Buffer.from(texts.join(''));
    store.add(bytes, (await inlineWorkers.run('indexDescriptors', { kind, bytes })).descriptors, NOW_MS);
  };
  return Object.assign(store, { log, put });
}

test('a restart needs no network', async () => {
  const world = new World();
  const cache = await world.startCache();
  await cache.close();
  const restarted = await world.start(OFFLINE, { folder: cache.folder });
  expect(restarted.directory.hasEnoughForCircuits).toBe(true);
  expect(String(await restarted.directory.texts.microdescriptor(RELAYS[1].rsaId))).toBe(RELAYS[1].micro.text);
  expect(readFileSync(join(cache.folder, 'cached-consensus'), 'utf8')).toBe(world.consensus('ns'));
});

test('damaged files are reported, and what they held is fetched again', async () => {
  const world = new World();
  const cache = await world.startCache();
  await cache.close();
  for (const name of readdirSync(cache.folder).filter((file) => file.startsWith('cached-'))) {
    const content = readFileSync(join(cache.folder, name));
    writeFileSync(join(cache.folder, name), content.subarray(0, content.length * 0.6));
  }
  const restarted = await world.startCache('', { folder: cache.folder });
  expect(restarted.log.lines.join('\n')).toMatch(/Not using .*cached-consensus/);
  expect(restarted.directory.hasEnoughForCircuits).toBe(true);
});

test('a journal cut at any byte keeps its whole entries and takes new ones', async () => {
  const [whole, torn, later] = [1, 2, 3].map(microdescriptor);
  const tail = `@last-listed 2026-01-01 00:00:00\n${torn}`;
  const folder = temporaryFolder();
  for (let length = 0; length < tail.length; length++) {
    writeFileSync(join(folder, 'cached-microdescs.new'), whole + tail.slice(0, length));
    const store = await openStore(folder);
    await store.put([later]);
    await store.close();
    const reopened = await openStore(folder);
    expect(String(reopened.read([whole, torn, later].map(keyOf)))).toBe(whole + later);
    await reopened.close();
  }
});

test('compaction keeps what is listed, drops the rest after a week, and does not disturb readers', async () => {
  const folder = temporaryFolder();
  const texts = Array.from({ length: 6000 }, (_, n) => microdescriptor(n));
  const kept = texts.slice(2000);
  const store = await openStore(folder);
  await store.put(texts);
  store.keepListed(kept.map(keyOf), NOW_MS + 8 * DAY_MS);
  const sample = kept.filter((_, n) => n % 400 === 0);
  do {
    expect(String(store.read(sample.map(keyOf)))).toBe(sample.join(''));
    await setImmediate();
  } while (!readdirSync(folder).includes('cached-microdescs'));
  await store.close();
  expect(readFileSync(join(folder, 'cached-microdescs.new'), 'utf8')).toBe('');
  const reopened = await openStore(folder);
  expect(texts.filter((text) => reopened.get(keyOf(text)))).toEqual(kept);
  expect(reopened.get(keyOf(kept[0])).listedMs).toBe(NOW_MS + 8 * DAY_MS);
  expect([...store.log.lines, ...reopened.log.lines]).toEqual([]);
  await reopened.close();
});

test('documents that cannot be written are served from memory', async () => {
  const world = new World();
  const folder = temporaryFolder();
  for (const name of ['cached-descriptors.new', 'cached-consensus', 'cached-certs']) mkdirSync(join(folder, name));
  const cache = await world.startCache('', { folder });
  await world.until(() =>
    cache.log.lines.some((line) => line.startsWith('[warn] Could not write cached-descriptors.new')),
  );
  expect(String(await cache.directory.texts.serverDescriptor(RELAYS[0].rsaId))).toBe(RELAYS[0].server.text);
});

test("the bridges in C tor's descriptor file are never loaded", async () => {
  const folder = temporaryFolder();
  const [bridge, relay] = RELAYS.map(({ server }) => server);
  appendFileSync(join(folder, 'cached-descriptors'), `@purpose bridge\n${bridge.text}@source "x"\n${relay.text}`);
  const store = await openStore(folder, 'server');
  expect(String(store.read([bridge, relay].map(({ digest }) => digestKey(digest))))).toBe(relay.text);
  await store.close();
});

test('unparseable downloads stay under their cap across restarts, oldest out first', async () => {
  const folder = temporaryFolder();
  for (const letters of ['ab', 'c']) {
    const unparseable = new Unparseable(folder, () => 100, recordingLog());
    for (const letter of letters) unparseable.keep('consensus', Buffer.alloc(letter === 'c' ? 100 : 60, letter), 'bad');
    unparseable.keep('consensus', Buffer.alloc(101), 'too large to keep');
    await unparseable.close();
    const names = readdirSync(join(folder, 'unparseable-descs'));
    expect(names.map((name) => readFileSync(join(folder, 'unparseable-descs', name), 'utf8')[0])).toEqual([
      letters.at(-1),
    ]);
  }
});

describeWithOutsideData('a journal from the public network', () => {
  test('loads without a fault', async () => {
    const folder = temporaryFolder();
    const journal = readOutside('netdocs/microdescs-2022-journal.txt');
    writeFileSync(join(folder, 'cached-microdescs.new'), journal);
    const store = await openStore(folder);
    const texts = String(journal)
      .split(/^@last-listed .*\n/m)
      .slice(1);
    expect(texts).toHaveLength(1788);
    expect(String(store.read(texts.map(keyOf))) === texts.join('')).toBe(true);
    expect(store.log.lines).toEqual([]);
    await store.close();
  });
});
