import { createCipheriv, createHmac } from 'node:crypto';
import { once } from 'node:events';
import { connect as connectTcp, createServer } from 'node:net';
import { connect, TLSSocket } from 'node:tls';
import { expect, onTestFinished, test, vi } from 'vitest';
import { tlsTransports } from '../../src/main/link/tls-transport.ts';
import { CellCommand, DestroyReason } from '../../src/shared/cells/constants.ts';
import { freshLinkCredentials } from '../support/link-keys.ts';
import { rawLane, simTest } from '../support/sim-world.ts';

const CREDENTIALS = await freshLinkCredentials();

function cell(id, command) {
  const bytes = Buffer.alloc(514);
  bytes.writeUInt32BE(id);
  bytes[4] = command;
  return bytes;
}

async function socketPair() {
  const server = createServer({ pauseOnConnect: true, allowHalfOpen: true }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  const dialled = connectTcp(server.address().port, '127.0.0.1');
  const [accepted] = await once(server, 'connection');
  server.close();
  for (const socket of [dialled, accepted]) {
    socket.on('error', () => {});
    onTestFinished(() => socket.destroy());
  }
  return [dialled, accepted];
}

/** A secured transport. Its peer has then stepped aside, so that a test can put its own records on `wire`. */
async function securedTransport(role, options) {
  const [[ours, wire], [theirs, between]] = [await socketPair(), await socketPair()];
  const transports = tlsTransports(Buffer.alloc(65_536), () => ours);
  const transport = role === 'accepted' ? transports.accept(ours, CREDENTIALS) : transports.dial({});
  const link = { wire, failures: [] };
  onTestFinished(() => transport.destroy());
  transport.start({
    connected() {},
    secured: () => transport.write(Buffer.from('hello'), () => {}),
    received() {},
    failed: (error) => link.failures.push(error),
  });
  if (role === 'dialled') ours.emit('connect');
  const identity = { key: CREDENTIALS.tlsKeyPem, cert: CREDENTIALS.tlsCertPem };
  const peer =
    role === 'accepted'
      ? connect({ socket: theirs, rejectUnauthorized: false, ...options })
      : new TLSSocket(theirs, { isServer: true, ...identity, ...options });
  peer._handle.enableKeylogCallback();
  peer.on('error', () => {}).on('keylog', (line) => Object.assign(link, { keyLine: String(line).trim() }));
  (role === 'accepted' ? wire : between).once('data', (hello) => {
    link.serverRandom = hello.subarray(11, 43);
  });
  between.pipe(wire).pipe(between);
  await once(peer, 'data');
  wire.unpipe().pause();
  return link;
}

/** The first TLS 1.2 AES-128-GCM handshake record after Finished, sealed as the client (0) or the server (1) would. */
function handshakeRecord({ keyLine, serverRandom }, side, body) {
  const [, clientRandom, master] = keyLine.split(' ').map((hex) => Buffer.from(hex, 'hex'));
  const mac = (...parts) => createHmac('sha256', master).update(Buffer.concat(parts)).digest();
  const seed = Buffer.concat([Buffer.from('key expansion'), serverRandom, clientRandom]);
  const keys = Buffer.concat([mac(mac(seed), seed), mac(mac(mac(seed)), seed)]);
  const sequence = Buffer.of(0, 0, 0, 0, 0, 0, 0, 1);
  const header = (length) => Buffer.of(22, 3, 3, length >> 8, length & 255);
  const nonce = Buffer.concat([keys.subarray(32 + 4 * side, 36 + 4 * side), sequence]);
  const cipher = createCipheriv('aes-128-gcm', keys.subarray(16 * side, 16 * side + 16), nonce);
  cipher.setAAD(Buffer.concat([sequence, header(body.length)]));
  return Buffer.concat([header(body.length + 24), sequence, cipher.update(body), cipher.final(), cipher.getAuthTag()]);
}

test.each([['TLSv1.2'], ['TLSv1.3']])('a damaged %s record ends a link that we accepted', async (maxVersion) => {
  const { wire, failures } = await securedTransport('accepted', { maxVersion });
  wire.write(Buffer.concat([Buffer.of(23, 3, 3, 0, 64), Buffer.alloc(64)]));
  await vi.waitFor(() => expect(failures).not.toEqual([]), 60_000);
});

test.each([
  ['accepted', 0, Buffer.of(1, 0, 0, 0)],
  ['dialled', 1, Buffer.of(0, 0, 0, 0)],
])('a link that we %s ends when the peer keeps asking to renegotiate', async (role, side, request) => {
  const link = await securedTransport(role, { maxVersion: 'TLSv1.2', ciphers: 'ECDHE-RSA-AES128-GCM-SHA256' });
  link.wire.write(handshakeRecord(link, side, Buffer.alloc(16_000, request)));
  await vi.waitFor(() => expect(link.failures).not.toEqual([]), 60_000);
});

simTest('a link that hoards DESTROYs is shed before a circuit with newer data', async (world) => {
  const [guard] = world.relays;
  const honest = await world.build();
  const { stream, socket } = await world.connect(honest.streams);
  await rawLane(world, guard, world.addClient());
  const hoarder = world.links.at(-1);
  hoarder.peer.isStalled = true;
  // Ids in the wrong half are each owed a DESTROY. The last cell leaves one CREATED_FAST in a circuit's queue.
  hoarder.write(Buffer.concat(Array.from({ length: 8000 }, (_, index) => cell(index + 1, CellCommand.CREATE_FAST))));
  await world.run(20);
  hoarder.write(cell(0x8000_0001, CellCommand.CREATE_FAST));
  await world.run(5000);
  world.links[0].peer.isStalled = true;
  for (const _ of [1, 2]) {
    socket.push(Buffer.alloc(1000));
    await world.run(20);
  }
  guard.memory.limit = guard.memory.total;
  guard.memory.enforce();
  world.links[0].peer.isStalled = false;
  world.links[0].peer.flush();
  await world.run(50);
  expect([honest.ending?.reason, stream.buffered]).toEqual([undefined, 2000]);
});

simTest('dials that nobody waits for any more do not shut the door', async (world) => {
  const [guard, middle] = world.relays;
  guard.memory.capacity.limits.memory = 1 << 20;
  // The middle relay stands for an address that accepts a connection and says nothing.
  middle.channels.accept = () => {};
  for (let index = 1; index <= 20; index++) {
    const circuit = world.client.origins.create();
    const built = circuit.extend(guard.target);
    built.then(() => circuit.extend({ ...middle.target, rsaId: Buffer.alloc(20, index) })).catch(() => {});
    await world.run(30);
    circuit.close();
  }
  await world.run(1000);
  expect(guard.circuits.all.size).toBe(0);
  const raw = await rawLane(world);
  await raw.send(CellCommand.CREATE_FAST, Buffer.alloc(20));
  expect(raw.destroyReason).not.toBe(DestroyReason.RESOURCELIMIT);
});

simTest('shedding a dial of ours does not count against the relay dialled', async (world) => {
  const [guard, middle] = world.relays;
  guard.channels.request(middle.target, () => {});
  for (const channel of guard.channels.all) channel.shed();
  await world.run(50);
  const again = await world.finish(new Promise((resolve) => guard.channels.request(middle.target, resolve)));
  expect(again.message).toBeUndefined();
});
