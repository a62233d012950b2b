// Server descriptors that no consensus led us to: our bridges', and those of POSTDESCRIPTOR (control-spec, section 3.14).
import { Protocols } from '../../shared/documents/protocols.ts';
import { type DescriptorClaims, parseServerDescriptor } from '../../shared/documents/server-descriptor.ts';
import { PeerError } from '../../shared/errors.ts';
import type { RelayTarget } from '../../shared/relay-target.ts';
import type { Signal } from '../../shared/util/signal.ts';
import type { Clock } from '../runtime/clock.ts';
import { digestKey, keyBytes } from './digests.ts';
import type { Downloads } from './fetch/downloads.ts';
import { readJoined } from './store/descriptor-files.ts';
import { ASIDE_LIFETIME_MS, type StoredDescriptor } from './store/descriptor-store.ts';
import type { DocumentCache } from './store/document-cache.ts';
import type { DirWorkers } from './store/store-deps.ts';

export const PURPOSES = ['general', 'controller', 'bridge'] as const;
export type Purpose = (typeof PURPOSES)[number];

const SOURCE = '@source controller\n';

interface Deps {
  readonly directory: { readonly cache: DocumentCache; readonly downloads: Pick<Downloads, 'noteArrival'> };
  readonly workers: DirWorkers;
  readonly clock: Clock;
  readonly ownRsaId: () => Buffer | undefined;
  /** Whether a Bridge line in use has this identity. The file may hold the descriptors of former bridges too. */
  readonly isOurBridge: (rsaId: Buffer) => boolean;
}

export interface Unlisted {
  readonly claims: DescriptorClaims;
  readonly target: RelayTarget;
  readonly annotations: string;
  text(): Buffer;
}

/** They are never served. One that was posted is used only in the paths that a controller names. */
export class UnlistedDescriptors {
  readonly added: Signal<StoredDescriptor>;
  readonly #deps: Deps;
  readonly #parsed = new WeakMap<StoredDescriptor, Unlisted>();

  constructor(deps: Deps) {
    this.#deps = deps;
    this.added = deps.directory.cache.descriptors.server.addedAside;
  }

  /** A client of microdescriptors reads its file of server descriptors only now. */
  async all(): Promise<Unlisted[]> {
    const store = this.#deps.directory.cache.descriptors.server;
    await store.load();
    const oldestMs = this.#deps.clock.wallMs() - ASIDE_LIFETIME_MS;
    return [...store.aside.values()]
      .filter(({ annotations, rsaId }) => annotations.includes(SOURCE) || this.#deps.isOurBridge(keyBytes(rsaId)))
      .filter(({ listedMs }) => listedMs >= oldestMs)
      .map((stored) => this.read(stored));
  }

  /** Gives tor's words for why it was not added, or undefined. Rejects with a PeerError if the text is bad. */
  async add(text: Buffer, purpose: Purpose, isCached: boolean): Promise<string | undefined> {
    const { directory, workers, clock, ownRsaId } = this.#deps;
    const { cache, downloads } = directory;
    const store = cache.descriptors.server;
    const { claims } = parseServerDescriptor(text);
    const [digest, rsaId] = [digestKey(claims.digest), digestKey(claims.rsaId)];
    const download = { digests: [digest], signers: undefined };
    const { descriptors, faults } = await workers.run('indexDescriptors', { kind: 'server', bytes: text, download });
    const [found] = descriptors;
    if (!found) throw new PeerError(faults[0]?.reason ?? 'it is not whole');
    await store.load();

    const isListed = cache.listed('server').includes(digest);
    const held = [store.newestOf(rsaId), store.aside.get(rsaId)];
    const isNew = held.every((old) => !old || old.publishedSeconds < found.publishedSeconds);
    if (ownRsaId()?.equals(claims.rsaId)) return "Router's identity key matches mine.";
    if (claims.certsExpireMs < clock.wallMs()) return 'Some certs on this router are expired.';
    if (store.get(digest) || held[1]?.digest === digest) return 'Router descriptor was not new.';
    if (purpose === 'general' && cache.consensuses.ns.current && !isListed)
      return 'Skipping router descriptor: not in consensus.';
    if (!isNew && !isListed) return 'Router descriptor was not new.';

    const annotated = { ...found, annotations: `${SOURCE}@purpose ${purpose}\n` };
    if (purpose === 'general' && isListed) {
      store.add(text, [annotated], clock.wallMs());
      downloads.noteArrival('server');
    } else {
      store.setAside(text, annotated, clock.wallMs(), isCached);
    }
    return undefined;
  }

  read(stored: StoredDescriptor): Unlisted {
    const known = this.#parsed.get(stored);
    if (known) return known;
    const text = (): Buffer => readJoined([stored]);
    const { claims } = parseServerDescriptor(text());
    const { rsaId, ed25519Id, orPorts, ntorKey, nickname } = claims;
    const target = { rsaId, ed25519Id, orPorts, ntorKey, nickname, protocols: new Protocols(claims.protocols) };
    const unlisted = { claims, target, annotations: stored.annotations, text };
    this.#parsed.set(stored, unlisted);
    return unlisted;
  }
}
