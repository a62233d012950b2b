import { mkdir, open, readdir, readFile, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { toHex } from '../../../shared/bytes/encoding.ts';
import { sha3_256 } from '../../../shared/crypto/digests.ts';
import { MAX_CONSENSUS_BYTES } from '../../../shared/documents/consensus.ts';
import type { Flavor } from '../../../shared/documents/consensus-entries.ts';
import { formatTime, parseTime } from '../../../shared/util/time.ts';
import { replaceFile } from '../../runtime/files.ts';
import type { Log } from '../../runtime/log.ts';
import { decompress } from '../http/compression.ts';
import type { HeldConsensus } from './consensus-store.ts';
import { DiskQueue, ignoreAbsence } from './disk-queue.ts';

export interface PastConsensus {
  readonly file: string;
  readonly flavor: string;
  readonly validAfterMs: number;
  readonly digestAsSigned: string;
}

/** Three days' worth on the public network: clients with an older consensus ask for no diff. */
const MAX_KEPT_PER_FLAVOR = 72;
const FIRST_FILE_NUMBER = 1000;
/** Room for as many signatories as a consensus may have. */
const MAX_LABEL_BYTES = 8192;

/** Earlier consensuses to make diffs from, in `diff-cache` as C tor keeps them: labels, a NUL, the deflated text. */
export class ConsensusHistory {
  /** Newest first. */
  #kept: PastConsensus[] = [];
  /** Includes the files that only C tor uses. */
  #names: Set<string> | undefined;
  readonly #folder: string;
  readonly #disk: DiskQueue;

  constructor(cacheDirectory: string, log: Log) {
    this.#folder = join(cacheDirectory, 'diff-cache');
    this.#disk = new DiskQueue(log);
  }

  /** Newest first. */
  of(flavor: Flavor): PastConsensus[] {
    return this.#kept.filter((past) => past.flavor === flavor);
  }

  add(held: HeldConsensus, maxAgeMs: number): void {
    void this.#disk.run('write to diff-cache', async () => {
      this.#names ??= await this.#load();
      const {
        digestAsSigned,
        claims: { flavor, validAfterMs },
      } = held;
      for (const [rank, past] of this.of(flavor).entries()) {
        if (rank < MAX_KEPT_PER_FLAVOR && past.validAfterMs >= validAfterMs - maxAgeMs) continue;
        this.#kept = this.#kept.filter((other) => other !== past);
        await rm(join(this.#folder, past.file), { force: true });
        this.#names.delete(past.file);
      }
      if (this.#kept.some((past) => past.digestAsSigned === digestAsSigned)) return;
      let number = FIRST_FILE_NUMBER;
      while (this.#names.has(String(number))) number++;
      const file = String(number);
      await replaceFile(join(this.#folder, file), await labelled(held));
      this.#names.add(file);
      this.#kept.unshift({ file, flavor, validAfterMs, digestAsSigned });
    });
  }

  async read({ file }: PastConsensus): Promise<Buffer> {
    const content = await readFile(join(this.#folder, file));
    return decompress(content.subarray(content.indexOf(0) + 1), 'deflate', MAX_CONSENSUS_BYTES);
  }

  close(): Promise<void> {
    return this.#disk.close();
  }

  async #load(): Promise<Set<string>> {
    await mkdir(this.#folder, { recursive: true, mode: 0o700 });
    const names = (await readdir(this.#folder)).filter((name) => /^\d+$/.test(name));
    const found: PastConsensus[] = [];
    for (const file of names) {
      const labels = await readLabels(join(this.#folder, file));
      const flavor = labels.get('consensus-flavor');
      const validAfterMs = parseTime(labels.get('consensus-valid-after')?.replace('T', ' ') ?? '');
      const digestAsSigned = labels.get('sha3-digest-as-signed')?.toUpperCase();
      if (labels.get('document-type') !== 'consensus' || labels.get('compression') !== 'deflate') continue;
      if (flavor && validAfterMs && digestAsSigned) found.push({ file, flavor, validAfterMs, digestAsSigned });
    }
    this.#kept = found.sort((a, b) => b.validAfterMs - a.validAfterMs);
    return new Set(names);
  }
}

async function labelled({ claims, document, signers, wholeDigest, digestAsSigned }: HeldConsensus): Promise<Buffer> {
  const body = await document.encoded('deflate');
  const time = (wallMs: number): string => formatTime(wallMs).replace(' ', 'T');
  const labels = [
    'document-type consensus',
    `consensus-flavor ${claims.flavor}`,
    `consensus-valid-after ${time(claims.validAfterMs)}`,
    `consensus-fresh-until ${time(claims.freshUntilMs)}`,
    `consensus-valid-until ${time(claims.validUntilMs)}`,
    `consensus-signatories ${signers.join(',')}`,
    `sha3-digest-uncompressed ${wholeDigest}`,
    `sha3-digest-as-signed ${digestAsSigned}`,
    `sha3-digest ${toHex(sha3_256(body))}`,
    'compression deflate',
  ];
  return Buffer.concat([Buffer.from(`${labels.join('\n')}\n\0`), body]);
}

async function readLabels(path: string): Promise<Map<string, string>> {
  const file = await open(path, 'r').catch(ignoreAbsence);
  try {
    const start = await file?.read(Buffer.alloc(MAX_LABEL_BYTES), 0, MAX_LABEL_BYTES, 0);
    const [text = ''] = start?.buffer.toString('latin1').split('\0', 1) ?? [];
    return new Map([...text.matchAll(/^(\S+) (.*)$/gm)].map(([, key = '', value = '']) => [key, value]));
  } finally {
    await file?.close();
  }
}
