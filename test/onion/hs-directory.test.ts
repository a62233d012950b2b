import { describe, expect, test } from 'vitest';
import { DescriptorStore } from '../../src/main/relay/onion-roles/descriptor-store.ts';
import { Memory } from '../../src/main/runtime/memory.ts';
import { NetworkParams } from '../../src/main/runtime/params.ts';
import { toBase64 } from '../../src/shared/bytes/encoding.ts';
import { HOUR_MS, MINUTE_MS } from '../../src/shared/util/time.ts';
import { recordingLog } from '../support/recording-log.ts';
import { VirtualClock } from '../support/virtual-clock.ts';
import { fakeRelay } from './fake-relay.ts';
import { inlineWorkers } from './inline-workers.ts';
import { NOW_MS, sampleService } from './samples.ts';

const THROUGH_A_RELAY = { via: 'begindir', isClient: false, address: '192.0.2.1' };

function setUp(MaxHSDirCacheBytes = 0) {
  const clock = new VirtualClock(NOW_MS);
  const log = recordingLog(clock);
  const deps = { clock, log, memory: new Memory(clock, log), params: new NetworkParams(), workers: inlineWorkers() };
  const role = fakeRelay(deps, { MaxHSDirCacheBytes });
  const { routes } = role;
  return {
    ...deps,
    role,
    upload: async (body, peer = THROUGH_A_RELAY) => (await routes.POST({ rest: '', body, peer })).status,
    download: ({ blindedKey }, peer = THROUGH_A_RELAY) => routes.GET({ rest: toBase64(blindedKey), peer }),
  };
}

describe('the HSDir role', () => {
  const service = sampleService();
  const [older, newer] = [service.publish(), service.publish({ nowMs: NOW_MS + MINUTE_MS })];

  test('it serves the highest revision, for one lifetime after its upload', async () => {
    const { upload, download, clock, memory, role } = setUp();
    const stored = [];
    role.descriptorStored.on((key) => stored.push(key));
    expect(download(service).status).toBe(404);
    expect([await upload(older), await upload(newer)]).toEqual([200, 200]);
    for (const text of [older, newer]) await expect(upload(text)).rejects.toThrow('not above');
    expect(stored).toEqual([service.blindedKey, service.blindedKey]);
    clock.advance(3 * HOUR_MS - 1);
    expect(download(service).body).toEqual(newer);
    clock.advance(MINUTE_MS);
    expect(memory.total).toBe(0);
    expect(download(service).status).toBe(404);
  });

  test('it answers neither a client’s own link nor the DirPort', async () => {
    const { upload, download } = setUp();
    await upload(older);
    for (const peer of [
      { via: 'begindir', isClient: true },
      { via: 'dirport', isClient: false },
    ]) {
      expect([await upload(newer, peer), download(service, peer).status]).toEqual([503, 503]);
    }
  });

  test('it refuses a forged descriptor, and an oversized one before any work', async () => {
    const { upload, params, workers, memory } = setUp();
    const forged = Buffer.from(older.toString().replace('revision-counter ', '$&9'));
    await expect(upload(forged)).rejects.toThrow('does not verify');
    params.update(new Map([['HSV3MaxDescriptorSize', 10_000]]));
    await expect(upload(older)).rejects.toThrow('too large');
    expect([workers.started.length, memory.total]).toEqual([1, 0]);
  });

  test('past the bound on signature checks the largest uploader gets 503, and closing releases everything', async () => {
    const { upload, workers, role, memory, clock } = setUp();
    await upload(older);
    let open = () => {};
    workers.gate = new Promise((resolve) => {
      open = resolve;
    });
    const waiting = Array.from({ length: 66 }, () => upload(newer));
    expect(await upload(newer)).toBe(503);
    const modest = upload(newer, { ...THROUGH_A_RELAY, circuit: {} });
    expect(await Promise.race([modest.then(() => 'modest'), waiting.at(-1)])).toBe(503);
    expect(workers.started).toHaveLength(3);
    role.close();
    open();
    await Promise.all(waiting);
    expect([memory.total, clock.pendingTimers]).toEqual([0, 0]);
  });

  test('tor#41006 a flood of uploads stays under the cap, and does not push out a descriptor in use', async () => {
    const { upload, download, memory } = setUp(50_000);
    await upload(older);
    download(service);
    const flood = Array.from({ length: 6 }, sampleService);
    for (const other of flood) {
      expect(await upload(other.publish())).toBe(200);
      expect(memory.accounts.hsdir.bytes).toBeLessThanOrEqual(50_000);
    }
    expect([service, flood[0], flood[5]].map((one) => download(one).status)).toEqual([200, 404, 200]);
  });

  test.each([
    ['one circuit', (at) => ({ relay: at % 20, circuit: 'greedy' })],
    ['one relay', (at) => ({ relay: 'greedy', circuit: at })],
  ])('a flood through %s that downloads its own uploads does not push out a new descriptor', (_, uploaderOf) => {
    const { clock, memory } = setUp();
    const store = new DescriptorStore(clock, memory.accounts.hsdir);
    const put = (name, from) =>
      store.put(older, { blindedKey: Buffer.from(name), revision: 1n, lifetimeMinutes: 9 }, from);
    put('modest', { relay: 3, circuit: 'modest' });
    for (let at = 0; at < 200; at++) {
      put(`greedy ${at}`, uploaderOf(at));
      store.fetch(Buffer.from(`greedy ${at}`));
      store.trim(50 * older.length);
    }
    expect([store.fetch(Buffer.from('modest')), store.fetch(Buffer.from('greedy 0'))]).toEqual([older, undefined]);
  });

  test('tor#40996 a replacement keeps the count of downloads', () => {
    const { clock, memory } = setUp();
    const store = new DescriptorStore(clock, memory.accounts.hsdir);
    const [popular, quiet] = [Buffer.from('a'), Buffer.from('b')];
    const put = (blindedKey, revision) =>
      store.put(older, { blindedKey, revision, lifetimeMinutes: 180 }, { relay: 'r', circuit: Symbol() });
    put(popular, 1n);
    for (let count = 0; count < 4; count++) store.fetch(popular);
    put(popular, 2n);
    put(quiet, 1n);
    store.fetch(quiet);
    store.trim(store.bytes - 1);
    expect([store.fetch(popular), store.fetch(quiet)]).toEqual([older, undefined]);
  });

  test('memory pressure trims the cache', async () => {
    const { upload, memory } = setUp(1_000_000);
    await upload(older);
    memory.limit = 10_000;
    memory.enforce();
    expect(memory.accounts.hsdir.bytes).toBe(0);
  });
});
