import { randomBytes } from 'node:crypto';
import { setImmediate } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { readTuning } from '../../src/main/circuit/tuning.ts';
import { OnionQueue } from '../../src/main/relay/onion-queue.ts';
import { watchHandshakeOverload } from '../../src/main/relay/stats/handshake-overload.ts';
import { Memory } from '../../src/main/runtime/memory.ts';
import { NetworkParams } from '../../src/main/runtime/params.ts';
import { WorkerPool } from '../../src/main/runtime/worker-pool.ts';
import { HandshakeType } from '../../src/shared/cells/constants.ts';
import { startNtor } from '../../src/shared/crypto/handshakes/ntor.ts';
import { startNtorV3 } from '../../src/shared/crypto/handshakes/ntor-v3.ts';
import { startTap } from '../../src/shared/crypto/handshakes/tap.ts';
import { generateRsaKey } from '../../src/shared/crypto/rsa.ts';
import { x25519KeyPair } from '../../src/shared/crypto/x25519.ts';
import { LostJob } from '../../src/shared/errors.ts';
import { HandshakeBatch } from '../../src/shared/jobs/handshakes.ts';
import { loadPrimitives } from '../../src/shared/native/primitives.ts';
import { Variable } from '../../src/shared/util/signal.ts';
import { HOUR_MS } from '../../src/shared/util/time.ts';
import { handshakeHandlers } from '../../src/workers/handshakes.ts';
import { recordingLog } from '../support/recording-log.ts';
import { VirtualClock } from '../support/virtual-clock.ts';

const { TAP, NTOR, NTOR_V3 } = HandshakeType;
const SENDER = ['192.0.2.1', 'link'];
const primitives = loadPrimitives();
const onionSecrets = {
  rsaId: randomBytes(20),
  ed25519Id: randomBytes(32),
  ntorKeys: [x25519KeyPair(), x25519KeyPair()],
  tapKeys: [await generateRsaKey()],
};
const target = { ...onionSecrets, ntorKey: onionSecrets.ntorKeys[1].publicKey };

/** Without `workers`, there is one thread whose jobs wait in `jobs` until the test ends them. */
function setUp({ workers = undefined, MaxOnionQueueDelay = 0 } = {}) {
  const clock = new VirtualClock();
  const log = recordingLog(clock);
  const [jobs, outcomes] = [[], []];
  const runUrgent = (_kind, input) => new Promise((resolve, reject) => jobs.push({ input, resolve, reject }));
  const deps = { clock, log, memory: new Memory(clock, log), params: new NetworkParams() };
  const options = new Variable({ MaxOnionQueueDelay });
  const queue = new OnionQueue({
    ...deps,
    options,
    context: {
      get tuning() {
        return readTuning(deps.params);
      },
    },
    keys: { onionSecrets },
    workers: workers ?? { size: 1, runUrgent },
  });
  const submit = (count, type = NTOR, request = Buffer.alloc(84)) =>
    Array.from({ length: count }, () => queue.submit(type, request, (outcome) => outcomes.push(outcome), SENDER));
  const finishJob = async () => {
    const { input, resolve } = jobs.shift();
    resolve(handshakeHandlers.answerHandshakes(input));
    await setImmediate();
  };
  return { ...deps, queue, jobs, outcomes, submit, finishJob };
}

test('worker threads answer every kind of handshake, and a bad one fails alone', async () => {
  const workers = new WorkerPool({ log: recordingLog(), numCpus: 2 });
  onTestFinished(() => workers.close());
  const { queue, clock, memory, params, submit, outcomes, log } = setUp({ workers });
  params.update(new Map([['cc_sendme_inc', 32]]));
  const starts = [
    [TAP, () => startTap(onionSecrets.tapKeys[0]), 'tor1/undefined'],
    [NTOR, () => startNtor(primitives, target), 'tor1/undefined'],
    [NTOR_V3, () => startNtorV3(primitives, target, { cipher: 'cgo', sendmeIncrement: 31 }), 'cgo/32'],
  ];
  submit(1, NTOR_V3, randomBytes(509));
  submit(1, NTOR, startNtor(primitives, target).request.fill(0, 52));
  const circuits = Array.from({ length: 150 }, async (_, at) => {
    const [type, start, expected] = starts[at % 3];
    const client = start();
    const copy = (answer) => ({ ...answer, keyStream: Buffer.from(answer.keyStream) });
    const { reply, ...keys } = await new Promise((done) =>
      queue.submit(type, client.request, (it) => done(copy(it)), SENDER),
    );
    expect(client.finish(reply)).toEqual(keys);
    expect(`${keys.cipher}/${keys.sendmeIncrement}`).toBe(expected);
  });
  clock.advance(0);
  await Promise.all(circuits);
  expect(outcomes).toEqual(['failed', 'failed']);
  expect(queue.counts[NTOR_V3]).toEqual({ requested: 51, answered: 50, failed: 1, dropped: 0, cancelled: 0 });
  expect([memory.total, log.bugCount]).toEqual([0, 0]);
  expect(workers.load.completed).toBeLessThan(20);
});

test('tor#41269 neither the shared memory nor the answer keeps a secret afterwards', async () => {
  const { clock, submit, jobs, finishJob, outcomes } = setUp();
  submit(1, NTOR, startNtor(primitives, target).request);
  clock.advance(0);
  const shared = Buffer.from(jobs[0].input.memory);
  expect(shared.includes(onionSecrets.ntorKeys[0].secret)).toBe(true);
  await finishJob();
  expect(shared.some(Boolean)).toBe(false);
  expect(outcomes[0].keyStream).toEqual(Buffer.alloc(92));
});

test('ten ntor requests go for each TAP one, even if TAP came first', () => {
  const { clock, submit, jobs } = setUp();
  submit(3, TAP);
  submit(22, NTOR);
  clock.advance(0);
  const { memory, count } = jobs[0].input;
  const order = Array.from({ length: count }, (_, slot) => new HandshakeBatch(memory).request(slot).type).join('');
  expect(order).toBe('2222222222022222222220220');
});

test('fifty requests are always admitted, and more only within MaxOnionQueueDelay', () => {
  const admitted = (MaxOnionQueueDelay) => setUp({ MaxOnionQueueDelay }).submit(60_000).filter(Boolean).length;
  expect([1, 100, 0, 10 ** 6].map(admitted)).toEqual([50, 401, 7001, 50_000]);
});

test('the admission rule learns what a handshake costs', async () => {
  const { clock, submit, jobs } = setUp();
  submit(64);
  clock.advance(0);
  jobs[0].resolve({ peerFaults: [], bugs: [], busyMs: 766 });
  await setImmediate();
  expect(submit(5000).filter(Boolean).length).toBe(1751);
});

test.each([
  ['requests that have waited five seconds are dropped', [], 5000],
  ['tor#41266 a cutoff of zero means one second', [['onion_queue_wait_cutoff', 0]], 1000],
])('%s', (_name, values, cutoffMs) => {
  const { clock, submit, params, outcomes } = setUp();
  params.update(new Map(values));
  submit(66);
  clock.advance(cutoffMs - 1);
  expect(outcomes).toEqual([]);
  clock.advance(1);
  expect(outcomes).toEqual(['dropped', 'dropped']);
});

test('a cancelled request is never reported, whether it was waiting or under way', async () => {
  const { clock, submit, finishJob, outcomes, jobs, memory } = setUp();
  const [first, second] = submit(3);
  first.cancel();
  clock.advance(0);
  expect(jobs[0].input.count).toBe(2);
  second.cancel();
  second.cancel();
  await finishJob();
  expect([outcomes, memory.total]).toEqual([['failed'], 0]);
});

test.each([
  ["a worker's death", new LostJob('killed'), /^\[warn\] A worker thread ended.*killed/, 0],
  ['a bug in a job', new TypeError('oops'), /^\[warn\] Bug: .*oops/, 1],
])('%s drops its batch, and the next one runs', async (_name, error, warning, bugCount) => {
  const { clock, submit, finishJob, outcomes, jobs, log } = setUp();
  submit(65);
  clock.advance(0);
  jobs.shift().reject(error);
  await setImmediate();
  await finishJob();
  expect(outcomes).toEqual([...Array(64).fill('dropped'), 'failed']);
  expect([log.lines[0], log.bugCount]).toEqual([expect.stringMatching(warning), bugCount]);
});

test.each([
  ['one link', () => SENDER, ['192.0.2.2', 'link']],
  ['many links of one address', (at) => ['192.0.2.1', at], ['192.0.2.2', 'link']],
  ['another link of the same address', () => SENDER, ['192.0.2.1', 'other']],
])('when %s has filled the queue, a newcomer is admitted and goes in the next batch', async (_, senderOf, newcomer) => {
  const { queue, clock, finishJob } = setUp({ MaxOnionQueueDelay: 100 });
  const outcomes = [];
  const submit = (name, sender) => queue.submit(NTOR, Buffer.alloc(84), (it) => outcomes.push(`${name} ${it}`), sender);
  const flood = (from) => Array.from({ length: 500 }, (_, at) => submit('greedy', senderOf(from + at)));
  flood(0);
  expect([1, 2, 3].map(() => submit('modest', newcomer))).not.toContain(undefined);
  flood(500);
  expect(queue.waiting).toBe(401);
  clock.advance(0);
  await finishJob();
  expect(outcomes.filter((it) => it.startsWith('modest'))).toEqual(Array(3).fill('modest failed'));
});

test('memory pressure takes most of the queue, from whoever holds most', () => {
  const { memory, queue, submit, outcomes } = setUp();
  queue.submit(NTOR, Buffer.alloc(84), () => outcomes.push('modest'), ['192.0.2.2', 'link']);
  submit(39);
  memory.limit = memory.accounts.handshakes.bytes;
  memory.enforce();
  expect(outcomes).toEqual(Array(36).fill('dropped'));
});

test('overload is reported for a period in which one request in a hundred was dropped', () => {
  const { clock, params, submit, queue } = setUp({ MaxOnionQueueDelay: 1 });
  let reports = 0;
  const stop = watchHandshakeOverload({ clock, params }, queue, () => reports++);
  submit(1000);
  clock.advance(6 * HOUR_MS);
  expect(reports).toBe(1);
  for (let count = 0; count < 1000; count++) submit(1)[0].cancel();
  clock.advance(6 * HOUR_MS);
  expect(reports).toBe(1);
  stop();
  expect(clock.pendingTimers).toBe(0);
});

test('closing drops everything and leaves no timer', async () => {
  const { clock, submit, finishJob, outcomes, queue, memory } = setUp();
  submit(70);
  clock.advance(0);
  queue.close();
  await finishJob();
  expect(outcomes).toEqual(Array(70).fill('dropped'));
  expect([submit(1), clock.pendingTimers, memory.total]).toEqual([[undefined], 0, 0]);
});
