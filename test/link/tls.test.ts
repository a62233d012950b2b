import { once } from 'node:events';
import { createServer } from 'node:net';
import { connect } from 'node:tls';
import { afterEach, expect, test } from 'vitest';
import { tlsTransports } from '../../src/main/link/tls-transport.ts';
import { readCounterOf } from '../../src/main/runtime/socket-internals.ts';
import { freshLinkCredentials } from '../support/link-keys.ts';

const CREDENTIALS = await freshLinkCredentials();
const closers = [];
afterEach(() => {
  for (const close of closers.splice(0)) close();
});

/** A responder that greets each peer, and notes which buffer each read came in. */
async function listen() {
  const inbox = Buffer.alloc(65_536);
  const reads = [];
  const transports = tlsTransports(inbox, () => {});
  const server = createServer({ pauseOnConnect: true }, (socket) => {
    const transport = transports.accept(socket, CREDENTIALS);
    const greet = () => transport.write(Buffer.from('hello'), () => {});
    transport.start({
      secured: greet,
      received: (_length, bytes) => greet(reads.push({ isInbox: bytes === inbox, descriptor: transport.descriptor })),
      failed: () => transport.destroy(),
    });
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  closers.push(() => server.close());
  const dial = async (options = {}) => {
    const peer = connect({ host: '127.0.0.1', port: server.address().port, rejectUnauthorized: false, ...options });
    closers.push(() => peer.destroy());
    await once(peer, 'data');
    return peer;
  };
  return { dial, reads };
}

test.each([['TLSv1.2'], ['TLSv1.3']])('%s works, and is never resumed', async (maxVersion) => {
  const { dial } = await listen();
  const first = await dial({ maxVersion });
  const second = await dial({ maxVersion, session: first.getSession() });
  expect([second.getProtocol(), second.isSessionReused()]).toEqual([maxVersion, false]);
});

test.each([
  ['P-256', 'prime256v1'],
  ['X25519', 'X25519'],
])('tor#41134: a peer that offers only %s can connect', async (ecdhCurve, name) => {
  const { dial } = await listen();
  expect((await dial({ ecdhCurve, maxVersion: 'TLSv1.2' })).getEphemeralKeyInfo().name).toBe(name);
  expect((await dial({ ecdhCurve })).getProtocol()).toBe('TLSv1.3');
});

test('a cipher without forward secrecy is refused', async () => {
  await expect((await listen()).dial({ maxVersion: 'TLSv1.2', ciphers: 'AES128-GCM-SHA256' })).rejects.toThrow();
});

test("this Node's private fields still give reads without allocation, and the descriptor", async () => {
  const { dial, reads } = await listen();
  const peer = await dial();
  peer.write('x');
  await once(peer, 'data');
  expect([reads[0].isInbox, reads[0].descriptor > 2]).toEqual([true, true]);
});

test("this Node's handles still count the bytes that a socket has read", async () => {
  const peer = await (await listen()).dial();
  const counter = readCounterOf(peer);
  expect(counter).not.toBe(peer);
  expect(counter.bytesRead).toBe('hello'.length);
});
