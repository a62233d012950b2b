import zlib from 'node:zlib';
import { codeOf, messageOf, PeerError } from '../../../shared/errors.ts';
import { zstdFrameLength } from './zstd-frame.ts';

export type Encoding = 'x-zstd' | 'deflate' | 'gzip' | 'identity';

type Operation<T> = (input: Buffer, options: object, done: (error: Error | null, output: T) => void) => void;
interface Expanded {
  readonly buffer: Buffer;
  readonly engine: { readonly bytesWritten: number };
}

// Node has zstd from 22.15; its types for version 20 know neither that nor what the `info` option returns.
const operations = zlib as unknown as Partial<
  Record<'zstdCompress' | 'deflate' | 'deflateRaw' | 'gzip', Operation<Buffer>> &
    Record<'zstdDecompress' | 'inflate' | 'gunzip', Operation<Expanded>> & {
      zstdCompressSync(input: Buffer, options: object): Buffer;
    }
>;
const CODECS = {
  'x-zstd': { compress: operations.zstdCompress, expand: operations.zstdDecompress },
  deflate: { compress: operations.deflate, expand: operations.inflate },
  gzip: { compress: operations.gzip, expand: operations.gunzip },
};

/** Best first. */
export const ENCODINGS: readonly Encoding[] = [
  ...(operations.zstdCompress ? (['x-zstd'] as const) : []),
  'deflate',
  'gzip',
  'identity',
];
/** Known to every Tor, so that they single nobody out. */
export const PLAIN_ENCODINGS: readonly Encoding[] = ['deflate', 'gzip', 'identity'];

const BOMB_RATIO = 25;
const BOMB_CHECKED_AFTER_BYTES = 5 * 2 ** 20;
/** Each costs a trip to the thread pool. An answer of Ramson's has a zstd frame for each MiB, and tor's have a few. */
const MAX_JOINED_STREAMS = 64;
const OUTPUT_CHUNK_BYTES = 64 * 1024;
const ZSTD_C_COMPRESSION_LEVEL = 100;
const ZSTD_D_WINDOW_LOG_MAX = 100;
/** 8 MiB, as for HTTP (RFC 9659). Otherwise a frame of ten bytes could have 128 MiB set aside. */
const ZSTD_LIMITS = { params: { [ZSTD_D_WINDOW_LOG_MAX]: 23 } };

/** Runs on Node's thread pool. */
export async function compress(input: Buffer, encoding: Encoding): Promise<Buffer> {
  return encoding === 'identity' ? input : run(CODECS[encoding].compress, input, { chunkSize: OUTPUT_CHUNK_BYTES });
}

/**
 * For bytes that only one reader will get. More blocks may follow those of deflate, which runs on Node's thread pool.
 * zstd blocks for 2 ms a MiB: on another core it would take twice the CPU.
 */
export async function compressQuickly(input: Buffer, into: 'zstd frame' | 'deflate blocks'): Promise<Buffer> {
  const chunkOf = (bytes: number): number => Math.max(zlib.constants.Z_MIN_CHUNK, bytes);
  if (into === 'zstd frame') {
    if (!operations.zstdCompressSync) throw new Error('this version of Node lacks the encoding');
    const chunkSize = chunkOf(Math.min(input.length, OUTPUT_CHUNK_BYTES));
    const params = { [ZSTD_C_COMPRESSION_LEVEL]: 1 };
    return operations.zstdCompressSync(input, { chunkSize, params, pledgedSrcSize: input.length });
  }
  // Each output chunk costs a trip to the pool and back.
  const options = { chunkSize: chunkOf(input.length >> 1), level: 2, finishFlush: zlib.constants.Z_SYNC_FLUSH };
  return run(operations.deflateRaw, input, options);
}

/** Runs on Node's thread pool. The input may be several streams joined; the limits apply to their total. */
export async function decompress(
  input: Buffer,
  encoding: Encoding,
  maxBytes: number,
  bombRatio = BOMB_RATIO,
): Promise<Buffer> {
  if (encoding === 'identity') return input;
  const bombBytes = Math.max(BOMB_CHECKED_AFTER_BYTES, input.length * bombRatio);
  const tooLarge = (): PeerError =>
    new PeerError(bombBytes <= maxBytes ? 'possible compression bomb' : `body expands to over ${maxBytes} bytes`);
  let roomBytes = Math.min(bombBytes, maxBytes);
  const parts: Buffer[] = [];
  for (let rest = input; rest.length > 0; ) {
    if (parts.length === MAX_JOINED_STREAMS) throw new PeerError(`over ${MAX_JOINED_STREAMS} joined streams`);
    const { buffer, engine } = await expandFirst(rest, encoding, roomBytes + 1).catch((error: unknown) => {
      if (codeOf(error) === 'ERR_BUFFER_TOO_LARGE') throw tooLarge();
      throw new PeerError(`corrupt ${encoding} data: ${messageOf(error)}`);
    });
    roomBytes -= buffer.length;
    if (roomBytes < 0) throw tooLarge();
    // A short result is a view of a whole output chunk.
    parts.push(buffer.length < OUTPUT_CHUNK_BYTES ? Buffer.from(buffer) : buffer);
    rest = rest.subarray(engine.bytesWritten);
  }
  return Buffer.concat(parts);
}

async function expandFirst(input: Buffer, encoding: keyof typeof CODECS, maxOutputLength: number): Promise<Expanded> {
  const { expand } = CODECS[encoding];
  const options = { info: true, maxOutputLength, chunkSize: OUTPUT_CHUNK_BYTES };
  if (encoding !== 'x-zstd') return run(expand, input, options);
  return run(expand, input.subarray(0, zstdFrameLength(input)), { ...options, ...ZSTD_LIMITS });
}

function run<T>(operation: Operation<T> | undefined, input: Buffer, options: object): Promise<T> {
  return new Promise((resolve, reject) => {
    if (!operation) throw new Error('this version of Node lacks the encoding');
    operation(input, options, (error, output) => (error ? reject(error) : resolve(output)));
  });
}
