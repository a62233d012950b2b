import type { Flavor } from '../../../shared/documents/consensus-entries.ts';
import type { DescriptorKind } from '../../../shared/jobs/directory.ts';
import { Signal } from '../../../shared/util/signal.ts';
import type { NetworkParams } from '../../runtime/params.ts';
import { isReasonablyLive } from '../lifetime.ts';
import { KIND_LISTED_IN, trustedIdentities } from '../settings.ts';
import type { DocumentCache } from '../store/document-cache.ts';
import type { DirWorkers } from '../store/store-deps.ts';
import { ConsensusFetcher } from './consensus-fetcher.ts';
import type { FetchContext } from './context.ts';
import { DescriptorFetcher } from './descriptor-fetcher.ts';

/** Fills the cache with what the settings call for: first from disk, then from the network. */
export class Downloads {
  readonly descriptorsArrived = new Signal<DescriptorKind>();
  readonly consensuses: Readonly<Record<Flavor, ConsensusFetcher>>;
  readonly descriptors: Readonly<Record<DescriptorKind, DescriptorFetcher>>;
  readonly certFailures = new Map<string, number>();
  readonly #context: FetchContext;
  readonly #cache: DocumentCache;

  constructor(context: FetchContext, deps: { cache: DocumentCache; params: NetworkParams; workers: DirWorkers }) {
    const { cache, params, workers } = deps;
    this.#context = context;
    this.#cache = cache;
    const forFlavor = (flavor: Flavor): ConsensusFetcher => {
      const store = cache.consensuses[flavor];
      store.changed.on(() => this.#refreshSoon(KIND_LISTED_IN[flavor]));
      return new ConsensusFetcher(context, { store, certs: cache.certs, params, certFailures: this.certFailures });
    };
    const forKind = (kind: DescriptorKind): DescriptorFetcher => {
      const signersOf = kind === 'extra' ? (digests: readonly string[]) => this.#descriptorsNaming(digests) : undefined;
      const fetcher = new DescriptorFetcher(context, { store: cache.descriptors[kind], workers, signersOf });
      fetcher.arrived.on(() => this.#announce(kind));
      return fetcher;
    };
    this.consensuses = { ns: forFlavor('ns'), microdesc: forFlavor('microdesc') };
    this.descriptors = { micro: forKind('micro'), server: forKind('server'), extra: forKind('extra') };
  }

  /** That of the flavour which circuits are built from. */
  get usable(): ConsensusFetcher {
    return this.consensuses[this.#context.settings.current.usableFlavor];
  }

  /** The authorities whose certificates we would fetch. */
  get certIdentities(): Buffer[] {
    const { current } = this.#context.settings;
    return current.isOffline ? [] : trustedIdentities(current);
  }

  /** Descriptors have been stored that we did not fetch. */
  noteArrival(kind: DescriptorKind): void {
    this.#refreshSoon(kind);
    this.#announce(kind);
  }

  /** Call it at the start, and whenever the settings change. It resolves once the disk has been read. */
  async plan(): Promise<void> {
    const { flavors, kinds } = this.#context.settings.current;
    for (const flavor of flavors) {
      await this.#cache.consensuses[flavor].load();
      this.consensuses[flavor].plan();
    }
    const load = async (kind: DescriptorKind): Promise<void> => {
      await this.#cache.descriptors[kind].load();
      this.descriptorsArrived.emit(kind);
      this.#refreshSoon(kind);
    };
    await Promise.all(kinds.map(load));
  }

  close(): void {
    for (const fetcher of Object.values({ ...this.consensuses, ...this.descriptors })) fetcher.close();
  }

  #announce(kind: DescriptorKind): void {
    if (kind === 'server') this.#refreshSoon('extra');
    this.descriptorsArrived.emit(kind);
  }

  /** In a turn of its own, so that a new consensus does not make one long pause. */
  #refreshSoon(kind: DescriptorKind): void {
    const { clock, settings } = this.#context;
    const store = this.#cache.descriptors[kind];
    if (!settings.current.kinds.includes(kind) || !store.isLoaded) return;
    clock.soon(() => {
      const claims = this.#cache.consensuses[kind === 'micro' ? 'microdesc' : 'ns'].current?.claims;
      if (!claims) return;
      const listed = this.#cache.listed(kind);
      void store.keepListed(listed, claims.validAfterMs);
      this.descriptors[kind].want(isReasonablyLive(claims, clock.wallMs()) ? listed : []);
      if (kind === 'server') this.#refreshSoon('extra');
    });
  }

  async #descriptorsNaming(extraInfoDigests: readonly string[]): Promise<Buffer> {
    const { server } = this.#cache.descriptors;
    const wanted = new Set(extraInfoDigests);
    const namesOne = (digest: string): boolean => wanted.has(server.get(digest)?.extraInfoDigest ?? '');
    return server.read(this.#cache.listed('server').filter(namesOne));
  }
}
