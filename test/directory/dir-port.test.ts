import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { expect, onTestFinished, test, vi } from 'vitest';
import { dirRequest } from '../../src/main/directory/http/client.ts';
import { toHex } from '../../src/shared/bytes/encoding.ts';
import { PeerError } from '../../src/shared/errors.ts';
import { Variable } from '../../src/shared/util/signal.ts';
import { answering, connectTo, PEER } from './streams.ts';
import { AUTHORITIES, CACHE, RELAYS, World } from './world.ts';

async function listen(onSocket) {
  const server = createServer({ allowHalfOpen: true, pauseOnConnect: true }, onSocket).listen(0, '127.0.0.1');
  onTestFinished(() => void server.close());
  await once(server, 'listening');
  return server.address().port;
}

async function cacheWithDirPort(world, torrc, deps = {}) {
  let accept = (_socket, _spec) => {};
  const port = await listen((socket) => accept(socket, { host: '127.0.0.1' }));
  const serve = (_kind, handler) => {
    accept = handler;
    return () => {};
  };
  const cache = await world.startCache(torrc, { ...deps, listeners: { serve } });
  return { cache, get: (path) => dirRequest(connect(port, '127.0.0.1'), { path }, world.clock) };
}

test('DirPolicy decides who is answered, and follows a reload', async () => {
  const { cache, get } = await cacheWithDirPort(new World(), 'DirPolicy reject 127.0.0.1:*');
  await expect(get('/tor/keys/all')).rejects.toThrow(PeerError);
  cache.reconfigure(`${CACHE}\nDirPolicy accept 127.0.0.0/8:*, reject *:*`);
  expect(String((await get('/tor/keys/all')).body)).toContain(AUTHORITIES[0].cert);
});

test('the DirPort answers nobody during hibernation', async () => {
  const isHibernating = new Variable(false);
  const { get } = await cacheWithDirPort(new World(), '', { isHibernating });
  expect((await get('/tor/keys/all')).status).toBe(200);
  isHibernating.set(true);
  await expect(get('/tor/keys/all')).rejects.toThrow(PeerError);
});

test('the DirPort counts against the bandwidth limit, and waits for it', async () => {
  const world = new World();
  const { cache, get } = await cacheWithDirPort(world, 'CountPrivateBandwidth 1\nRelayBandwidthRate 100 KB');
  cache.server.route('GET', '/tor/large', () => ({ status: 200, body: Buffer.alloc(400 * 1024) }));
  const startMs = world.clock.monotonicMs();
  let response = null;
  get('/tor/large').then((answer) => {
    response = answer;
  });
  await world.until(() => response, 20);
  expect(response.body.length).toBe(400 * 1024);
  expect(world.clock.monotonicMs() - startMs).toBeGreaterThan(2800);
  expect(cache.bandwidth.write.bytes).toBeGreaterThan(380 * 1024);
  expect(cache.bandwidth.read.bytes).toBeGreaterThan(0);
});

test("a public relay uses the authorities' DirPorts, and their ORPorts when those are down", async () => {
  const world = new World();
  let isDown = false;
  world.origin.route('POST', '/tor/', ({ peer, headers }) => ({
    status: 200,
    reason: headers.get('host') ?? peer.via,
  }));
  const port = await listen((socket) =>
    isDown ? socket.destroy() : world.origin.serve(socket, { ...PEER, via: 'dirport' }),
  );
  const outbound = { connect: () => connect(port, '127.0.0.1') };
  const relay = await world.start('ORPort 9001\nFetchDirInfoEarly 1', {
    outbound,
    open: () => connectTo(world.origin),
  });
  const upload = async () => (await relay.directory.uploadDescriptor('router')).map(({ reason }) => reason);
  await world.until(() => relay.directory.hasEnoughForCircuits);
  expect(await upload()).toEqual(Array(3).fill('127.0.0.1:1'));
  expect(relay.dialled).toEqual([]);

  isDown = true;
  expect(await upload()).toEqual(['begindir', 'begindir', 'begindir']);
  const { consensus } = relay.directory;
  await world.until(() => relay.directory.consensus !== consensus, 60_000);
  expect(relay.dialled.length).toBeGreaterThan(3);
});

test('at the bandwidth limit the DirPort says 503, and BEGIN_DIR is still served', async () => {
  const world = new World();
  const { cache, get } = await cacheWithDirPort(world, 'CountPrivateBandwidth 1\nRelayBandwidthRate 100 KB');
  cache.bandwidth.write.relayed.spend(world.clock.monotonicMs(), 100 * 1024 - 500);
  expect((await get('/tor/server/all')).status).toBe(503);
  expect((await cache.ask('/tor/server/all')).status).toBe(200);
});

test('a relay that is not listed needs no authority', async () => {
  const world = new World();
  const outbound = { connect: () => answering('HTTP/1.0 503 Directory busy\r\n\r\n') };
  const fallback = `FallbackDir 127.0.0.1:1 orport=1 id=${toHex(RELAYS[0].rsaId)} weight=1000000000`;
  const connect = vi.spyOn(outbound, 'connect');
  const { directory } = await world.start(`ORPort 9001\n${fallback}`, { outbound, ownRsaId: () => Buffer.alloc(20) });
  await world.until(() => directory.hasEnoughForCircuits, 1000);
  expect(connect).not.toHaveBeenCalled();
});

test('a listed relay turns to other caches when the authorities keep it waiting in vain', async () => {
  const world = new World();
  let isSilent = false;
  const timeOut = () => {
    world.clock.advance(2 * 60_000);
    throw new Error('timed out');
  };
  const outbound = { connect: timeOut };
  const open = ({ v3Identity }) => (isSilent && v3Identity ? timeOut() : connectTo(world.origin));
  const { directory, dialled } = await world.start('ORPort 9001', { outbound, open, ownRsaId: () => RELAYS[0].rsaId });
  await world.until(() => directory.hasEnoughForCircuits, 1000);
  isSilent = true;
  const { consensus } = directory;
  await world.until(() => directory.consensus !== consensus || dialled.length > 40, 60_000);
  expect(directory.consensus).not.toBe(consensus);
  expect(dialled.at(-1).target.nickname).toMatch(/^relay[123]$/);
});
