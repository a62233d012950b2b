import { readSync } from 'node:fs';
import { constants, type FileHandle, open, rename, rm } from 'node:fs/promises';
import { PRIVATE_FILE } from '../../runtime/files.ts';
import { ignoreAbsence } from './disk-queue.ts';

/** Where a document's bytes are. They stay in memory until they have been written, or if they cannot be. */
export interface Placed {
  place: FileHandle | Buffer;
  offset: number;
  readonly length: number;
}

const SLICE_BYTES = 256 * 1024;
const DOCUMENTS_PER_WRITE = 128;

/**
 * It blocks, as tor's reads of the same files do. They are nearly always in the page cache, and then a read takes a
 * twentieth of the CPU that a trip to Node's thread pool does.
 */
export function readJoined(documents: readonly Placed[], scratch?: Buffer): Buffer {
  const bytes = documents.reduce((sum, { length }) => sum + length, 0);
  const joined = scratch && scratch.length >= bytes ? scratch : Buffer.allocUnsafe(bytes);
  let at = 0;
  for (const { place, offset, length } of documents) {
    at += Buffer.isBuffer(place)
      ? place.copy(joined, at, offset, offset + length)
      : readSync(place.fd, joined, at, length, offset);
  }
  return joined.subarray(0, at);
}

async function readPlaced({ place, offset, length }: Placed): Promise<Buffer> {
  if (Buffer.isBuffer(place)) return place.subarray(offset, offset + length);
  const { buffer, bytesRead } = await place.read(Buffer.allocUnsafe(length), 0, length, offset);
  return buffer.subarray(0, bytesRead);
}

/**
 * One of C tor's stores: a file that is only ever replaced whole, and a journal beside it that is only appended to.
 * A crash can leave a document in both, or half of one at the journal's end. Run one operation at a time.
 */
export class DescriptorFiles {
  #main: FileHandle | undefined;
  #journal: FileHandle | undefined;
  #mainBytes = 0;
  #journalBytes = 0;
  readonly #path: string;

  constructor(path: string) {
    this.#path = path;
  }

  get mainBytes(): number {
    return this.#mainBytes;
  }

  get journalBytes(): number {
    return this.#journalBytes;
  }

  /** Both files, in slices that end between documents. `opening` is how a document's first line starts. */
  async *slices(opening: string): AsyncGenerator<{ place: FileHandle; offset: number; bytes: Buffer }> {
    this.#main = await open(this.#path, 'r').catch(ignoreAbsence);
    this.#mainBytes = (await this.#main?.stat())?.size ?? 0;
    if (this.#main) yield* slicesOf(this.#main, this.#mainBytes, opening);
    const journal = await this.#openJournal();
    yield* slicesOf(journal, this.#journalBytes, opening);
  }

  async append<T extends Placed>(documents: readonly T[], annotate: (document: T) => string): Promise<void> {
    const journal = await this.#openJournal();
    const { bytes, move } = await layOut(documents, annotate, journal, this.#journalBytes);
    try {
      await journal.appendFile(bytes);
    } catch (error) {
      await journal.truncate(this.#journalBytes);
      throw error;
    }
    this.#journalBytes += bytes.length;
    move();
  }

  /** Replaces both files by one that holds just these documents. */
  async rewrite<T extends Placed>(documents: readonly T[], annotate: (document: T) => string): Promise<void> {
    const temporary = `${this.#path}.tmp`;
    await rm(temporary, { force: true });
    const file = await open(temporary, 'ax+', PRIVATE_FILE);
    const moves: (() => void)[] = [];
    let size = 0;
    try {
      for (let at = 0; at < documents.length; at += DOCUMENTS_PER_WRITE) {
        const { bytes, move } = await layOut(documents.slice(at, at + DOCUMENTS_PER_WRITE), annotate, file, size);
        await file.appendFile(bytes);
        size += bytes.length;
        moves.push(move);
      }
      await file.sync();
      await rename(temporary, this.#path);
    } catch (error) {
      await Promise.all([file.close(), rm(temporary, { force: true })]);
      throw error;
    }
    for (const move of moves) move();
    // Closing waits for the reads that are under way.
    await this.close();
    this.#main = file;
    this.#mainBytes = size;
    await rm(`${this.#path}.new`, { force: true });
    await this.#openJournal();
  }

  async close(): Promise<void> {
    const files = [this.#main, this.#journal];
    this.#main = this.#journal = undefined;
    await Promise.all(files.map((file) => file?.close()));
  }

  async #openJournal(): Promise<FileHandle> {
    if (this.#journal) return this.#journal;
    const journal = await open(
      `${this.#path}.new`,
      constants.O_RDWR | constants.O_CREAT | constants.O_APPEND,
      PRIVATE_FILE,
    );
    this.#journal = journal;
    this.#journalBytes = (await journal.stat()).size;
    // A torn last line would swallow the first line of the next document.
    const length = Math.min(this.#journalBytes, SLICE_BYTES);
    const tail = await readPlaced({ place: journal, offset: this.#journalBytes - length, length });
    const wholeBytes = this.#journalBytes - length + tail.lastIndexOf('\n') + 1;
    if (wholeBytes < this.#journalBytes) await journal.truncate(wholeBytes);
    this.#journalBytes = wholeBytes;
    return journal;
  }
}

/** The documents with their annotations, and the function that records their new place once they are written. */
async function layOut<T extends Placed>(
  documents: readonly T[],
  annotate: (document: T) => string,
  place: FileHandle,
  start: number,
): Promise<{ bytes: Buffer; move: () => void }> {
  const parts = await Promise.all(
    documents.map(async (document) => [Buffer.from(annotate(document)), await readPlaced(document)]),
  );
  let end = start;
  const ends = parts.map((pair) => {
    for (const part of pair) end += part.length;
    return end;
  });
  const move = (): void => {
    for (const [index, document] of documents.entries()) {
      document.place = place;
      document.offset = (ends[index] ?? 0) - document.length;
    }
  };
  return { bytes: Buffer.concat(parts.flat()), move };
}

async function* slicesOf(place: FileHandle, size: number, opening: string) {
  for (let offset = 0; offset < size; ) {
    const read = await readPlaced({ place, offset, length: Math.min(SLICE_BYTES, size - offset) });
    if (read.length === 0) return;
    const isLast = offset + read.length >= size;
    const bytes = read.subarray(0, isLast ? read.length : startOfLastDocument(read, opening) || read.length);
    yield { place, offset, bytes };
    offset += bytes.length;
  }
}

/** Including its annotations. */
function startOfLastDocument(bytes: Buffer, opening: string): number {
  let start = bytes.lastIndexOf(`\n${opening}`) + 1;
  while (start > 1) {
    const lineBefore = bytes.lastIndexOf('\n', start - 2) + 1;
    if (bytes.toString('latin1', lineBefore, lineBefore + 1) !== '@') break;
    start = lineBefore;
  }
  return start;
}
