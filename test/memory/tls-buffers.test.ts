import { once } from 'node:events';
import { createServer } from 'node:net';
import { connect } from 'node:tls';
import { expect, onTestFinished, test, vi } from 'vitest';
import { tlsTransports } from '../../src/main/link/tls-transport.ts';
import { freshLinkCredentials } from '../support/link-keys.ts';

const KIB = 1024;

test('a link reports its TLS buffers as growing with its largest read and write, and not with its traffic', async () => {
  const server = createServer({ pauseOnConnect: true }).listen(0, '127.0.0.1');
  const [credentials] = await Promise.all([freshLinkCredentials(), once(server, 'listening')]);
  const peer = connect({ host: '127.0.0.1', port: server.address().port, rejectUnauthorized: false, noDelay: true });
  const [socket] = await once(server, 'connection');
  const transport = tlsTransports(Buffer.alloc(64 * KIB), () => {}).accept(socket, credentials);
  onTestFinished(() => {
    for (const end of [peer, transport]) end.destroy();
    server.close();
  });
  const seen = { received: 0, grown: 0 };
  const add = (name) => (bytes) => {
    seen[name] += bytes;
  };
  transport.start({ secured() {}, failed() {}, received: add('received'), grew: add('grown') });
  const receive = async (bytes) => {
    const expected = seen.received + bytes;
    peer.write(Buffer.alloc(bytes));
    await vi.waitUntil(() => seen.received === expected, { timeout: 30_000, interval: 1 });
  };
  for (let cell = 0; cell < 50; cell++) await receive(514);
  expect(seen.grown).toBe(0);
  for (let write = 0; write < 3; write++) transport.write(Buffer.alloc(64 * KIB), () => {});
  expect(seen.grown).toBe(60 * KIB);
  await receive(2048 * KIB);
  expect(seen.grown).toBe((60 + 75) * KIB);
});
