import { deflateSync, gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { dirRequest } from '../../src/main/directory/http/client.ts';
import { zstdFrameLength } from '../../src/main/directory/http/zstd-frame.ts';
import { PeerError } from '../../src/shared/errors.ts';
import { propertyRuns } from '../support/seeded.ts';
import { VirtualClock } from '../support/virtual-clock.ts';
import { answering, askRaw } from './streams.ts';
import { inlineWorkers, RELAYS, urlName, World } from './world.ts';

const noise = fc.uint8Array({ maxLength: 20 }).map((bytes) => Buffer.from(bytes));
/** The text, with up to three stretches replaced by noise. */
const damaged = (texts) =>
  fc.tuple(texts, fc.array(fc.tuple(fc.nat(), fc.nat(20), noise), { maxLength: 3 })).map(([text, edits]) =>
    edits.reduce((bytes, [place, length, inserted]) => {
      const at = place % (bytes.length + 1);
      return Buffer.concat([bytes.subarray(0, at), inserted, bytes.subarray(at + length)]);
    }, Buffer.from(text)),
  );

test('a cache answers any request with a status, and then holds nothing', async () => {
  const cache = await new World().startCache();
  const [{ micro, server }] = RELAYS;
  const starts = ['status-vote/current/consensus', 'keys/', 'micro/', 'server/', 'extra/', ''];
  const words = ['-microdesc', '/', 'diff/', 'd/', 'fp/', 'fp-sk/', 'all', '+', '-', '.z', 'A'.repeat(64)];
  const header = fc.tuple(
    fc.constantFrom('Accept-Encoding', 'If-Modified-Since', 'Content-Length', 'X-Or-Diff-From-Consensus'),
    fc.oneof(fc.string(), fc.constantFrom('gzip', '0', '7', 'Thu, 01 Jan 2026 00:00:00 GMT')),
  );
  const request = fc
    .tuple(
      fc.constantFrom('GET', 'GET', 'POST'),
      fc.constantFrom(...starts),
      fc.array(fc.constantFrom(...words, urlName('micro', micro), urlName('server', server)), { maxLength: 4 }),
      fc.array(header, { maxLength: 3 }),
    )
    .map(([method, start, rest, headers]) =>
      [`${method} /tor/${start}${rest.join('')} HTTP/1.0`, ...headers.map((pair) => pair.join(': ')), '', ''].join(
        '\r\n',
      ),
    );
  const property = fc.asyncProperty(fc.oneof(request, damaged(request)), async (bytes) => {
    expect(await askRaw(cache.server, bytes)).toMatch(/^HTTP\/1\.0 (200|304|400|404) /);
  });
  await fc.assert(property, propertyRuns(300));
  await cache.close();
  expect([cache.log.bugCount, cache.memory.total]).toEqual([0, 0]);
});

test('the client takes any answer as a response or as the fault of the peer', async () => {
  const body = 'document '.repeat(20);
  const answers = Object.entries({ identity: Buffer.from(body), deflate: deflateSync(body), gzip: gzipSync(body) }).map(
    ([name, bytes]) => Buffer.concat([Buffer.from(`HTTP/1.0 200 OK\r\nContent-Encoding: ${name}\r\n\r\n`), bytes]),
  );
  const property = fc.asyncProperty(damaged(fc.constantFrom(...answers)), fc.nat(80), async (bytes, cut) => {
    const clock = new VirtualClock();
    const stream = answering(bytes.subarray(0, cut), bytes.subarray(cut));
    await dirRequest(stream, { path: '/' }, clock).catch((error) => expect(error).toBeInstanceOf(PeerError));
    expect([stream.destroyed, clock.pendingTimers]).toEqual([true, 0]);
  });
  await fc.assert(property, propertyRuns());
});

test.each(['micro', 'server', 'extra'])('a damaged %s download yields only what was asked for', async (kind) => {
  const digests = RELAYS.slice(1).map((relay) => relay[kind].digest.toString('latin1'));
  const download = { digests, signers: Buffer.from(RELAYS.map(({ server }) => server.text).join('')) };
  const texts = fc.constant(RELAYS.map((relay) => relay[kind].text).join(''));
  const property = fc.asyncProperty(damaged(texts), async (bytes) => {
    const { descriptors } = await inlineWorkers.run('indexDescriptors', { kind, bytes, download });
    for (const { digest } of descriptors) expect(digests).toContain(digest);
  });
  await fc.assert(property, propertyRuns(30));
});

test('a zstd frame ends inside its input, and is refused if any of it is missing', () => {
  // One with a size and a checksum, one with a repeated byte and a raw block, and a skippable one.
  const frames = ['28b52ffd24010900004100000000', '28b52ffd00001a00004109000042', '502a4d1801000000ff'];
  const whole = frames.map((hex) => Buffer.from(hex, 'hex'));
  for (const frame of whole) expect(zstdFrameLength(Buffer.concat([frame, frame]))).toBe(frame.length);
  const property = fc.property(damaged(fc.constantFrom(...whole)), (bytes) => {
    let length: number;
    try {
      length = zstdFrameLength(bytes);
    } catch (error) {
      return void expect(error).toBeInstanceOf(PeerError);
    }
    expect(length).toBeLessThanOrEqual(bytes.length);
    expect(() => zstdFrameLength(bytes.subarray(0, length - 1))).toThrow(PeerError);
  });
  fc.assert(property, propertyRuns());
});
