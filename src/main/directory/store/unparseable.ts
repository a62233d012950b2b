import { mkdir, readdir, rm, stat, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { toHex } from '../../../shared/bytes/encoding.ts';
import { sha256 } from '../../../shared/crypto/digests.ts';
import type { Log } from '../../runtime/log.ts';
import { DiskQueue } from './disk-queue.ts';

const MAX_FILES = 1000;
const MAX_WAITING = 8;

/** Downloads that did not parse, kept for inspection under their SHA-256. The oldest make room for the newest. */
export class Unparseable {
  /** Sizes by name, oldest first. */
  #files: Map<string, number> | undefined;
  #waiting = 0;
  readonly #folder: string;
  readonly #maxBytes: () => number;
  readonly #log: Log;
  readonly #disk: DiskQueue;

  constructor(dataDirectory: string, maxBytes: () => number, log: Log) {
    this.#folder = join(dataDirectory, 'unparseable-descs');
    this.#maxBytes = maxBytes;
    this.#log = log;
    this.#disk = new DiskQueue(log);
  }

  keep(kind: string, bytes: Buffer, reason: string): void {
    this.#log.limited('unparseable download', 60, 'warn', 'dir', `Refusing a downloaded ${kind}: ${reason}`);
    if (bytes.length > this.#maxBytes() || this.#waiting >= MAX_WAITING) return;
    this.#waiting++;
    void this.#disk.run('keep an unparseable download', () => this.#write(kind, bytes).finally(() => this.#waiting--));
  }

  close(): Promise<void> {
    return this.#disk.close();
  }

  async #write(kind: string, bytes: Buffer): Promise<void> {
    this.#files ??= await this.#list();
    const name = toHex(sha256(bytes));
    this.#files.delete(name);
    let totalBytes = [...this.#files.values()].reduce((sum, size) => sum + size, bytes.length);
    for (const [oldest, size] of this.#files) {
      if (totalBytes <= this.#maxBytes() && this.#files.size < MAX_FILES) break;
      await rm(join(this.#folder, oldest), { force: true });
      this.#files.delete(oldest);
      totalBytes -= size;
    }
    this.#files.set(name, bytes.length);
    await writeFile(join(this.#folder, name), bytes, { mode: 0o600 });
    this.#log.info('dir', `The ${kind} that did not parse is in ${join(this.#folder, name)}.`);
  }

  async #list(): Promise<Map<string, number>> {
    await mkdir(this.#folder, { recursive: true, mode: 0o700 });
    const names = (await readdir(this.#folder)).filter((name) => /^[0-9A-F]{64}$/i.test(name));
    const files = await Promise.all(names.map(async (name) => ({ name, ...(await stat(join(this.#folder, name))) })));
    return new Map(files.sort((a, b) => a.mtimeMs - b.mtimeMs).map(({ name, size }) => [name, size]));
  }
}
