import { setImmediate as nextTurn } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';
import fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { createRing, NO_ROOM, RingReader, RingWriter } from '../../src/shared/link/ring.ts';
import { RingPort } from '../../src/shared/link/ring-port.ts';
import { serveAtOnce } from '../../src/shared/link/source.ts';
import { propertyRuns } from '../support/seeded.ts';
import { calls } from './tls-bed.ts';

const RING_BYTES = 4096;
const LONGEST = RING_BYTES / 2 - 16;

const message = fc.record({
  kind: fc.nat(9),
  link: fc.nat(),
  value: fc.integer(),
  length: fc.oneof(fc.nat(40), fc.nat(LONGEST), fc.constant(LONGEST)),
});
const payloadOf = ({ value, length }) => Buffer.alloc(length, `${value},`);
const describeMessage = (kind, link, value, payload) => `${kind} ${link} ${value} ${payload.toString('latin1')}`;
const expectedOf = (one) => describeMessage(one.kind, one.link, one.value, payloadOf(one));

function receiverInto(received) {
  return {
    message: (kind, link, value, bytes, at, length) =>
      received.push(describeMessage(kind, link, value, bytes.subarray(at, at + length))),
  };
}

test('in any order of steps, a ring keeps every message, and an empty one has room for any', () => {
  const step = fc.oneof(message, fc.constantFrom('publish', 'read one', 'read all', 'release'));
  fc.assert(
    fc.property(fc.array(step, { size: 'large' }), (steps) => {
      const memory = createRing(RING_BYTES);
      const [writer, reader] = [new RingWriter(memory), new RingReader(memory)];
      const [sent, received] = [[], []];
      for (const one of [...steps, 'publish', 'read all', 'release']) {
        if (one === 'publish') writer.publish();
        else if (one === 'release') reader.release();
        else if (typeof one === 'string') reader.read(receiverInto(received), one === 'read one' ? 1 : RING_BYTES + 1);
        else {
          const at = writer.reserve(one.length);
          if (at === NO_ROOM) continue;
          writer.bytes.set(payloadOf(one), at);
          writer.commit(one.kind, one.link, one.value, one.length);
          sent.push(expectedOf(one));
          expect(writer.hasTaken(writer.position)).toBe(false);
        }
      }
      expect(received).toEqual(sent);
      expect([writer.hasTaken(writer.position), writer.reserve(LONGEST) !== NO_ROOM]).toEqual([true, true]);
    }),
    propertyRuns(),
  );
});

test('positions wrap round after 4 GiB, and an old one still counts as taken', () => {
  const memory = createRing(2 ** 24);
  const [writer, reader] = [new RingWriter(memory), new RingReader(memory)];
  const values = [];
  for (let count = 0; count < 1200; count++) {
    writer.reserve(2 ** 22);
    writer.commit(1, 2, count, 2 ** 22);
    writer.publish();
    reader.read({ message: (_kind, _link, value) => values.push(value) }, 2 ** 24);
    reader.release();
    expect(writer.hasTaken(0)).toBe(true);
  }
  expect(values).toEqual([...Array(1200).keys()]);
});

test('the reader is woken only if it sleeps', () => {
  const memory = createRing(RING_BYTES);
  const [writer, reader] = [new RingWriter(memory), new RingReader(memory)];
  const wakes = () => {
    writer.reserve(0);
    writer.commit(1, 0, 0, 0);
    return writer.publish();
  };
  expect([wakes(), wakes(), writer.publish()]).toEqual([true, false, false]);
  reader.read(receiverInto([]), RING_BYTES);
  expect([reader.sleep(), wakes(), wakes()]).toEqual([true, true, false]);
});

// A lost wake-up shows as a run that never ends.
test('between two real threads, nothing is lost, changed or reordered, however full the rings get', async () => {
  const [ownBell, peerBell] = [calls.openBell(), calls.openBell()];
  const [inbound, outbound] = [createRing(RING_BYTES), createRing(RING_BYTES)];
  const workerData = { inbound: outbound, outbound: inbound, ownBell: peerBell, peerBell: ownBell };
  const worker = new Worker(new URL('ring-peer.js', import.meta.url), { workerData });
  const received = [];
  let onTurn = () => {};
  const owner = { ...receiverInto(received), turnEnded: () => onTurn(), serve: serveAtOnce };
  const port = new RingPort(calls, { inbound, outbound, ownBell, peerBell }, owner);
  onTestFinished(async () => {
    await worker.terminate();
    port.close();
    for (const bell of [ownBell, peerBell]) calls.close(bell);
  });
  let waited = 0;
  await fc.assert(
    fc.asyncProperty(fc.array(fc.array(message, { minLength: 1 }), { minLength: 1 }), async (batches) => {
      const sent = batches.flat().map(expectedOf);
      let [posted, copied] = [0, 0];
      for (const batch of batches) {
        for (const one of batch) port.post(one.kind, one.link, one.value, payloadOf(one), () => copied++);
        posted += batch.length;
        waited += posted - copied;
        await nextTurn();
      }
      while (received.length < sent.length) await new Promise((resolve) => (onTurn = resolve));
      expect([received.splice(0), copied]).toEqual([sent, sent.length]);
    }),
    propertyRuns(100),
  );
  expect(waited).toBeGreaterThan(0);
});
