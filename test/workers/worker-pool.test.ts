import { Piscina } from 'piscina';
import { expect, onTestFinished, test, vi } from 'vitest';
import { defaultThreads, WorkerPool } from '../../src/main/runtime/worker-pool.ts';
import { PeerError } from '../../src/shared/errors.ts';
import { recordingLog } from '../support/recording-log.ts';

const entry = new URL('./probe-worker.js', import.meta.url).href;
const PATIENT = { timeout: 30_000 };

function openPool(deps = {}) {
  const pool = new WorkerPool({ log: recordingLog(), numCpus: 1, entry, ...deps });
  onTestFinished(() => pool.close());
  return pool;
}

test('Buffers come back as Buffers, and PeerErrors as PeerErrors', async () => {
  const pool = openPool();
  const value = { list: [Buffer.from('a')], map: new Map([['key', { bytes: Buffer.from('b') }]]) };
  expect(await pool.run('echo', value)).toStrictEqual(value);
  await expect(pool.run('refuse', 'bad')).rejects.toStrictEqual(new PeerError('bad'));
  expect(pool.load).toEqual({ threads: 1, pending: 0, completed: 2, failed: 0, busySeconds: 1 });
});

test.each([
  [32, 64, 2],
  [32, 512, 8],
  [32, 8192, 16],
  [4, 8192, 4],
  [1, 64, 1],
])('%i cores and a limit of %i MiB give %i threads, unless NumCPUs is set', (cores, limitMiB, threads) => {
  const memoryLimit = limitMiB * 2 ** 20;
  expect([defaultThreads(cores, memoryLimit), openPool({ numCpus: 20, memoryLimit }).size]).toEqual([threads, 20]);
});

test('threads start with the first job, end when idle, and start again', async () => {
  const pool = openPool({ idleMs: 50 });
  expect(pool.load.threads).toBe(0);
  const first = await pool.runUrgent('thread');
  await vi.waitFor(() => expect(pool.load.threads).toBe(0), PATIENT);
  expect(await pool.runUrgent('thread')).not.toBe(first);
});

test('a slow job does not hold up an urgent one', async () => {
  const pool = openPool();
  const gate = new Int32Array(new SharedArrayBuffer(4));
  const slow = pool.run('block', gate);
  expect(await pool.runUrgent('echo', 1)).toBe(1);
  expect(pool.load.pending).toBe(1);
  Atomics.store(gate, 0, 1);
  Atomics.notify(gate, 0);
  await slow;
});

test('a job does not wait for a flood of another kind', async () => {
  const pool = openPool();
  const done = [];
  const kinds = [...Array(10).fill('echo'), 'thread'];
  await Promise.all(kinds.map((kind) => pool.run(kind).then(() => done.push(kind))));
  expect(done.indexOf('thread')).toBe(2);
});

test('a dead thread fails its own job, and the jobs behind it still run', async () => {
  const pool = openPool();
  const results = await Promise.allSettled([
    pool.run('die'),
    pool.run('echo', 1),
    pool.run('die'),
    pool.run('echo', 2),
  ]);
  expect(results.map((result) => result.value ?? result.status)).toEqual(['rejected', 1, 'rejected', 2]);
  expect(pool.load).toMatchObject({ failed: 2, pending: 0 });
});

test('jobs fail, and do not wait for ever, while no thread can start', async () => {
  const log = recordingLog();
  const pool = openPool({ log, entry: new URL('./absent.js', import.meta.url).href });
  const results = await Promise.allSettled([pool.run('echo', 1), pool.run('echo', 2)]);
  expect(results.map(({ status }) => status)).toEqual(['rejected', 'rejected']);
  expect(log.lines).toEqual([expect.stringMatching(/A worker thread ended.*absent/)]);
});

test('a destroyed Piscina pool gets no more jobs', async () => {
  const [run, destroy] = ['run', 'destroy'].map((method) => vi.spyOn(Piscina.prototype, method));
  onTestFinished(() => vi.restoreAllMocks());
  const pool = openPool({ entry: new URL('./absent.js', import.meta.url).href });
  await Promise.allSettled([pool.run('echo', 1), pool.run('echo', 2)]);
  expect(run.mock.contexts.map((piscina) => piscina === destroy.mock.contexts[0])).toEqual([true, false]);
});

test("a job lost with its thread is a warning, and a job's own error is a bug", async () => {
  const log = recordingLog();
  await openPool()
    .run('die')
    .catch((error) => log.bug('testing', error));
  expect([log.bugCount, log.lines[0]]).toEqual([
    0,
    expect.stringContaining('[warn] A worker thread ended while testing'),
  ]);
  await openPool({ entry: undefined })
    .run('nothing')
    .catch((error) => log.bug('testing', error));
  expect(log.bugCount).toBe(1);
});

test('an input that cannot be cloned is a bug, not a lost thread', async () => {
  await expect(openPool().run('echo', () => {})).rejects.toMatchObject({ name: 'DataCloneError' });
});

test('closing rejects running and later jobs', async () => {
  const pool = openPool();
  const running = expect(pool.run('block', new Int32Array(new SharedArrayBuffer(4)))).rejects.toThrow();
  await pool.close();
  await running;
  await expect(pool.run('echo', 1)).rejects.toThrow(/closed/);
  expect(pool.load.threads).toBe(0);
});

test('the real entry names a job that it does not know', async () => {
  await expect(openPool({ entry: undefined }).run('nothing')).rejects.toThrow(/no handler for the job nothing/);
});
