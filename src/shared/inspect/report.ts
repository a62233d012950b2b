// What `ramson inspect --json` prints and the library returns. Fingerprints and SHA-1 digests are in upper-case hex,
// other keys and digests in unpadded base64, times in ISO 8601, and addresses as `host:port`.

/**
 * `verified`: every signature holds. `unverified`: well formed, but a check needs a document that was not given.
 * `unsigned`: well formed, and of a kind that has no signature.
 */
type Verdict = 'verified' | 'unverified' | 'unsigned';

export interface RelayStatusFields {
  readonly nickname: string;
  readonly fingerprint: string;
  /** Of its server descriptor, or in the microdesc flavour of its microdescriptor. */
  readonly digest: string;
  readonly orPorts: readonly string[];
  readonly dirPort: number;
  readonly flags: readonly string[];
  readonly version?: string | undefined;
  readonly protocols?: string | undefined;
  readonly bandwidth: number;
  readonly exitPorts?: string | undefined;
}

export interface NetworkStatusFields {
  readonly flavor: 'ns' | 'microdesc';
  readonly validAfter: string;
  readonly freshUntil: string;
  readonly validUntil: string;
  readonly authorities: readonly string[];
  readonly requiredClientProtocols: string;
  readonly requiredRelayProtocols: string;
  readonly params: Readonly<Record<string, number>>;
  readonly bandwidthWeights: Readonly<Record<string, number>>;
  readonly sharedRandom?: string | undefined;
  readonly relays: readonly RelayStatusFields[];
}

interface FieldsByKind {
  'server-descriptor': {
    readonly nickname: string;
    readonly fingerprint: string;
    readonly ed25519Id?: string | undefined;
    readonly digest: string;
    readonly published: string;
    readonly certificatesExpire?: string | undefined;
    readonly orPorts: readonly string[];
    readonly dirPort: number;
    readonly platform: string;
    readonly protocols?: string | undefined;
    readonly uptimeSeconds: number;
    /** In bytes per second. */
    readonly bandwidth: { readonly rate: number; readonly burst: number; readonly observed: number };
    readonly contact?: string | undefined;
    readonly ntorKey?: string | undefined;
    readonly family: readonly string[];
    readonly familyIds: readonly string[];
    readonly exitPolicy: readonly string[];
    readonly exitPortsIpv6: string;
  };
  'extra-info': {
    readonly nickname: string;
    readonly fingerprint: string;
    readonly ed25519Id?: string | undefined;
    readonly digest: string;
    readonly published: string;
    readonly transports: readonly string[];
    readonly statistics: Readonly<Record<string, string>>;
  };
  microdescriptor: {
    readonly digest: string;
    readonly ed25519Id?: string | undefined;
    /** Empty for a relay from before ntor. */
    readonly ntorKey: string;
    readonly family: readonly string[];
    readonly familyIds: readonly string[];
    readonly exitPorts: string;
    readonly exitPortsIpv6: string;
  };
  'key-certificate': {
    readonly authority: string;
    readonly signingKeyDigest: string;
    readonly published: string;
    readonly expires: string;
  };
  consensus: NetworkStatusFields;
  vote: NetworkStatusFields;
  'consensus-diff': { readonly fromDigest: string; readonly toDigest: string; readonly edits: number };
  'onion-descriptor': {
    readonly blindedKey: string;
    /** In decimal, since it has 64 bits. */
    readonly revision: string;
    readonly lifetimeMinutes: number;
    readonly certificateExpires: string;
    /** The fingerprints of their relays. Present if the descriptor could be decrypted. */
    readonly introductionPoints?: readonly string[] | undefined;
  };
}

export type DocumentKind = keyof FieldsByKind;

export interface Finding<Kind extends DocumentKind> {
  readonly kind: Kind;
  readonly verdict: Verdict;
  /** What the verdict rests on, in words. */
  readonly reason: string;
  /** For an old document: what it lacks that today's network demands. `reason` ends with it too. */
  readonly caveat?: string | undefined;
  readonly fields: FieldsByKind[Kind];
}

export type AnyFinding = { [Kind in DocumentKind]: Finding<Kind> }[DocumentKind];

interface InvalidDocument {
  readonly kind: DocumentKind | 'unknown';
  readonly verdict: 'invalid';
  readonly reason: string;
  readonly faultLine: number;
}

/** Of a kind, or in a compression, that is not read. Nothing is known of whether it is genuine. */
interface UnsupportedDocument {
  readonly kind: 'unknown';
  readonly verdict: 'unsupported';
  readonly reason: string;
  readonly fields: Readonly<Record<string, never>>;
}

/** `line` is where the document starts, counted from 1. */
export type DocumentReport = (AnyFinding | InvalidDocument | UnsupportedDocument) & { readonly line: number };
