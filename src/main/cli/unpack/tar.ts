// POSIX's ustar and pax formats, and GNU's long names. Nothing is written to disk, so a name is only a label.
import { isTarHeader } from '../../../shared/inspect/packing.ts';
import { type ByteQueue, gather } from './byte-queue.ts';

const BLOCK_BYTES = 512;
const PLAIN_FILE = ['0', '\0', '7'];
/** Links, devices, folders and pipes: whatever size they state, no data follows. */
const WITHOUT_DATA = /^[1-6]$/;

/** The plain files of an archive, or of several that were joined. */
export async function* readTar(input: ByteQueue, maxBytes: number): AsyncGenerator<{ name: string; bytes: Buffer }> {
  const take = async (length: number): Promise<Buffer> => {
    const bytes = await gather(input.take(length), length);
    if (bytes.length < length) throw new Error('the archive is cut short');
    return bytes;
  };
  let longName: string | undefined;
  let isClosed = false;
  while (!isClosed || (await input.peek(1)).length > 0) {
    const header = await take(BLOCK_BYTES);
    isClosed = header.every((byte) => byte === 0);
    if (isClosed) continue;
    const type = header.toString('latin1', 156, 157);
    const size = WITHOUT_DATA.test(type) ? 0 : Number.parseInt(textAt(header, 124, 12), 8);
    if (!isTarHeader(header) || !(size >= 0)) throw new Error('the archive has a damaged header');
    const name = longName ?? nameIn(header);
    if (size > maxBytes) throw new Error(`${name} is over ${maxBytes} bytes long`);
    const bytes = (await take(Math.ceil(size / BLOCK_BYTES) * BLOCK_BYTES)).subarray(0, size);
    if (type === 'L') longName = textAt(bytes, 0, size);
    else if (type === 'x') longName = /^\d+ path=(.*)$/m.exec(bytes.toString())?.[1];
    else longName = undefined;
    if (PLAIN_FILE.includes(type)) yield { name, bytes };
  }
}

function nameIn(header: Buffer): string {
  const folder = textAt(header, 257, 6) === 'ustar' ? textAt(header, 345, 155) : '';
  return (folder && `${folder}/`) + textAt(header, 0, 100);
}

function textAt(block: Buffer, start: number, length: number): string {
  return block.toString('utf8', start, start + length).split('\0', 1)[0] ?? '';
}
