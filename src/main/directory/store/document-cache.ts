import type { Flavor } from '../../../shared/documents/consensus-entries.ts';
import type { DescriptorKind } from '../../../shared/jobs/directory.ts';
import { digestKey } from '../digests.ts';
import { CertStore } from './cert-store.ts';
import { ConsensusStore } from './consensus-store.ts';
import { DescriptorStore, type StoredDescriptor } from './descriptor-store.ts';
import type { StoreDeps } from './store-deps.ts';

/** All the documents that we hold, and which names which. */
export class DocumentCache {
  readonly certs: CertStore;
  readonly consensuses: Readonly<Record<Flavor, ConsensusStore>>;
  readonly descriptors: Readonly<Record<DescriptorKind, DescriptorStore>>;

  constructor(deps: StoreDeps) {
    this.certs = new CertStore(deps);
    this.consensuses = {
      ns: new ConsensusStore('ns', this.certs, deps),
      microdesc: new ConsensusStore('microdesc', this.certs, deps),
    };
    this.descriptors = {
      micro: new DescriptorStore('micro', deps),
      server: new DescriptorStore('server', deps),
      extra: new DescriptorStore('extra', deps),
    };
  }

  /** The digests that the current consensus names, directly or through its server descriptors. */
  listed(kind: DescriptorKind): readonly string[] {
    const digests = this.consensuses[kind === 'micro' ? 'microdesc' : 'ns'].current?.descriptorDigests ?? [];
    if (kind !== 'extra') return digests;
    return digests.flatMap((digest) => this.descriptors.server.get(digest)?.extraInfoDigest || []);
  }

  /** The digest of a relay's document of this kind. */
  digestOf(kind: DescriptorKind, rsaId: Uint8Array): string | undefined {
    if (kind === 'micro') return this.#listedDigest('microdesc', rsaId);
    return this.#serverDescriptorOf(rsaId)?.[kind === 'server' ? 'digest' : 'extraInfoDigest'];
  }

  async close(): Promise<void> {
    const stores = [this.certs, ...Object.values(this.consensuses), ...Object.values(this.descriptors)];
    await Promise.all(stores.map((store) => store.close()));
  }

  /** The listed one, or until that arrives the newest that we have. */
  #serverDescriptorOf(rsaId: Uint8Array): StoredDescriptor | undefined {
    const { server } = this.descriptors;
    return server.get(this.#listedDigest('ns', rsaId) ?? '') ?? server.newestOf(digestKey(rsaId));
  }

  #listedDigest(flavor: Flavor, rsaId: Uint8Array): string | undefined {
    const held = this.consensuses[flavor].current;
    return held?.descriptorDigests[held.table.indexOf(rsaId)];
  }
}
