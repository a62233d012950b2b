import { randomBytes } from 'node:crypto';
import { setImmediate } from 'node:timers/promises';
import { deflateSync, gunzipSync, gzipSync, inflateSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { dirRequest } from '../../src/main/directory/http/client.ts';
import { compress, decompress, ENCODINGS } from '../../src/main/directory/http/compression.ts';
import { DirServer } from '../../src/main/directory/http/server.ts';
import { SharedDocument } from '../../src/main/directory/http/shared-document.ts';
import { Memory } from '../../src/main/runtime/memory.ts';
import { PeerError } from '../../src/shared/errors.ts';
import { HOUR_MS, MINUTE_MS } from '../../src/shared/util/time.ts';
import { recordingLog } from '../support/recording-log.ts';
import { VirtualClock } from '../support/virtual-clock.ts';
import { answering, ask, askRaw, connectTo, PEER, streamPair } from './streams.ts';

const MIB = 2 ** 20;
const LIMIT = 16 * MIB;
const PACKERS = [
  ['deflate', deflateSync],
  ['gzip', gzipSync],
];

describe('compression', () => {
  test.each(ENCODINGS)('%s gives back what went in, also from joined streams', async (encoding) => {
    const parts = await Promise.all(['one ', 'two'].map((text) => compress(Buffer.from(text), encoding)));
    expect(String(await decompress(Buffer.concat(parts), encoding, LIMIT))).toBe('one two');
  });

  test.each(PACKERS)('tor#41275 the bomb limit covers joined %s streams', async (encoding, pack) => {
    const joined = Buffer.concat(Array(6).fill(pack(Buffer.alloc(MIB))));
    await expect(decompress(joined, encoding, LIMIT)).rejects.toThrow('compression bomb');
  });

  test.each(ENCODINGS.filter((name) => name !== 'identity'))(
    'tor#41274 a truncated %s stream is an error',
    async (encoding) => {
      const packed = await compress(randomBytes(100), encoding);
      for (const length of [1, 50, packed.length - 1]) {
        await expect(decompress(packed.subarray(0, length), encoding, LIMIT)).rejects.toThrow(PeerError);
      }
    },
  );

  test.each(PACKERS)('tor#40739 small dense %s input is fine, and corrupt input is no bomb', async (encoding, pack) => {
    const packed = pack(Buffer.alloc(4 * MIB));
    expect((await decompress(packed, encoding, LIMIT)).length).toBe(4 * MIB);
    await expect(decompress(packed.fill(0xff, 10, 20), encoding, LIMIT)).rejects.toThrow(`corrupt ${encoding} data`);
  });

  test('endless empty streams are refused', async () => {
    const joined = Buffer.concat(Array(65).fill(deflateSync('')));
    await expect(decompress(joined, 'deflate', LIMIT)).rejects.toThrow('joined streams');
  });

  test.each(ENCODINGS.filter((name) => name !== 'identity'))(
    'bytes after a %s stream are an error',
    async (encoding) => {
      const packed = await compress(Buffer.from('text'), encoding);
      await expect(decompress(Buffer.concat([packed, Buffer.from('junk')]), encoding, LIMIT)).rejects.toThrow(
        PeerError,
      );
    },
  );

  describe.skipIf(!ENCODINGS.includes('x-zstd'))('zstd, from Node 22.15', () => {
    const expand = (...parts) => decompress(Buffer.concat(parts), 'x-zstd', LIMIT);
    const letterA = (windowLog) => Buffer.of(0x28, 0xb5, 0x2f, 0xfd, 0, (windowLog - 10) << 3, 9, 0, 0, 0x41);

    test('a frame may ask for a window of 8 MiB, and no more', async () => {
      expect(String(await expand(letterA(23)))).toBe('A');
      await expect(expand(letterA(24))).rejects.toThrow(PeerError);
      await expect(expand(letterA(23), letterA(24))).rejects.toThrow(PeerError);
    });

    test('a skippable frame is passed over', async () => {
      expect(String(await expand(Buffer.from('5f2a4d1801000000ff', 'hex'), letterA(10)))).toBe('A');
    });

    test('the limits cover joined frames', async () => {
      await expect(expand(...Array(1025).fill(letterA(10)))).rejects.toThrow('joined streams');
      const packed = await compress(Buffer.alloc(MIB), 'x-zstd');
      await expect(expand(...Array(6).fill(packed))).rejects.toThrow('compression bomb');
    });
  });
});

describe('the client', () => {
  const get = (stream, request = {}, clock = new VirtualClock()) =>
    dirRequest(stream, { path: '/', ...request }, clock);

  test('reads an answer that comes a byte at a time', async () => {
    const bytes = Buffer.concat([
      Buffer.from('HTTP/1.0 200 OK\r\ncontent-ENCODING: deflate\r\n\r\n'),
      deflateSync('hello'),
    ]);
    const { status, body } = await get(answering(...Array.from(bytes, (byte) => Buffer.of(byte))));
    expect([status, String(body)]).toEqual([200, 'hello']);
  });

  test.each([
    ['SSH-2.0\r\n\r\n', 'not HTTP'],
    ['HTTP/1.0 200 OK\r\n', 'before the HTTP headers'],
    [`HTTP/1.0 200 OK\r\nA: ${'a'.repeat(50_000)}\r\n\r\n`, 'headers are over'],
    ['HTTP/1.0 200 OK\r\nContent-Length: 5\r\n\r\nabc', 'shorter than'],
    ['HTTP/1.0 200 OK\r\nContent-Length: -1\r\n\r\n', 'not a number'],
    ['HTTP/1.0 200 OK\r\nContent-Length: 11\r\n\r\n', 'over 10 bytes'],
    ['HTTP/1.0 200 OK\r\n\r\n01234567890', 'over 10 bytes'],
    ['HTTP/1.0 200 OK\r\nContent-Encoding: x-zstd\r\n\r\nabc', 'did not offer'],
  ])('refuses bad answer %#', async (answer, message) => {
    await expect(get(answering(answer), { maxBodyBytes: 10, anonymous: true })).rejects.toThrow(message);
  });

  test('charges an answer for as long as it is arriving', async () => {
    const clock = new VirtualClock();
    const account = new Memory(clock, recordingLog()).accounts.directory;
    const [near, far] = streamPair();
    const response = get(near, { account }, clock);
    far.write(`HTTP/1.0 200 OK\r\n\r\n${'x'.repeat(5000)}`);
    await setImmediate();
    expect(account.bytes).toBeGreaterThan(5000);
    far.end();
    await response;
    expect(account.bytes).toBe(0);
  });

  test.each([
    ['falls silent', 6 * MINUTE_MS, 1],
    ['trickles for an hour', 4 * MINUTE_MS, 15],
  ])('gives up on a server that %s', async (_name, gapMs, gaps) => {
    const clock = new VirtualClock();
    const [near, far] = streamPair();
    const outcome = get(near, {}, clock).catch((error) => error.message);
    for (let gap = 0; gap < gaps; gap++) {
      expect(near.destroyed).toBe(false);
      far.write(gap === 0 ? 'HTTP/1.0 200 OK\r\n\r\n' : 'x');
      await clock.advanceAsync(gapMs);
    }
    expect(await outcome).toBe('the server is too slow');
    expect(clock.pendingTimers).toBe(0);
  });
});

describe('the server', () => {
  const large = randomBytes(MIB);

  function setUp() {
    const clock = new VirtualClock();
    const log = recordingLog(clock);
    const memory = new Memory(clock, log);
    const server = new DirServer({ clock, log, memory });
    const document = new SharedDocument(large);
    const world = { clock, log, memory, server, reports: [], spooledBytes: 0 };
    const spool = {
      estimatedBytes: MIB,
      heldBytes: 0,
      *pieces() {
        for (let at = 0; at < MIB; at += 16_384) {
          world.spooledBytes += 16_384;
          yield large.subarray(at, at + 16_384);
        }
      },
    };
    server.route('GET', '/tor/shared', () => ({ status: 200, body: document, consensusOutcome: 'ok' }));
    server.route('GET', '/tor/spool', () => ({ status: 200, body: spool }));
    server.route('POST', '/tor/echo', ({ body }) => ({ status: 200, body }), 10);
    server.exchanged.on((report) => world.reports.push(report));
    /** Resolves once the answer has begun, and reads none of it. */
    const stall = async (path) => {
      const stream = connectTo(server);
      stream.write(`GET ${path} HTTP/1.0\r\n\r\n`);
      while (stream.readableLength < 16_384) await setImmediate();
      return stream;
    };
    return Object.assign(world, { stall });
  }

  test.each(['/tor/shared', '/tor/spool'])('sends %s in the best encoding that was offered', async (path) => {
    const { server } = setUp();
    for (const [suffix, offered, encoding, unpack] of [
      ['', 'x-tor-lzma', 'identity', Buffer.from],
      ['.z', 'identity', 'deflate', inflateSync],
      ['', 'identity, gzip', 'gzip', gunzipSync],
    ]) {
      const answer = await askRaw(server, `GET ${path}${suffix} HTTP/1.0\r\naccept-encoding: ${offered}\r\n\r\n`);
      const bodyAt = answer.indexOf('\r\n\r\n') + 4;
      expect(answer.slice(0, bodyAt)).toContain(`Content-Encoding: ${encoding}\r\n`);
      expect(unpack(Buffer.from(answer.slice(bodyAt), 'latin1')).equals(large)).toBe(true);
    }
  });

  test.each([
    ['PUT /tor/shared HTTP/1.0\r\n\r\n', 400],
    ['GET /tor/shared\r\n\r\n', 400],
    [`GET /tor/${'a'.repeat(50_000)}`, 400],
    ['POST /tor/ HTTP/1.0\r\nContent-Length: 1\r\n\r\na', 400],
    ['POST /tor/echo HTTP/1.0\r\nContent-Length: 11\r\n\r\n', 400],
    ['POST http://proxied.example/tor/echo HTTP/1.1\r\nContent-Length: 2\r\n\r\nhi', 200],
    ['GET /tor/nothing HTTP/1.0\r\n\r\n', 404],
  ])('answers request %# with the right status', async (request, status) => {
    expect(await askRaw(setUp().server, request)).toMatch(new RegExp(`^HTTP/1.0 ${status} `));
  });

  test("keeps a peer's text on one line, and a handler's bug to that stream", async () => {
    const { server, clock, log } = setUp();
    server.route('GET', '/tor/fault', ({ rest }) => {
      throw rest ? new Error('oops') : new PeerError('bad\r\nX-Injected: 1');
    });
    const { status, headers } = await ask(server, clock, '/tor/fault');
    expect([status, headers.has('x-injected')]).toEqual([400, false]);
    await expect(ask(server, clock, '/tor/fault-of-ours')).rejects.toThrow(PeerError);
    expect(log.bugCount).toBe(1);
  });

  test('charges a shared document once however many stall on it, and lets go when they time out', async () => {
    const { clock, memory, reports, stall } = setUp();
    await Promise.all(Array.from({ length: 20 }, () => stall('/tor/shared.z')));
    expect(memory.accounts.directory.bytes).toBeGreaterThan(MIB);
    expect(memory.accounts.directory.bytes).toBeLessThan(1.5 * MIB);
    await clock.advanceAsync(5 * MINUTE_MS);
    expect(reports.map(({ end }) => end)).toEqual(Array(20).fill('timeout'));
    expect([memory.total, clock.pendingTimers]).toEqual([0, 0]);
  });

  test.each(ENCODINGS)('a spool of any length arrives whole in %s', async (encoding) => {
    const { server, clock } = setUp();
    const headers = { 'Accept-Encoding': encoding };
    for (const pieces of [[], [Buffer.of(1)], [Buffer.alloc(MIB, 0xff), Buffer.of(0), large]]) {
      const body = { estimatedBytes: 0, heldBytes: 0, pieces: () => pieces };
      server.route('GET', '/tor/pieces', () => ({ status: 200, body }));
      const answer = await ask(server, clock, { path: '/tor/pieces', headers });
      expect(answer.headers.get('content-encoding')).toBe(encoding);
      expect(answer.body.equals(Buffer.concat(pieces))).toBe(true);
    }
  });

  test('readers at once each get their own bytes, and the event loop turns between their pieces', async () => {
    const { server, clock } = setUp();
    const [turnsSeen, loop] = [[], { turns: 0, isRunning: true }];
    server.route('GET', '/tor/filled/', ({ rest }) => {
      function* pieces(_, scratch) {
        for (let count = 0; count < 3; count++) {
          turnsSeen.push(loop.turns);
          yield scratch.fill(rest, 0, 100).subarray(0, 100);
        }
      }
      return { status: 200, body: { estimatedBytes: 300, heldBytes: 0, pieces } };
    });
    const letters = [...'abcd'];
    const answers = Promise.all(letters.map((letter) => ask(server, clock, `/tor/filled/${letter}`)));
    answers.finally(() => Object.assign(loop, { isRunning: false }));
    for (; loop.isRunning; loop.turns++) await setImmediate();
    expect((await answers).map(({ body }) => String(body))).toEqual(letters.map((letter) => letter.repeat(300)));
    expect(new Set(turnsSeen).size).toBe(12);
  });

  test('charges a stalled reader for the piece that it holds', async () => {
    const { server, memory, stall } = setUp();
    const body = { estimatedBytes: 2 * MIB, heldBytes: 0, pieces: () => [large, large] };
    server.route('GET', '/tor/pieces', () => ({ status: 200, body }));
    await stall('/tor/pieces.z');
    expect(memory.total / MIB).toBeCloseTo(1, 1);
  });

  test('reads no further from a spool than its reader has come', async () => {
    const world = setUp();
    await world.stall('/tor/spool.z');
    await ask(world.server, world.clock, '/tor/shared');
    expect(world.spooledBytes).toBeLessThan(MIB / 4);
  });

  test('at the memory limit sheds the reader that has stalled longest', async () => {
    const { clock, memory, reports, stall } = setUp();
    await stall('/tor/spool.z');
    clock.advance(1000);
    await stall('/tor/spool.z');
    memory.limit = memory.total;
    memory.enforce();
    expect(reports).toMatchObject([{ end: 'abandoned', durationMs: 1000 }]);
  });

  test('says 503 when short of memory, until a stalled reader can be replaced', async () => {
    const { clock, memory, server, stall } = setUp();
    await stall('/tor/shared');
    memory.limit = memory.total / 0.72;
    expect((await ask(server, clock, '/tor/shared')).status).toBe(503);
    clock.advance(10_000);
    expect((await ask(server, clock, '/tor/shared')).status).toBe(200);
  });

  test('holds at most 2,048 silent connections, and they cannot lock others out', async () => {
    const { clock, memory, server } = setUp();
    const streams = Array.from({ length: 2100 }, () => connectTo(server).resume());
    await setImmediate();
    expect(streams.filter((stream) => !stream.readableEnded)).toHaveLength(2048);
    clock.advance(10_000);
    expect((await ask(server, clock, '/tor/nothing')).status).toBe(404);
    server.close();
    clock.advance(HOUR_MS);
    expect(memory.total).toBe(0);
  });

  const [link, circuit] = [{}, {}];
  test.each([
    ['one IPv6 customer', (count) => ({ address: `2001:db8::${(count + 1).toString(16)}` })],
    ['a crowd of addresses with 32 each', (count) => ({ address: `203.0.113.${count % 64}` })],
    ['one circuit through the same relay', () => ({ link, circuit })],
  ])('%s that keeps every place busy gives way to another at once', async (_, peerOf) => {
    const { clock, server } = setUp();
    const flood = (total) => Array.from({ length: total }, (_, at) => connectTo(server, { ...PEER, ...peerOf(at) }));
    flood(2048);
    const modest = connectTo(server, { ...PEER, link, circuit: {} });
    flood(100);
    expect((await dirRequest(modest, { path: '/tor/nothing' }, clock)).status).toBe(404);
    server.close();
  });

  test('a reader is served though other things have filled the memory', async () => {
    const { clock, memory, server } = setUp();
    memory.limit = 64 * MIB;
    memory.accounts.cells.charge(50 * MIB);
    expect((await ask(server, clock, '/tor/spool')).status).toBe(200);
  });

  test('costly requests are spread over turns of the loop, and peers take turns', async () => {
    const { clock, server } = setUp();
    const served = [];
    let workedMs = 0;
    clock.monotonicMs = () => workedMs;
    server.route('GET', '/tor/costly', ({ peer }) => {
      workedMs += 2;
      served.push(peer.address);
      return { status: 200 };
    });
    for (const address of [...Array(50).fill('203.0.113.66'), '203.0.113.1'])
      connectTo(server, { ...PEER, address }).write('GET /tor/costly HTTP/1.0\r\n\r\n');
    await setImmediate();
    expect(served).toHaveLength(2);
    clock.advance(0);
    expect([served.length, served.indexOf('203.0.113.1')]).toEqual([51, 3]);
    server.close();
  });

  test('tor#41192 an abandoned consensus is not reported as served', async () => {
    const { clock, server, reports, stall } = setUp();
    (await stall('/tor/shared')).destroy();
    await ask(server, clock, '/tor/shared');
    expect(reports).toMatchObject([
      { consensusOutcome: 'ok', end: 'abandoned' },
      { consensusOutcome: 'ok', end: 'complete' },
    ]);
  });
});
