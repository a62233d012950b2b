import { join } from 'node:path';
import type { DescriptorFacts, DescriptorKind, IndexedDescriptor } from '../../../shared/jobs/directory.ts';
import { Signal } from '../../../shared/util/signal.ts';
import { DAY_MS, formatTime, HOUR_MS } from '../../../shared/util/time.ts';
import type { Log } from '../../runtime/log.ts';
import { DescriptorFiles, type Placed, readJoined } from './descriptor-files.ts';
import { DiskQueue } from './disk-queue.ts';
import type { DirWorkers, StoreDeps } from './store-deps.ts';

export interface StoredDescriptor extends DescriptorFacts, Placed {
  /** When a consensus last named it. */
  listedMs: number;
  readonly annotations: string;
}

const KINDS = {
  micro: { file: 'cached-microdescs', opening: 'onion-key', annotation: 'last-listed', keepMs: 7 * DAY_MS },
  server: { file: 'cached-descriptors', opening: 'router ', annotation: 'downloaded-at', keepMs: 6 * HOUR_MS },
  extra: { file: 'cached-extrainfo', opening: 'extra-info ', annotation: undefined, keepMs: 6 * HOUR_MS },
};
const MIN_BYTES_WORTH_A_REWRITE = 64 * 1024;
const MAX_ASIDE = 10_000;
export const ASIDE_LIFETIME_MS = 5 * DAY_MS;

/** The descriptors of one kind: their text on disk, and in memory only what finds them and what paths need. */
export class DescriptorStore {
  readonly kind: DescriptorKind;
  readonly addedAside = new Signal<StoredDescriptor>();
  readonly #byDigest = new Map<string, StoredDescriptor>();
  readonly #newestByRelay = new Map<string, StoredDescriptor>();
  readonly #aside = new Map<string, StoredDescriptor>();
  readonly #memoryOnly = new WeakSet<StoredDescriptor>();
  /** Families and policies are long, and many relays have the same. */
  #sharedTexts = new Map<string, string>();
  #droppedBytes = 0;
  #loading: Promise<void> | undefined;
  #isLoaded = false;
  #isClosed = false;
  readonly #files: DescriptorFiles;
  readonly #disk: DiskQueue;
  readonly #workers: DirWorkers;
  readonly #log: Log;

  constructor(kind: DescriptorKind, deps: StoreDeps) {
    this.kind = kind;
    this.#files = new DescriptorFiles(join(deps.cacheDirectory, KINDS[kind].file));
    this.#disk = new DiskQueue(deps.log);
    this.#workers = deps.workers;
    this.#log = deps.log;
  }

  get isLoaded(): boolean {
    return this.#isLoaded;
  }

  /** By relay: those of bridges and from controllers, which share the file and which no other method gives out. */
  get aside(): ReadonlyMap<string, StoredDescriptor> {
    return this.#aside;
  }

  /** Reads the files, the first time that it is called. */
  async load(): Promise<void> {
    const { file, opening } = KINDS[this.kind];
    this.#loading ??= this.#disk.run(`read ${file}`, async () => {
      let faultCount = 0;
      if (this.#isClosed) return;
      for await (const { place, offset, bytes } of this.#files.slices(opening)) {
        const { descriptors, aside, faults } = await this.#workers.run('indexDescriptors', { kind: this.kind, bytes });
        if (this.#isClosed) return;
        faultCount += faults.length;
        for (const descriptor of descriptors) this.#index(descriptor, place, offset, descriptor.listedMs);
        for (const one of aside) this.#putAside(this.#place(one, place, offset, one.listedMs));
      }
      if (faultCount > 0) this.#log.notice('dir', `Skipped ${faultCount} damaged entries in ${file} or its journal.`);
    });
    await this.#loading;
    this.#isLoaded = true;
  }

  get(digest: string): StoredDescriptor | undefined {
    return this.#byDigest.get(digest);
  }

  newestOf(rsaId: string): StoredDescriptor | undefined {
    return this.#newestByRelay.get(rsaId);
  }

  /** The texts of those that are held, joined; in `scratch`, if they fit. */
  read(digests: readonly string[], scratch?: Buffer): Buffer {
    const held = this.#isClosed ? [] : digests.flatMap((digest) => this.#byDigest.get(digest) ?? []);
    return readJoined(held, scratch);
  }

  /** They can be read at once, and reach the disk later. */
  add(bytes: Buffer, descriptors: readonly IndexedDescriptor[], nowMs: number): void {
    const added = descriptors.flatMap((descriptor) => this.#index(descriptor, bytes, 0, nowMs) ?? []);
    if (added.length > 0) this.#append(added);
  }

  /** It replaces the relay's earlier one. */
  setAside(bytes: Buffer, descriptor: IndexedDescriptor, nowMs: number, isWritten: boolean): void {
    const stored = this.#place(descriptor, bytes, 0, nowMs);
    this.#putAside(stored);
    if (isWritten) this.#append([stored]);
    else this.#memoryOnly.add(stored);
    void this.#compactSoon();
    this.addedAside.emit(stored);
  }

  dropAside(rsaId: string): void {
    this.#droppedBytes += this.#aside.get(rsaId)?.length ?? 0;
    this.#aside.delete(rsaId);
  }

  /** Notes what a consensus names, forgets what none has named for long, and compacts the files when that pays. */
  keepListed(digests: Iterable<string>, validAfterMs: number): Promise<void> {
    for (const digest of digests) {
      const stored = this.#byDigest.get(digest);
      if (stored) stored.listedMs = Math.max(stored.listedMs, validAfterMs);
    }
    for (const stored of this.#byDigest.values()) {
      if (stored.listedMs >= validAfterMs - KINDS[this.kind].keepMs) continue;
      this.#byDigest.delete(stored.digest);
      if (this.#newestByRelay.get(stored.rsaId) === stored) this.#newestByRelay.delete(stored.rsaId);
      this.#droppedBytes += stored.length;
    }
    for (const stored of this.#aside.values()) {
      if (stored.listedMs < validAfterMs - ASIDE_LIFETIME_MS) this.dropAside(stored.rsaId);
    }
    return this.#compactSoon();
  }

  close(): Promise<void> {
    this.#isClosed = true;
    void this.#disk.run(`close ${KINDS[this.kind].file}`, () => this.#files.close());
    return this.#disk.close();
  }

  #append(added: readonly StoredDescriptor[]): void {
    void this.#disk.run(`write ${KINDS[this.kind].file}.new`, () => this.#files.append(added, this.#annotation));
  }

  #putAside(stored: StoredDescriptor): void {
    this.dropAside(stored.rsaId);
    const [oldest = ''] = this.#aside.keys();
    if (this.#aside.size >= MAX_ASIDE) this.dropAside(oldest);
    this.#aside.set(stored.rsaId, stored);
  }

  #compactSoon(): Promise<void> {
    return this.#disk.run(`rewrite ${KINDS[this.kind].file}`, () => this.#compact());
  }

  async #compact(): Promise<void> {
    const looseBytes = this.#files.journalBytes + this.#droppedBytes;
    if (this.#isClosed || looseBytes < Math.max(MIN_BYTES_WORTH_A_REWRITE, this.#files.mainBytes / 2)) return;
    const kept = [...this.#byDigest.values(), ...this.#aside.values()].filter((one) => !this.#memoryOnly.has(one));
    await this.#files.rewrite(kept, this.#annotation);
    this.#droppedBytes = 0;
    this.#sharedTexts = new Map();
    for (const { family, exitRules } of this.#byDigest.values()) {
      this.#shared(family);
      this.#shared(exitRules);
    }
  }

  readonly #annotation = ({ listedMs, annotations }: StoredDescriptor): string => {
    const { annotation } = KINDS[this.kind];
    return annotations || (annotation ? `@${annotation} ${formatTime(listedMs)}\n` : '');
  };

  /** Undefined for one that is already held. */
  #index(found: IndexedDescriptor, place: Placed['place'], base: number, listedMs: number) {
    if (this.#byDigest.has(found.digest)) return undefined;
    const stored = this.#place(found, place, base, listedMs);
    this.#byDigest.set(stored.digest, stored);
    const newestSeconds = this.#newestByRelay.get(stored.rsaId)?.publishedSeconds ?? 0;
    if (stored.rsaId !== '' && stored.publishedSeconds >= newestSeconds) this.#newestByRelay.set(stored.rsaId, stored);
    return stored;
  }

  #place(found: IndexedDescriptor, place: Placed['place'], base: number, listedMs: number): StoredDescriptor {
    return {
      digest: found.digest,
      rsaId: found.rsaId,
      publishedSeconds: found.publishedSeconds,
      extraInfoDigest: found.extraInfoDigest,
      keys: found.keys,
      family: this.#shared(found.family),
      exitRules: this.#shared(found.exitRules),
      place,
      offset: base + found.start,
      length: found.end - found.start,
      listedMs,
      annotations: this.#shared(found.annotations),
    };
  }

  #shared(text: string): string {
    const known = this.#sharedTexts.get(text);
    if (known === undefined) this.#sharedTexts.set(text, text);
    return known ?? text;
  }
}
