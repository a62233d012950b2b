import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createReadStream } from 'node:fs';
import { pipeline, Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { createGunzip } from 'node:zlib';
import { PACKING_BYTES, type Packing, packingOf } from '../../../shared/inspect/packing.ts';
import { decompress } from '../../directory/http/compression.ts';
import { findProgram } from '../../lab/programs.ts';
import { ByteQueue, gather } from './byte-queue.ts';
import { readTar } from './tar.ts';

/** A file, or one of an archive's. Its bytes are still packed if that could not be undone. */
export interface Unpacked {
  readonly member: string | undefined;
  readonly bytes: Buffer;
  /** The program that would have undone it. */
  readonly lacking?: string | undefined;
}

/** Of one file after unpacking. An archive may be of any size, since its files are read one by one. */
const MAX_FILE_BYTES = 256 * 1024 * 1024;
/** A compressed archive of compressed files takes three. An archive can be made to hold itself. */
const MAX_LAYERS = 4;
const PROGRAMS: Partial<Record<Packing, string>> = { xz: 'xz', lzma: 'xz', bzip2: 'bzip2', zstd: 'zstd' };

/** `-` is standard input. */
export function unpackFile(path: string): AsyncGenerator<Unpacked> {
  return unpack(path === '-' ? process.stdin : createReadStream(path), undefined, MAX_LAYERS);
}

async function* unpack(
  chunks: AsyncIterable<Buffer>,
  member: string | undefined,
  layers: number,
): AsyncGenerator<Unpacked> {
  const input = new ByteQueue(chunks);
  try {
    const start = await input.peek(PACKING_BYTES);
    const packing = packingOf(start);
    const expanded = packing && layers > 0 ? expand(input, packing) : undefined;
    if (expanded) yield* unpack(expanded, member, layers - 1);
    else if (!packing) yield { member, bytes: await gather(input.take(), MAX_FILE_BYTES) };
    else if (packing !== 'tar' || layers === 0)
      yield { member, bytes: start, lacking: layers > 0 ? PROGRAMS[packing] : undefined };
    else {
      for await (const { name, bytes } of readTar(input, MAX_FILE_BYTES)) {
        yield* unpack(Readable.from([bytes]), member ? `${member}/${name}` : name, layers - 1);
      }
    }
  } finally {
    await input.close();
  }
}

function expand(input: ByteQueue, packing: Packing): AsyncIterable<Buffer> | undefined {
  // An error reaches whoever reads the last stream.
  if (packing === 'gzip') return pipeline(input.take(), createGunzip(), () => {});
  if (packing === 'zlib') return inflate(input);
  const name = PROGRAMS[packing];
  const program = name && findProgram(name);
  return program ? expandWith(program, input) : undefined;
}

/** Node's own inflate would stop, without a word, after the first of several joined streams. */
async function* inflate(input: ByteQueue): AsyncGenerator<Buffer> {
  yield await decompress(
    await gather(input.take(), MAX_FILE_BYTES),
    'deflate',
    MAX_FILE_BYTES,
    Number.POSITIVE_INFINITY,
  );
}

/** Node has neither xz nor bzip2, and a relay should not carry a library for them. */
async function* expandWith(program: string, input: ByteQueue): AsyncGenerator<Buffer> {
  const child = spawn(program, ['-dc']);
  await once(child, 'spawn');
  const ended = Promise.all([once(child, 'close'), text(child.stderr)]);
  // If its input fails or is cut off, the program fails too.
  pipeline(input.take(), child.stdin, () => {});
  try {
    yield* child.stdout;
    const [[status], complaint] = await ended;
    if (status !== 0) throw new Error(complaint.trim().split('\n', 1)[0] || `${program} failed`);
  } finally {
    child.kill();
  }
}
