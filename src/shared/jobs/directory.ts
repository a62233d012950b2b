import type { ConsensusClaims, ConsensusSignature } from '../documents/consensus.ts';
import type { ConsensusTrust, SignatureTally } from '../documents/consensus-signatures.ts';
import type { KeyCertificate } from '../documents/key-certificate.ts';
import type { Span } from '../documents/tokenizer.ts';

export type DescriptorKind = 'micro' | 'server' | 'extra';

/** What is kept in memory of a descriptor. Bytes are Latin-1 strings, and empty where this kind has none. */
export interface DescriptorFacts {
  readonly digest: string;
  readonly rsaId: string;
  readonly publishedSeconds: number;
  readonly extraInfoDigest: string;
  /** The ntor key, then the Ed25519 identity. */
  readonly keys: string;
  /** Two lines of words: the members, and the family ids. */
  readonly family: string;
  /** Three lines: the IPv4 and IPv6 port summaries, and the whole policy if it is known. */
  readonly exitRules: string;
}

export interface IndexedDescriptor extends DescriptorFacts, Span {
  /** From a cache file's annotations. */
  readonly listedMs: number;
  /** Of a server descriptor: the `@` lines that say where it came from. */
  readonly annotations: string;
}

export interface Fault extends Span {
  readonly reason: string;
}

export interface ReadConsensus {
  readonly claims: ConsensusClaims;
  /** SHA3-256 of the whole text. */
  readonly wholeDigest: Buffer;
  /** The text, if it came from a diff. */
  readonly patched: Buffer | undefined;
}

export interface CertWithText extends KeyCertificate {
  readonly text: Buffer;
}

interface IndexRequest {
  readonly kind: DescriptorKind;
  readonly bytes: Buffer;
  /**
   * Set for a download, of which only these digests count, and only with good signatures. Extra-info is checked
   * against the server descriptors in `signers`. A cache file's signatures were checked before it was written.
   */
  readonly download?: { readonly digests: readonly string[]; readonly signers: Buffer | undefined };
}

interface Index {
  readonly descriptors: IndexedDescriptor[];
  /** Those of a cache file that are a bridge's or came from a controller. They are a secret. */
  readonly aside: IndexedDescriptor[];
  readonly faults: Fault[];
}

export type DirectoryJobs = {
  /** With a base, the bytes are a diff from it. */
  readConsensus: { input: { bytes: Buffer; base: Buffer | undefined }; output: ReadConsensus };
  tallySignatures: {
    input: { signatures: readonly ConsensusSignature[]; trust: ConsensusTrust };
    output: SignatureTally;
  };
  makeDiff: { input: { from: Buffer; to: Buffer }; output: Buffer };
  readCerts: { input: { bytes: Buffer }; output: { certs: CertWithText[]; faults: Fault[] } };
  indexDescriptors: { input: IndexRequest; output: Index };
};
