import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { toHex } from '../../../shared/bytes/encoding.ts';
import type { CertWithText, Fault } from '../../../shared/jobs/directory.ts';
import { DAY_MS } from '../../../shared/util/time.ts';
import { replaceFile } from '../../runtime/files.ts';
import { trustedIdentities } from '../settings.ts';
import { DiskQueue, ignoreAbsence } from './disk-queue.ts';
import type { StoreDeps } from './store-deps.ts';

const MAX_CERTS_PER_AUTHORITY = 8;
const KEPT_AFTER_EXPIRY_MS = 2 * DAY_MS;

/** The key certificates of our authorities, in `cached-certs`. */
export class CertStore {
  #certs: readonly CertWithText[] = [];
  #loading: Promise<void> | undefined;
  readonly #deps: StoreDeps;
  readonly #path: string;
  readonly #disk: DiskQueue;

  constructor(deps: StoreDeps) {
    this.#deps = deps;
    this.#path = join(deps.cacheDirectory, 'cached-certs');
    this.#disk = new DiskQueue(deps.log);
  }

  /** Each authority's newest comes first. */
  get all(): readonly CertWithText[] {
    return this.#certs;
  }

  /** Reads the file, the first time that it is called. */
  load(): Promise<void> {
    this.#loading ??= this.#disk.run('read cached-certs', async () => {
      const bytes = await readFile(this.#path).catch(ignoreAbsence);
      if (!bytes) return;
      const { certs, faults } = await this.#deps.workers.run('readCerts', { bytes });
      for (const { reason } of faults) this.#deps.log.notice('dir', `Skipping an entry in cached-certs: ${reason}`);
      this.#merge(certs);
    });
    return this.#loading;
  }

  /** Returns what in the download was not a good certificate. */
  async add(bytes: Buffer): Promise<readonly Fault[]> {
    const { certs, faults } = await this.#deps.workers.run('readCerts', { bytes });
    if (this.#merge(certs)) {
      const content = Buffer.concat(this.#certs.map((cert) => cert.text));
      void this.#disk.run('write cached-certs', () => replaceFile(this.#path, content));
    }
    return faults;
  }

  close(): Promise<void> {
    return this.#disk.close();
  }

  #merge(offered: readonly CertWithText[]): boolean {
    const oldestExpiryMs = this.#deps.clock.wallMs() - KEPT_AFTER_EXPIRY_MS;
    const known = new Set(this.#certs);
    const usable = [...known, ...offered]
      .filter((cert) => cert.expiresMs > oldestExpiryMs)
      .sort((a, b) => b.publishedMs - a.publishedMs);
    this.#certs = trustedIdentities(this.#deps.settings.current).flatMap((identity) => {
      const byKey = new Map<string, CertWithText>();
      for (const cert of usable) {
        const key = toHex(cert.signingKeyDigest);
        if (cert.identity.equals(identity) && !byKey.has(key)) byKey.set(key, cert);
      }
      return [...byKey.values()].slice(0, MAX_CERTS_PER_AUTHORITY);
    });
    return this.#certs.some((cert) => !known.has(cert));
  }
}
