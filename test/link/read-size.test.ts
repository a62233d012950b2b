import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { expect, onTestFinished, test, vi } from 'vitest';
import { readInto } from '../../src/main/runtime/socket-internals.ts';

test('a socket reads no more than the buffer that it was last given, and nothing while it is stopped', async () => {
  const server = createServer((accepted) => accepted.on('error', () => {}).end(Buffer.alloc(1000)));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const socket = connect(server.address().port, '127.0.0.1');
  onTestFinished(() => void server.close());
  await once(socket, 'connect');
  const lengths = [];
  const next = () => Buffer.alloc(100 * (lengths.length + 1));
  expect(readInto(socket, next(), (length) => lengths.push(length) !== 2, next)).toBe(true);
  await vi.waitUntil(() => lengths.length >= 2, 30_000);
  expect([lengths, socket.bytesRead]).toEqual([[100, 200], 300]);
  await once(socket.resume(), 'close');
  expect(lengths).toEqual([100, 200, 300, 400]);
});
