import { randomBytes } from 'node:crypto';
import { readdirSync } from 'node:fs';
import { connect } from 'node:net';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { encodeCell, RawLink } from '../../src/main/lab/load/raw-link.ts';
import { chooseLinkThreads } from '../../src/main/link/thread-count.ts';
import { tlsTransports } from '../../src/main/link/tls-transport.ts';
import { createCore } from '../../src/main/node/core.ts';
import { SystemClock } from '../../src/main/runtime/clock.ts';
import { Account } from '../../src/main/runtime/memory.ts';
import { WriteBuffers } from '../../src/main/runtime/write-buffers.ts';
import { CELL_BYTES, CellCommand } from '../../src/shared/cells/constants.ts';
import { WrongIdentity } from '../../src/shared/link/handshake.ts';
import { RING_BYTES } from '../../src/shared/link/thread-messages.ts';
import { loadNative } from '../../src/shared/native/load.ts';
import { parseOptions } from '../../src/shared/options/parse.ts';
import { Variable } from '../../src/shared/util/signal.ts';
import { freshLinkCredentials } from '../support/link-keys.ts';
import { recordingLog } from '../support/recording-log.ts';
import { CREDENTIALS, serve } from './tls-bed.ts';

const HOST = '127.0.0.1';
const OTHER = await freshLinkCredentials();
const until = (check) => vi.waitUntil(check, { timeout: 60_000, interval: 5 });
const CIRCUIT = 1 << 31;

/** A node's links on real sockets. It notes the body of each CREATE2, and with `echoes` sends it back as padding. */
async function startRelay(torrc, { own = CREDENTIALS, echoes = false } = {}) {
  const log = recordingLog();
  const workers = [];
  const noteWorker = (worker) => workers.push(worker);
  process.on('worker', noteWorker);
  const options = new Variable(parseOptions(`CountPrivateBandwidth 1\n${torrc}`));
  const clock = new SystemClock((error) => log.bug('testing', error));
  const core = createCore({ options, clock, log, native: loadNative() });
  const relay = { ...core, log, workers, own, received: [], closed: 0 };
  core.channels.serveAs({
    credentials: () => relay.own,
    isBridge: false,
    addresses: () => [HOST],
    isKnownRelay: () => false,
    createCell(channel, _id, _command, body) {
      relay.received.push({ channel, number: body.readUInt32BE(0) });
      if (echoes) channel.outbox.sendControl(CellCommand.PADDING, body);
    },
  });
  const port = await serve((socket) => {
    socket.on('close', () => relay.closed++);
    core.channels.accept(socket, { host: HOST, port: socket.remotePort });
  });
  relay.target = { ...own.identity, orPorts: [{ host: HOST, port }] };
  onTestFinished(async () => {
    process.off('worker', noteWorker);
    await core.close();
    expect(log.lines.filter((line) => /bug/i.test(line))).toEqual([]);
    expect(core.memory.total).toBe(0);
  });
  return relay;
}

/** A client on Node's own TLS, which shares no code with the transport under test. */
async function dialRaw({ target }) {
  const socket = connect(target.orPorts[0]);
  const transport = tlsTransports(Buffer.alloc(65_536), () => socket).dial(target.orPorts[0]);
  const role = { is: 'initiator', own: undefined, expected: target };
  const link = Object.assign(new RawLink(transport, role, new WriteBuffers(new Account(() => {}))), { socket });
  link.onFailure = () => Object.assign(link, { isLost: true });
  onTestFinished(() => link.close());
  await link.opened;
  return link;
}

function numbered(count, from = 0) {
  const cell = (number) =>
    encodeCell(CIRCUIT | 1, CellCommand.CREATE2, Buffer.from(Uint32Array.of(number).buffer).reverse());
  return Buffer.concat(Array.from({ length: count }, (_, index) => cell(from + index)));
}

const request = (from, target) => new Promise((resolve) => from.channels.request(target, resolve));
const inOrder = (numbers) => numbers.every((number, index) => number === index);
const openFiles = () => readdirSync('/proc/self/fd').length;

describe.each([0, 2])('with LinkThreads %i', (threads) => {
  const relayWith = (torrc = '', more = {}) => startRelay(`LinkThreads ${threads}\n${torrc}`, more);

  test('two relays prove who they are, with credentials old and new, and a wrong identity is told apart', async () => {
    const [a, b] = [await relayWith(), await relayWith('', { own: OTHER })];
    const channel = await request(a, b.target);
    expect(channel).toMatchObject({ state: 'open', version: 5, peer: OTHER.identity, isCanonical: true });
    expect((await until(() => [...b.channels.all][0].peer)).rsaId).toEqual(CREDENTIALS.identity.rsaId);
    const impostor = { ...b.target, rsaId: randomBytes(20) };
    expect(await request(a, impostor)).toBeInstanceOf(WrongIdentity);
    b.own = CREDENTIALS;
    for (const _each of [1, 2]) await dialRaw({ target: { ...b.target, ...CREDENTIALS.identity } });
    const nobody = { rsaId: randomBytes(20), orPorts: [{ ...b.target.orPorts[0], host: '127.0.0.2' }] };
    expect((await request(a, nobody)).code).toBe('ECONNREFUSED');
  });

  test('cells keep their order, every byte is counted, and closing gives back the file descriptor', async () => {
    const relay = await relayWith('', { echoes: true });
    const link = await dialRaw(relay);
    const echoed = [];
    link.onCell = (_id, _command, bytes, at) => echoed.push(bytes.readUInt32BE(at));
    // Several times what a ring holds, against a peer that does not read at first.
    const count = Math.ceil((8 * RING_BYTES) / CELL_BYTES);
    link.transport.pause();
    link.send(numbered(count));
    await until(() => relay.received.length === count);
    link.transport.resume();
    await until(() => echoed.length === count);
    expect([inOrder(relay.received.map(({ number }) => number)), inOrder(echoed)]).toEqual([true, true]);
    // The kernel's own counts, from the peer's end.
    const { bytesRead, bytesWritten } = link.socket._handle;
    expect([relay.bandwidth.read.bytes, relay.bandwidth.write.bytes]).toEqual([bytesWritten, bytesRead]);
    expect(relay.closed).toBe(0);
    const before = openFiles();
    relay.channels.closeAll();
    await until(() => relay.closed === 1 && link.isLost && openFiles() <= before - 2);
  });

  test.each(['BandwidthRate 400 KB\nBandwidthBurst 400 KB', 'PerConnBWRate 100 KB\nPerConnBWBurst 100 KB'])(
    'no read is made without tokens under %j',
    async (torrc) => {
      const startMs = performance.now();
      const relay = await relayWith(torrc);
      const links = await Promise.all([1, 2, 3, 4].map(() => dialRaw(relay)));
      // Handshakes come before a link has a limit of its own.
      await until(() => [...relay.channels.all].every(({ state }) => state === 'open'));
      const handshakeBytes = relay.bandwidth.read.bytes;
      for (const link of links) link.send(numbered(4000));
      while (relay.received.length < 1200) {
        await nextTurn();
        const allowed = 400 * 1024 * (1 + (performance.now() - startMs) / 1000);
        expect(relay.bandwidth.read.bytes).toBeLessThanOrEqual(allowed + handshakeBytes);
      }
      expect(new Set(relay.received.map(({ channel }) => channel)).size).toBe(4);
    },
  );

  test('a link that floods gets a bounded turn before a quiet one is read', async () => {
    // Links on two threads would race, and so would a link that had yet to read its NETINFO.
    const relay = await startRelay(`LinkThreads ${Math.min(threads, 1)}`);
    const [flood, quiet] = [await dialRaw(relay), await dialRaw(relay)];
    for (const _round of [1, 2]) {
      for (const link of [flood, quiet]) link.send(numbered(1));
      await until(() => relay.received.length === 2);
      relay.received.length = 0;
    }
    // The main thread takes nothing until both sockets are filled.
    flood.transport.write(numbered(4000), () => {});
    quiet.transport.write(numbered(1, 9999), () => {});
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 300);
    await until(() => relay.received.length === 4001);
    const place = relay.received.findIndex(({ number }) => number === 9999);
    expect(place * CELL_BYTES).toBeLessThanOrEqual((threads ? 4 : 2) * 16_384);
  });

  test('padding without end before NETINFO closes the link', async () => {
    const relay = await relayWith('ProtocolWarnings 1');
    const transport = tlsTransports(Buffer.alloc(65_536), connect).dial(relay.target.orPorts[0]);
    const padding = Buffer.concat(Array(300).fill(Buffer.from([0, 0, CellCommand.VPADDING, 0, 0])));
    await new Promise((failed) =>
      transport.start({ connected() {}, secured: () => transport.write(padding, () => {}), received() {}, failed }),
    );
    transport.destroy();
    await until(() => relay.log.lines.some((line) => line.includes('too much came before NETINFO')));
  });
});

test('what waits in a ring counts as unsent, until the thread has written it', async () => {
  const relay = await startRelay('LinkThreads 1');
  const accept = vi.spyOn(relay.transports, 'accept');
  await dialRaw(relay);
  const transport = accept.mock.results[0].value;
  await until(() => [...relay.channels.all][0].state === 'open');
  transport.write(encodeCell(0, CellCommand.PADDING, Buffer.alloc(0)), () => {});
  expect(transport.unsentBytes).toBe(CELL_BYTES);
  await until(() => transport.unsentBytes === 0);
});

test('links are spread over the threads; one that dies loses only its own, and is replaced', async () => {
  const relay = await startRelay('LinkThreads 2');
  const links = [];
  for (let count = 0; count < 6; count++) links.push(await dialRaw(relay));
  const held = relay.transports.loads.map(({ links }) => links);
  const victim = held[0] >= held[1] ? 0 : 1;
  await relay.workers[victim].terminate();
  await until(() => links.filter(({ isLost }) => isLost).length === held[victim]);
  expect([relay.channels.size, relay.closed]).toEqual([held[1 - victim], held[victim]]);
  expect(relay.log.lines).toContainEqual(expect.stringMatching(/^\[warn\] A link thread ended/));
  await until(() => relay.transports.loads[victim].restarts === 1);
  // While every thread is down, the main thread takes new links itself.
  await until(() => relay.workers.length === 3);
  for (const link of [...links.filter(({ isLost }) => !isLost), await dialRaw(relay)]) link.send(numbered(1));
  await until(() => relay.received.length === held[1 - victim] + 1);
  await Promise.all(relay.workers.map((worker) => worker.terminate()));
  (await dialRaw(relay)).send(numbered(1, 7));
  await until(() => relay.received.at(-1).number === 7);
});

test('a new link goes to the thread that has been least busy', async () => {
  const relay = await startRelay('LinkThreads 2');
  await until(() => relay.workers.length === 2);
  const asked = vi.spyOn(relay.workers[0].performance, 'eventLoopUtilization');
  asked.mockImplementation(() => ({ active: Date.now() }));
  await until(() => asked.mock.calls.length > 0);
  for (let count = 0; count < 4; count++) await dialRaw(relay);
  expect(relay.transports.loads.map(({ links }) => links)).toEqual([0, 4]);
});

test.each([
  ['', 2, 16, 0],
  ['', 3, 16, 1],
  ['', 4, 16, 2],
  ['', 64, 16, 8],
  ['', 8, 1, 4],
  ['NumCPUs 4', 16, 16, 2],
  ['NumCPUs 2', 16, 16, 0],
  ['NumCPUs 8', 2, 16, 0],
  ['ORPort 0', 16, 16, 0],
  ['LinkThreads 0', 16, 16, 0],
  ['LinkThreads 12', 1, 0.25, 12],
])('%j on %i cores and %d GiB gives %i link threads', (torrc, cores, gibibytes, count) => {
  const options = parseOptions(torrc.startsWith('ORPort') ? torrc : `ORPort 9001\n${torrc}`);
  const host = { cores, memoryBytes: gibibytes * 2 ** 30, hasLinkCalls: true };
  expect(chooseLinkThreads(options, host)).toMatchObject({ count, isRefused: false });
  expect(chooseLinkThreads(options, { ...host, hasLinkCalls: false })).toMatchObject({
    count: 0,
    isRefused: count === 12,
  });
});

test.each(['-1', '1.5', 'many', '129'])('LinkThreads %s is refused', (value) => {
  expect(() => parseOptions(`LinkThreads ${value}`)).toThrow(/LinkThreads.*not auto or a whole number from 0 to 128/);
});
