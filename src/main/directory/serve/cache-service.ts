import type { Flavor } from '../../../shared/documents/consensus-entries.ts';
import type { DescriptorKind } from '../../../shared/jobs/directory.ts';
import { HOUR_MS } from '../../../shared/util/time.ts';
import type { Memory } from '../../runtime/memory.ts';
import type { NetworkParams } from '../../runtime/params.ts';
import type { DirHandler } from '../http/routes.ts';
import type { DirServer } from '../http/server.ts';
import { ConsensusHistory } from '../store/consensus-history.ts';
import type { HeldConsensus } from '../store/consensus-store.ts';
import type { DocumentCache } from '../store/document-cache.ts';
import type { StoreDeps } from '../store/store-deps.ts';
import { answerConsensus, CONSENSUS_PREFIX } from './consensus-route.ts';
import { answerCerts, answerDescriptors } from './descriptor-routes.ts';
import { Diffs } from './diffs.ts';

interface CacheServiceDeps extends StoreDeps {
  readonly cache: DocumentCache;
  readonly memory: Memory;
  readonly params: NetworkParams;
  readonly server: DirServer;
}

const MAX_DIFF_AGE_HOURS = 8192;

/** Offers the documents that we hold on a DirServer, for as long as the settings make us a cache. */
export class CacheService {
  readonly #offers = new Map<Flavor, { held: HeldConsensus; diffs: Diffs }>();
  readonly #history: ConsensusHistory;
  readonly #undo: (() => void)[];
  readonly #deps: CacheServiceDeps;

  constructor(deps: CacheServiceDeps) {
    const { cache, clock, server, settings } = deps;
    this.#deps = deps;
    this.#history = new ConsensusHistory(deps.cacheDirectory, deps.log);
    const get = (prefix: string, handler: DirHandler) =>
      server.route('GET', prefix, (request) => (settings.current.isCache ? handler(request) : undefined));
    const descriptors =
      (kind: DescriptorKind): DirHandler =>
      (request) =>
        answerDescriptors(request, cache, kind);
    this.#undo = [
      get(CONSENSUS_PREFIX, (request) =>
        answerConsensus(request, (flavor) => this.#offers.get(flavor), clock.wallMs()),
      ),
      get('/tor/keys/', (request) => answerCerts(request, cache.certs.all)),
      get('/tor/micro/', descriptors('micro')),
      get('/tor/server/', descriptors('server')),
      get('/tor/extra/', descriptors('extra')),
      settings.changed.on(() => this.#followCache()),
      ...Object.values(cache.consensuses).map((store) => store.changed.on(() => this.#followCache())),
    ];
  }

  close(): Promise<void> {
    for (const undo of this.#undo) undo();
    for (const { diffs } of this.#offers.values()) diffs.close();
    return this.#history.close();
  }

  #followCache(): void {
    const { cache, log, memory, params, settings, workers } = this.#deps;
    if (!settings.current.isCache) return;
    const maxAgeHours = params.get('max-consensus-age-to-cache-for-diff', MAX_DIFF_AGE_HOURS, 0, MAX_DIFF_AGE_HOURS);
    for (const { flavor, current: held } of Object.values(cache.consensuses)) {
      const offer = this.#offers.get(flavor);
      if (!held || held === offer?.held) continue;
      offer?.diffs.close();
      this.#offers.set(flavor, { held, diffs: new Diffs(held, { history: this.#history, log, memory, workers }) });
      this.#history.add(held, settings.current.maxDiffAgeMs ?? maxAgeHours * HOUR_MS);
    }
  }
}
