import { SHA1_BYTES } from '../../shared/crypto/digests.ts';
import { formatEntry } from '../../shared/documents/build-consensus.ts';
import type { DescriptorKind } from '../../shared/jobs/directory.ts';
import { digestKey, keyBytes } from './digests.ts';
import type { DirectoryTexts } from './directory.ts';
import type { HeldConsensus } from './store/consensus-store.ts';
import type { DocumentCache } from './store/document-cache.ts';

export function directoryTexts(cache: DocumentCache, usable: () => HeldConsensus | undefined): DirectoryTexts {
  const read = async (kind: DescriptorKind, digest = ''): Promise<Buffer | undefined> => {
    const text = await cache.descriptors[kind].read([digest]);
    return text.length > 0 ? text : undefined;
  };
  return {
    status({ rsaId }) {
      const held = usable();
      const index = held?.table.indexOf(rsaId) ?? -1;
      if (!held || index < 0) return '';
      // As in tor, a microdescriptor's digest is cut to fit the field, and the control port gets no `v` or `pr` line.
      const digest = keyBytes(held.descriptorDigests[index] ?? '').subarray(0, SHA1_BYTES);
      const entry = held.table.entry(index);
      // The microdesc flavour has no `p` line, and tor makes one from the server descriptor if it has that.
      const server = cache.descriptors.server.get(cache.digestOf('server', rsaId) ?? '');
      const exitPorts = entry.exitPorts || (server?.exitRules.split('\n', 1)[0] ?? '');
      return formatEntry({ ...entry, digest, exitPorts, version: '', protocols: '' }, 'ns');
    },
    consensus: (flavor) => cache.consensuses[flavor].current?.document.bytes,
    serverDescriptor: (rsaId) => read('server', cache.digestOf('server', rsaId)),
    microdescriptor: (rsaId) => read('micro', cache.digestOf('micro', rsaId)),
    byDigest: (kind, digest) => read(kind, digestKey(digest)),
    serverDigest: (rsaId) => cache.descriptors.server.get(cache.digestOf('server', rsaId) ?? '')?.digest,
  };
}
