import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { expect, test } from 'vitest';
import { connectLocally } from '../../src/main/lab/sockets.ts';
import { Forwarder } from '../../src/main/testnet/forwarder.ts';
import { download, MIB, startEcho, upload, useLab, waitUntil } from '../support/tor.ts';

// Only lower bounds on time: a busy host can make anything slower.

const world = useLab();

async function line(shape, toPort = world.server.port) {
  const port = await world.lab.freePort();
  return { forwarder: world.lab.own(await Forwarder.start(port, toPort, shape)), dial: () => connectLocally(port) };
}

async function timed(action) {
  const startMs = performance.now();
  await action();
  return performance.now() - startMs;
}

test('a round trip takes twice the delay, and a new shape applies to open connections', async () => {
  const { forwarder, dial } = await line({ delayMs: 20 });
  const socket = await dial();
  const echo = startEcho(socket);
  expect(await timed(() => echo(10))).toBeGreaterThanOrEqual(40);
  forwarder.shape = { delayMs: 50 };
  expect(await timed(() => echo(10))).toBeGreaterThanOrEqual(100);
  socket.destroy();
});

test('connections share the rate', async () => {
  const { dial } = await line({ delayMs: 0, bytesPerSecond: MIB });
  const both = () => Promise.all([0, 1].map(async () => download(await dial(), MIB / 8)));
  expect(await timed(both)).toBeGreaterThanOrEqual(249);
});

test('more than it holds at once arrives intact, in each direction', async () => {
  const { dial } = await line({ delayMs: 30 });
  await download(await dial(), 6 * MIB);
  await upload(await dial(), 6 * MIB);
});

test('a reset and a refusal each reach the other end', async () => {
  const socket = await (await line({ delayMs: 5 })).dial();
  await startEcho(socket)(1);
  socket.resetAndDestroy();
  await waitUntil('the server to see the end', () => world.server.openConnections === 0);
  const refused = await (await line({ delayMs: 5 }, await world.lab.freePort())).dial();
  await once(refused.resume(), 'close');
  expect(refused.bytesRead).toBe(0);
});

test.runIf(process.platform === 'linux')('a connection keeps its source address', async () => {
  const server = createServer((socket) => socket.end(socket.remoteAddress)).listen(0, '127.0.0.1');
  await once(server, 'listening');
  const forwarder = await Forwarder.start(0, server.address().port, { delayMs: 0 });
  const socket = connect({ host: '127.0.0.1', port: forwarder.port, localAddress: '127.3.0.9' });
  const seen = await socket.setEncoding('latin1').toArray();
  forwarder.close();
  server.close();
  expect(seen.join('')).toBe('127.3.0.9');
});
