import zlib from 'node:zlib';
import { NO_BYTES } from '../../../shared/bytes/encoding.ts';
import { compressQuickly, type Encoding } from './compression.ts';

export type Compressed = Exclude<Encoding, 'identity'>;

// RFC 1950 and RFC 1952.
const ZLIB_HEADER = Buffer.of(0x78, 0x01);
const GZIP_HEADER = Buffer.of(0x1f, 0x8b, 8, 0, 0, 0, 0, 0, 0, 3);
const EMPTY_LAST_BLOCK = Buffer.of(0x03, 0x00);
const ADLER_MODULUS = 65_521;
/** Over this many bytes, neither sum can pass 2^31. */
const ADLER_RUN_BYTES = 3800;

/**
 * Compresses an answer piece by piece, and keeps nothing but a checksum in between, so that a slow reader holds no
 * compressor. With zstd each piece is a frame. With deflate and gzip all make one stream, which some readers need.
 */
export class SpoolEncoder {
  readonly #encoding: Compressed;
  #checksum: number;
  #length = 0;

  constructor(encoding: Compressed) {
    this.#encoding = encoding;
    this.#checksum = encoding === 'deflate' ? 1 : 0;
  }

  get opening(): Buffer {
    return { 'x-zstd': NO_BYTES, deflate: ZLIB_HEADER, gzip: GZIP_HEADER }[this.#encoding];
  }

  encode(piece: Buffer): Promise<Buffer> {
    this.#length += piece.length;
    if (this.#encoding === 'deflate') this.#checksum = adler32(piece, this.#checksum);
    else if (this.#encoding === 'gzip') this.#checksum = zlib.crc32(piece, this.#checksum);
    return compressQuickly(piece, this.#encoding === 'x-zstd' ? 'zstd frame' : 'deflate blocks');
  }

  get closing(): Buffer {
    if (this.#encoding === 'x-zstd') return NO_BYTES;
    const trailer = Buffer.alloc(this.#encoding === 'gzip' ? 8 : 4);
    if (this.#encoding === 'gzip') trailer.writeUInt32LE(this.#length >>> 0, trailer.writeUInt32LE(this.#checksum));
    else trailer.writeUInt32BE(this.#checksum);
    return Buffer.concat([EMPTY_LAST_BLOCK, trailer]);
  }
}

function adler32(bytes: Buffer, before: number): number {
  let low = before & 0xffff;
  let high = before >>> 16;
  for (let at = 0; at < bytes.length; ) {
    for (const end = Math.min(at + ADLER_RUN_BYTES, bytes.length); at < end; at++) {
      low = (low + (bytes[at] as number)) | 0;
      high = (high + low) | 0;
    }
    low %= ADLER_MODULUS;
    high %= ADLER_MODULUS;
  }
  return high * 0x1_0000 + low;
}
