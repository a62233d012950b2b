import { sha1, sha3_256, sha256 } from '../crypto/digests.ts';
import type { Endpoint } from '../policy/address.ts';
import { type Flavor, parseEntries } from './consensus-entries.ts';
import { readProtocols } from './fields.ts';
import { errorAt, type Item } from './item.ts';
import type { PackedRelays } from './relay-table.ts';
import { findLine, grammar, type Section, skipBlank, tokenize } from './tokenizer.ts';

export const MAX_CONSENSUS_BYTES = 16 * 1024 * 1024;
const MAX_SECTION_BYTES = 256 * 1024;
/** Each one may cost an RSA operation and a certificate download. */
const MAX_SIGNATURES = 128;
const SIGNATURE_BYTES = { least: 128, most: 512 };
const NEWLINE = 0x0a;
const SIGNATURE_START = '\ndirectory-signature ';

export interface ConsensusVoter {
  readonly nickname: string;
  readonly identity: Buffer;
  readonly dirPort: Endpoint;
  readonly orPort: number;
}

export interface ConsensusHeader {
  readonly method: number;
  readonly validAfterMs: number;
  readonly freshUntilMs: number;
  readonly validUntilMs: number;
  readonly voteSeconds: number;
  readonly distSeconds: number;
  readonly clientVersions: readonly string[];
  readonly serverVersions: readonly string[];
  readonly knownFlags: readonly string[];
  /** Lines for `new Protocols`; empty where the consensus has none. */
  readonly protocols: Readonly<Record<'required' | 'recommended', Readonly<Record<'client' | 'relay', string>>>>;
  readonly params: ReadonlyMap<string, number>;
  readonly sharedRandomPrevious: Buffer | undefined;
  readonly sharedRandomCurrent: Buffer | undefined;
  readonly voters: readonly ConsensusVoter[];
  readonly bandwidthWeights: ReadonlyMap<string, number>;
}

export interface ConsensusSignature {
  readonly identity: Buffer;
  readonly signingKeyDigest: Buffer;
  /** The digest of the document that it claims to sign. */
  readonly digest: Buffer;
  readonly signature: Buffer;
}

/** Plain data, so that it can wait for certificates and then go to `tallySignatures` on any thread. */
export interface ConsensusClaims extends ConsensusHeader {
  readonly flavor: Flavor;
  /** For `new RelayTable`. */
  readonly relays: PackedRelays;
  /** Each voter's first with each digest. Those made with a digest that we do not know are left out. */
  readonly signatures: readonly ConsensusSignature[];
  /** SHA3-256 of the signed part, by which diffs name it. */
  readonly signedDigest: Buffer;
}

const HEADER = grammar('consensus header', MAX_SECTION_BYTES, {
  'network-status-version': { occurs: 'once', position: 'first', minArgs: 1 },
  'vote-status': { occurs: 'once', minArgs: 1 },
  'consensus-method': { occurs: 'optional', minArgs: 1, maxArgs: 1 },
  'valid-after': { occurs: 'once', minArgs: 2 },
  'fresh-until': { occurs: 'once', minArgs: 2 },
  'valid-until': { occurs: 'once', minArgs: 2 },
  'voting-delay': { occurs: 'once', minArgs: 2 },
  'client-versions': { occurs: 'optional' },
  'server-versions': { occurs: 'optional' },
  'known-flags': { occurs: 'once' },
  'recommended-client-protocols': { occurs: 'optional' },
  'recommended-relay-protocols': { occurs: 'optional' },
  'required-client-protocols': { occurs: 'optional' },
  'required-relay-protocols': { occurs: 'optional' },
  params: { occurs: 'optional' },
  'shared-rand-previous-value': { occurs: 'optional', minArgs: 2 },
  'shared-rand-current-value': { occurs: 'optional', minArgs: 2 },
  'dir-source': { occurs: 'some', minArgs: 6 },
});

const FOOTER = grammar('consensus footer', MAX_SECTION_BYTES, {
  'directory-footer': { occurs: 'optional', position: 'first', maxArgs: 0 },
  'bandwidth-weights': { occurs: 'optional' },
  'directory-signature': { occurs: 'some', minArgs: 2, object: 'SIGNATURE' },
});

/** Either flavour. The text must not start with annotations. */
export function parseConsensus(source: Buffer): ConsensusClaims {
  return parseNetworkStatus(source, 'consensus');
}

/** A vote has the layout of a consensus, with its author's key certificate at the end of the header. */
export function parseNetworkStatus(source: Buffer, status: 'consensus' | 'vote'): ConsensusClaims {
  if (source.length > MAX_CONSENSUS_BYTES) throw errorAt(source, 0, `over ${MAX_CONSENSUS_BYTES} bytes long`);
  const signaturesStart = findLine(source, 'directory-signature', 0, source.length);
  const footerStart = findLine(source, 'directory-footer', 0, signaturesStart);
  const entriesStart = findLine(source, 'r', 0, footerStart);
  const header = tokenize(source, HEADER, { start: 0, end: entriesStart });
  if (header.one('vote-status').arg(0) !== status) header.one('vote-status').fail(`is not "${status}"`);
  const flavor = readFlavor(header.one('network-status-version'));
  const fields = readHeader(header);
  const relays = parseEntries(source, { start: entriesStart, end: footerStart }, flavor);
  const footer = tokenize(source, FOOTER, { start: footerStart, end: source.length });
  checkUnsignedText(source, header, footer);
  const signed = signedPartOf(source).subarray(header.start);
  return {
    flavor,
    ...fields,
    bandwidthWeights: readNumbers(footer.optional('bandwidth-weights')),
    relays,
    signatures: readSignatures(footer, signed, fields.voters),
    signedDigest: sha3_256(signed),
  };
}

/** Up to and including the space after the first `directory-signature`. */
export function signedPartOf(consensus: Buffer): Buffer {
  const at = consensus.indexOf(SIGNATURE_START, 0, 'latin1');
  if (at < 0) throw errorAt(consensus, consensus.length, 'the consensus has no "directory-signature" line');
  return consensus.subarray(0, at + SIGNATURE_START.length);
}

function readFlavor(version: Item): Flavor {
  version.integer(0, 3, 3);
  const flavor = version.args[1] ?? 'ns';
  return flavor === 'ns' || flavor === 'microdesc' ? flavor : version.fail('names an unknown flavour');
}

function readHeader(header: Section): Omit<ConsensusHeader, 'bandwidthWeights'> {
  const validAfterMs = header.one('valid-after').time();
  const freshUntilMs = header.one('fresh-until').time();
  const validUntilMs = header.one('valid-until').time();
  if (freshUntilMs <= validAfterMs) header.one('fresh-until').fail('must be later than "valid-after"');
  if (validUntilMs <= freshUntilMs) header.one('valid-until').fail('must be later than "fresh-until"');
  const versions = (keyword: string) => header.optional(keyword)?.text.match(/[^, ]+/g) ?? [];
  const protocols = (strength: string) => {
    const [client, relay] = ['client', 'relay'].map((role) => header.optional(`${strength}-${role}-protocols`));
    return { client: client ? readProtocols(client) : '', relay: relay ? readProtocols(relay) : '' };
  };
  return {
    method: header.optional('consensus-method')?.integer(0, 1) ?? 1,
    validAfterMs,
    freshUntilMs,
    validUntilMs,
    voteSeconds: header.one('voting-delay').integer(0),
    distSeconds: header.one('voting-delay').integer(1),
    clientVersions: versions('client-versions'),
    serverVersions: versions('server-versions'),
    knownFlags: header.one('known-flags').args,
    protocols: { required: protocols('required'), recommended: protocols('recommended') },
    params: readNumbers(header.optional('params')),
    sharedRandomPrevious: header.optional('shared-rand-previous-value')?.base64(1, 32),
    sharedRandomCurrent: header.optional('shared-rand-current-value')?.base64(1, 32),
    voters: header.all('dir-source').map((item) => ({
      nickname: item.arg(0),
      identity: item.hex(1, 20),
      dirPort: { host: item.ipv4(3), port: item.port(4) },
      orPort: item.port(5),
    })),
  };
}

/** `name=value` arguments with 32-bit values. */
function readNumbers(item: Item | undefined): Map<string, number> {
  const numbers = new Map<string, number>();
  if (!item) return numbers;
  for (const arg of item.args) {
    const [, name, digits] = /^([^=]+)=(-?\d{1,10})$/.exec(arg) ?? [];
    const value = Number(digits);
    if (name === undefined || (value | 0) !== value) return item.fail(`has a bad entry, ${JSON.stringify(arg)}`);
    if (numbers.has(name)) item.fail(`gives ${JSON.stringify(name)} twice`);
    numbers.set(name, value);
  }
  return numbers;
}

/**
 * Whoever hands us a consensus can change what its signatures do not cover, and a cache serves the text as it came.
 * So this and `readSignatures` refuse what would make tor refuse it.
 */
function checkUnsignedText(source: Buffer, header: Section, footer: Section): void {
  if (header.start > 0 && source[header.start - 1] !== NEWLINE)
    header.one('network-status-version').fail('is indented');
  const signatures = footer.all('directory-signature');
  for (const [index, { end }] of signatures.entries()) {
    const next = skipBlank(source, end, source.length);
    if (next < (signatures[index + 1]?.start ?? source.length)) {
      throw errorAt(source, next, 'the line comes after the signatures, which do not cover it');
    }
  }
}

function readSignatures(footer: Section, signed: Buffer, voters: readonly ConsensusVoter[]): ConsensusSignature[] {
  const items = footer.all('directory-signature');
  items[MAX_SIGNATURES]?.fail(`appears more than ${MAX_SIGNATURES} times`);
  const digests = new Map<string, Buffer>();
  const seen = new Set<string>();
  return items.flatMap((item) => {
    const [algorithm, first] = item.args.length === 2 ? ['sha1', 0] : [item.arg(0), 1];
    if (algorithm !== 'sha1' && algorithm !== 'sha256') return [];
    const [identity, signingKeyDigest, signature] = [item.hex(first, 20), item.hex(first + 1, 20), item.object];
    if (!voters.some((voter) => voter.identity.equals(identity))) item.fail('is not that of any "dir-source"');
    if (signature.length < SIGNATURE_BYTES.least || signature.length > SIGNATURE_BYTES.most) {
      item.fail(`has a signature of the wrong size, ${signature.length} bytes`);
    }
    const key = `${algorithm} ${identity.toString('hex')}`;
    if (seen.has(key)) return [];
    seen.add(key);
    const digest = digests.get(algorithm) ?? (algorithm === 'sha1' ? sha1(signed) : sha256(signed));
    digests.set(algorithm, digest);
    return { identity, signingKeyDigest, digest, signature };
  });
}
