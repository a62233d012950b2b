import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import zlib from 'node:zlib';
import { expect, test } from 'vitest';
import { decompress, ENCODINGS } from '../../src/main/directory/http/compression.ts';
import { sampleMicrodescriptors } from '../../src/main/lab/load/microdescriptors.ts';
import { toBase64 } from '../../src/shared/bytes/encoding.ts';
import { sha256 } from '../../src/shared/crypto/digests.ts';
import { askRaw } from './streams.ts';
import { temporaryFolder, World } from './world.ts';

const TEXTS = sampleMicrodescriptors(2500);
const nameOf = (text) => toBase64(sha256(text));
/** What tor does: it sends them in the order of their digests, as one stream at the lowest level. */
const AS_TOR = {
  'x-zstd': (text) => zlib.zstdCompressSync(text, { params: { [zlib.constants.ZSTD_c_compressionLevel]: 1 } }),
  deflate: (text) => zlib.deflateSync(text, { level: 1 }),
};

test('an answer of 500 microdescriptors is whole, no larger than tor would make it, and nowhere like a bomb', async () => {
  const folder = temporaryFolder();
  writeFileSync(
    join(folder, 'cached-microdescs'),
    TEXTS.map((text) => `@last-listed 2026-01-01 00:00:00\n${text}`).join(''),
  );
  const { server } = await new World().startCache('', { folder });
  const asked = TEXTS.map((text) => [sha256(text), text])
    .sort(([a], [b]) => a.compare(b))
    .slice(0, 500)
    .map(([, text]) => text);
  const request = `GET /tor/micro/d/${asked.map(nameOf).join('-')} HTTP/1.0\r\n`;
  for (const encoding of ENCODINGS.filter((name) => name in AS_TOR)) {
    const answer = await askRaw(server, `${request}Accept-Encoding: ${encoding}\r\n\r\n`);
    const body = Buffer.from(answer.slice(answer.indexOf('\r\n\r\n') + 4), 'latin1');
    const text = String(await decompress(body, encoding, 2 ** 24));
    expect(text.split(/^(?=onion-key)/m).sort()).toEqual(asked.toSorted());
    expect(body.length).toBeLessThanOrEqual(AS_TOR[encoding](asked.join('')).length);
    // Old clients give up on an answer whose first 64 KiB or more have expanded 25 times.
    for (let length = 2 ** 16; length < text.length; length *= 2)
      expect(length / AS_TOR[encoding](text.slice(0, length)).length).toBeLessThan(5);
  }
});
