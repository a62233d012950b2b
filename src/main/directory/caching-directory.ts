import type { Duplex } from 'node:stream';
import type { Endpoint } from '../../shared/policy/address.ts';
import type { RelayTarget } from '../../shared/relay-target.ts';
import { type Random, secureRandom } from '../../shared/util/random.ts';
import { watchForJumps } from '../runtime/clock.ts';
import type { Memory } from '../runtime/memory.ts';
import type { NetworkParams } from '../runtime/params.ts';
import type { Directory, DirectoryTexts, OpenDirStream, PickGuard, UploadResult } from './directory.ts';
import { Downloads } from './fetch/downloads.ts';
import { Sources } from './fetch/sources.ts';
import { Transport } from './fetch/transport.ts';
import { uploadDescriptor } from './fetch/upload.ts';
import { NetworkView } from './network-view.ts';
import { KIND_LISTED_IN } from './settings.ts';
import { bridgeDescriptors } from './store/bridge-descriptors.ts';
import { DocumentCache } from './store/document-cache.ts';
import type { StoreDeps } from './store/store-deps.ts';
import { Unparseable } from './store/unparseable.ts';
import { directoryTexts } from './texts.ts';

interface CachingDirectoryDeps extends StoreDeps {
  readonly dataDirectory: string;
  readonly memory: Memory;
  readonly params: NetworkParams;
  readonly random?: Random;
  readonly openDirStream: OpenDirStream;
  openDirPort(endpoint: Endpoint): Duplex | Promise<Duplex>;
  /** A relay never asks itself for documents. */
  readonly ownRsaId?: () => Buffer | undefined;
}

/** The Directory of a running node: a view of the network that downloads keep up to date. */
export class CachingDirectory extends NetworkView implements Directory {
  readonly cache: DocumentCache;
  readonly downloads: Downloads;
  readonly texts: DirectoryTexts;
  readonly bridgeDescriptors: Directory['bridgeDescriptors'];
  readonly #settings: StoreDeps['settings'];
  readonly #log: StoreDeps['log'];
  readonly #sources: Sources;
  readonly #transport: Transport;
  readonly #unparseable: Unparseable;
  readonly #clock: StoreDeps['clock'];
  #stops: (() => void)[] = [];

  constructor(deps: CachingDirectoryDeps) {
    const { clock, log, params, settings, workers, ownRsaId = () => undefined, random = secureRandom } = deps;
    const cache = new DocumentCache(deps);
    super({ cache, clock, log, params, settings });
    this.cache = cache;
    this.texts = directoryTexts(cache, () => this.held);
    this.bridgeDescriptors = bridgeDescriptors(cache.descriptors.server);
    this.#settings = settings;
    this.#log = log;
    this.#clock = clock;
    const listedRelays = () => (this.isLive ? this.relays.all : []);
    const isListed = (): boolean => {
      const rsaId = ownRsaId();
      return rsaId !== undefined && this.relays.byRsaId(rsaId) !== undefined;
    };
    this.#sources = new Sources({ clock, log, random, settings, listedRelays, isListed, ownRsaId });
    this.#transport = new Transport({ ...deps, onSkew: (skew) => this.noteSkew(skew) });
    this.#unparseable = new Unparseable(deps.dataDirectory, () => settings.current.maxUnparseableBytes, log);
    const parts = { sources: this.#sources, transport: this.#transport, unparseable: this.#unparseable };
    this.downloads = new Downloads(
      { clock, log, random, settings, ...parts, onPhase: (phase) => this.reach(phase) },
      { cache, params, workers },
    );
    for (const store of Object.values(cache.consensuses)) store.changed.on(() => this.followCache());
    this.downloads.descriptorsArrived.on((kind) => {
      if (kind === KIND_LISTED_IN[settings.current.usableFlavor]) this.descriptorsChanged();
    });
  }

  get consensus(): Directory['consensus'] {
    return this.held?.claims;
  }

  get descriptorsArrived(): Directory['descriptorsArrived'] {
    return this.downloads.descriptorsArrived;
  }

  get streamOpened(): Transport['opened'] {
    return this.#transport.opened;
  }

  get authorities(): Directory['authorities'] {
    return this.#settings.current.authorities;
  }

  /** Resolves once the cache on disk has been read. Fetching goes on from then until `close`. */
  async start(): Promise<void> {
    const jumps = watchForJumps(this.#clock, () => this.tryAgain());
    this.#stops = [this.#settings.changed.on(() => this.#planAfresh()), jumps.cancel];
    await this.downloads.plan();
    this.noteStarted();
  }

  tryAgain(): void {
    if (this.#stops.length === 0) return;
    this.#sources.forgetFailures();
    this.descriptorsChanged();
    this.#planAfresh();
  }

  useGuards(pick: PickGuard, canReach?: (server: RelayTarget) => boolean): void {
    this.#sources.canReach = canReach;
    this.#sources.pickGuard = pick;
  }

  uploadDescriptor(text: string | Buffer, to: 'v3' | 'bridge' = 'v3'): Promise<UploadResult[]> {
    return uploadDescriptor(this.#transport, this.#settings.current, text, to);
  }

  /** Resolves once what was being written is on disk. */
  override async close(): Promise<void> {
    super.close();
    for (const stop of this.#stops.splice(0)) stop();
    this.downloads.close();
    this.#transport.close();
    await Promise.all([this.cache.close(), this.#unparseable.close()]);
  }

  #planAfresh(): void {
    this.followCache();
    this.downloads.plan().catch((error: unknown) => this.#log.bug('planning directory downloads', error));
  }
}
