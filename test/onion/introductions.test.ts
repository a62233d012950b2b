import { randomBytes } from 'node:crypto';
import { expect, test } from 'vitest';
import { ServiceCounts } from '../../src/main/onion/service/counts.ts';
import { Introductions } from '../../src/main/onion/service/introductions.ts';
import { recordingLog } from '../support/recording-log.ts';
import { VirtualClock } from '../support/virtual-clock.ts';

test('a flood through one point, to a rendezvous point that never answers, does not keep another client out', async () => {
  const clock = new VirtualClock();
  const met = [];
  const accept = async (_kind, { body }) => ({ cookie: randomBytes(20), rendezvousPoint: { rsaId: body } });
  const meet = async ({ rendezvousPoint }, signal) => {
    if (String(rendezvousPoint.rsaId) === 'honest') met.push(clock.monotonicMs());
    else await new Promise((resolve) => signal.addEventListener('abort', resolve));
  };
  const account = { charge() {}, release() {} };
  const introductions = new Introductions({
    clock,
    log: recordingLog(),
    account,
    counts: new ServiceCounts(),
    frontends: { subcredentials: async () => [] },
    workers: { runUrgent: accept },
    meet,
  });
  const [flooded, other] = [0, 1].map(() => ({ published: {}, hasSeen: () => false, remember() {} }));
  const flood = async () => {
    for (let count = 0; count < 600; count++) introductions.submit(flooded, undefined, Buffer.from('silent'));
    await clock.advanceAsync(1000);
  };
  await flood();
  introductions.submit(other, undefined, Buffer.from('honest'));
  for (let second = 0; second < 4; second++) await flood();
  expect(met).toEqual([4000]);
  introductions.close();
  await clock.advanceAsync(0);
  expect(clock.pendingTimers).toBe(0);
});
