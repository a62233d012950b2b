import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { UnlistedDescriptors } from '../../src/main/directory/unlisted-descriptors.ts';
import { descriptorCommands } from '../../src/main/operator/control/commands/descriptors.ts';
import { descriptorInfo } from '../../src/main/operator/control/info/descriptor-info.ts';
import { downloadInfo } from '../../src/main/operator/control/info/download-info.ts';
import { getInfoCommand } from '../../src/main/operator/control/info/get-info.ts';
import { toHex } from '../../src/shared/bytes/encoding.ts';
import { Variable } from '../../src/shared/util/signal.ts';
import { DAY_MS, parseTime } from '../../src/shared/util/time.ts';
import { AUTHORITIES, inlineWorkers, RELAYS, START_MS, World } from '../directory/world.ts';
import { sampleRelay } from '../support/sample-documents.ts';

const OFFLINE = 'DisableNetwork 1';
const stranger = await sampleRelay(START_MS);
const STRANGER = toHex(stranger.rsaId);

/** The directory's part of a control port. `post` gives a status, and `get` an answer or a status. */
function control({ clock }, { directory }) {
  const unlisted = new UnlistedDescriptors({
    directory,
    clock,
    workers: inlineWorkers,
    ownRsaId: () => undefined,
    isOurBridge: () => false,
  });
  const deps = { directory, unlisted, clock, options: new Variable({}) };
  const commands = {
    ...descriptorCommands(unlisted),
    ...getInfoCommand({ ...descriptorInfo(deps), ...downloadInfo(deps) }),
  };
  const run = async (name, rest, body) => {
    const [line] = await commands[name]({ name, rest, body }, { pace() {} }).catch((error) => [error]);
    return line.status ?? (line.data ? String(line.data) : line.replace(/.*=/, ''));
  };
  const get = (key) => run('GETINFO', key);
  const status = async (key) =>
    Object.fromEntries([...(await get(`downloads/${key}`)).matchAll(/(\S+) (.*)/g)].map((match) => match.slice(1)));
  return { get, status, post: (rest, text) => run('+POSTDESCRIPTOR', rest, text) };
}

describe('POSTDESCRIPTOR', () => {
  test('takes only a well-signed descriptor, and only a newer one in its place', async () => {
    const world = new World();
    const { post, get } = control(world, await world.start(OFFLINE));
    const [older, first, newer] = [-1000, 0, 1000].map(
      (ms) => stranger.descriptor({ publishedMs: START_MS + ms }).text,
    );
    const bad = [first.replace('uptime 5', 'uptime 6'), `@purpose bridge\n${first}`, first + first, first.slice(0, -9)];
    for (const text of bad) expect(await post('', text)).toBe(554);
    expect(await get(`desc/id/${STRANGER}`)).toBe(552);
    const statuses = [];
    for (const text of [first, first, older, newer]) statuses.push(await post('', text));
    expect([statuses, await get('desc/name/sample')]).toEqual([['OK', 251, 251, 'OK'], newer]);
    world.clock.advance(8 * DAY_MS);
    expect(await get('desc/all-recent')).toBe('');
    expect(await post('', stranger.descriptor({ publishedMs: START_MS + DAY_MS }).text)).toBe(251);
  });

  test('a cache never serves it, and keeps it through a rewrite of its file only with cache=yes', async () => {
    const world = new World();
    const cache = await world.startCache();
    const { post, get } = control(world, cache);
    const [kept, passing] = [stranger, await sampleRelay(START_MS)];
    expect(await post('', kept.descriptor().text)).toBe(251);
    const contact = 'x'.repeat(15_000);
    expect(await post('purpose=controller', passing.descriptor().text)).toBe('OK');
    for (let step = 0; step < 6; step++) {
      const { text } = kept.descriptor({ contact, publishedMs: START_MS + 1000 * step });
      expect(await post('purpose=bridge cache=yes', text)).toBe('OK');
    }
    const text = await get(`desc/id/${STRANGER}`);
    for (const path of [`fp/${STRANGER}`, `fp/${toHex(passing.rsaId)}`, `d/${toHex(passing.descriptor().digest)}`]) {
      expect((await cache.ask({ path: `/tor/server/${path}` })).status).toBe(404);
    }
    const fetched = await get(`desc-annotations/id/${toHex(RELAYS[0].rsaId)}`);
    expect(fetched).toMatch(/^@downloaded-at 2026-01-01 \S+\n@source "127.0.0.1"\n$/);
    const rewritten = join(cache.folder, 'cached-descriptors');
    await world.until(() => existsSync(rewritten));
    await cache.close();
    expect(readFileSync(rewritten, 'utf8')).toContain('@purpose bridge\nrouter sample');

    const restarted = control(world, await world.start(OFFLINE, { folder: cache.folder }));
    const keys = [`desc/id/${STRANGER}`, `desc/id/${toHex(passing.rsaId)}`, `desc-annotations/id/${STRANGER}`];
    expect(await Promise.all([...keys, `desc-annotations/id/${toHex(RELAYS[0].rsaId)}`].map(restarted.get))).toEqual([
      text,
      552,
      '@source controller\n@purpose bridge\n',
      fetched,
    ]);
  });

  test('one that the consensus lists takes the place of a download that fails', async () => {
    const world = new World();
    world.descriptors = () => '';
    const node = await world.start('UseMicrodescriptors 0');
    const { post, status } = control(world, node);
    const key = `desc/${toHex(RELAYS[0].server.digest)}`;
    await world.until(() => node.directory.consensus, 1000);
    await world.until(async () => Number((await status(key))['n-download-failures']) >= 2, 1000);
    for (const { server } of RELAYS) expect(await post('', server.text)).toBe('OK');
    expect(node.directory.hasEnoughForCircuits).toBe(true);
    await world.until(async () => (await status(key))['n-download-failures'] === '0');
  });
});

describe('downloads/*', () => {
  test('first attempts are counted while no server answers', async () => {
    const world = new World();
    const node = await world.start('', { open: () => Promise.reject(new Error('refused')) });
    const { status } = control(world, node);
    await world.until(async () => (await status('networkstatus/ns'))['n-download-failures'] === '3', 500);
    const now = await status('networkstatus/ns/bootstrap');
    expect([now['n-download-attempts'], node.dialled.length]).toEqual(['3', 3]);
    await world.until(() => node.dialled.length === 4, 100);
    expect(Math.abs(parseTime(now['next-attempt-at']) - world.clock.wallMs())).toBeLessThan(1500);
  });

  test('a certificate that does not come is counted until it does', async () => {
    const world = new World();
    const stop = world.origin.route('GET', '/tor/keys/', () => ({ status: 404 }));
    const node = await world.start();
    const { get, status } = control(world, node);
    const key = `cert/fp/${toHex(AUTHORITIES[0].identity)}`;
    await world.until(async () => (await status(key))['n-download-failures'] !== '0', 1000);
    const pair = `${key}/${(await get(`downloads/${key}/sks`)).trim()}`;
    expect(Number((await status(pair))['n-download-failures'])).toBeGreaterThan(0);
    stop();
    await world.until(() => node.directory.hasEnoughForCircuits, 1000);
    expect((await status(pair))['n-download-failures']).toBe('0');
    const nextMs = parseTime((await status('networkstatus/microdesc'))['next-attempt-at']);
    expect(nextMs).toBeGreaterThan(node.directory.consensus.freshUntilMs);
  });
});

test('a dormant client fetches nothing, and catches up when it wakes', async () => {
  const world = new World();
  const dormancy = new Variable(false);
  const { directory, dialled } = await world.start('', { dormancy });
  await world.until(() => directory.hasEnoughForCircuits, 1000);
  dormancy.set(true);
  const before = dialled.length;
  await world.until(() => !directory.hasEnoughForCircuits, DAY_MS / 4);
  expect(dialled).toHaveLength(before);
  dormancy.set(false);
  await world.until(() => directory.hasEnoughForCircuits, 1000);
});
