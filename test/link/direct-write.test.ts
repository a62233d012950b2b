import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { buffer } from 'node:stream/consumers';
import { expect, onTestFinished, test } from 'vitest';
import { directWriterOf } from '../../src/main/runtime/socket-internals.ts';

async function pair() {
  const server = createServer({ pauseOnConnect: true });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const near = connect(server.address().port, '127.0.0.1');
  const [[far]] = await Promise.all([once(server, 'connection'), once(near, 'connect')]);
  server.close();
  onTestFinished(() => void [near, far].map((socket) => socket.destroy()));
  return { near, far, write: directWriterOf(near) };
}

test('direct writes stop at a full socket, never overtake a queued one, and are counted', async () => {
  const { near, far, write } = await pair();
  const ones = Buffer.alloc(1 << 20, 1);
  let total = 0;
  for (let taken = 1; taken > 0; total += taken) taken = write(ones, ones.length);
  expect([total > 0, near.destroyed]).toEqual([true, false]);
  near.cork();
  near.write(Buffer.of(2, 2));
  const received = buffer(far);
  expect(write(Buffer.of(3), 1)).toBe(0);
  near.end();
  const bytes = await received;
  expect([bytes.length, bytes.indexOf(2), near.bytesWritten]).toEqual([total + 2, total, total + 2]);
});

test('a reset is reported as from any write, and a closed descriptor is left alone', async () => {
  const { near, far, write } = await pair();
  const failed = once(near, 'error');
  far.resetAndDestroy();
  for (let tries = 0; tries < 100_000 && !near.destroyed; tries++) write(Buffer.of(1), 1);
  expect(write(Buffer.of(1), 1)).toBe(0);
  expect((await failed)[0].code).toBe('ECONNRESET');
});
