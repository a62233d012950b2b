import { toBase64, toHex } from '../bytes/encoding.ts';
import { type ConsensusClaims, parseConsensus, parseNetworkStatus } from '../documents/consensus.ts';
import { parseConsensusDiff } from '../documents/consensus-diff.ts';
import { tallySignatures } from '../documents/consensus-signatures.ts';
import { type DocumentError, errorAt } from '../documents/item.ts';
import { type KeyCertificate, parseArchivedCertificate } from '../documents/key-certificate.ts';
import { RelayTable } from '../documents/relay-table.ts';
import { findLine, skipBlank, splitAt } from '../documents/tokenizer.ts';
import { formatEndpoint } from '../policy/address.ts';
import { type Evidence, isoTime } from './evidence.ts';
import type { Finding, NetworkStatusFields } from './report.ts';

/** tor-gencert has added the cross-certificate since 2008, and a certificate lasts for a year or two. */
const CROSS_CERTIFIED_SINCE_MS = Date.UTC(2012, 0);

export function verifyCertificate(text: Buffer): { certificate: KeyCertificate; caveat: string | undefined } {
  const { claims, verify } = parseArchivedCertificate(text);
  const isOld = findLine(text, 'dir-key-crosscert', 0, text.length) === text.length;
  if (isOld && claims.publishedMs >= CROSS_CERTIFIED_SINCE_MS) {
    throw errorAt(text, skipBlank(text, 0, text.length), 'the key certificate has no "dir-key-crosscert" line');
  }
  const caveat =
    'the certificate is from before "dir-key-crosscert", so its signing key does not vouch for the authority';
  return { certificate: verify(), caveat: isOld ? caveat : undefined };
}

export function inspectKeyCertificate(text: Buffer): Finding<'key-certificate'> {
  const { certificate, caveat } = verifyCertificate(text);
  return {
    kind: 'key-certificate',
    verdict: 'verified',
    reason: caveat
      ? 'its identity key certifies its signing key'
      : 'its identity key and its signing key certify each other',
    caveat,
    fields: {
      authority: toHex(certificate.identity),
      signingKeyDigest: toHex(certificate.signingKeyDigest),
      published: isoTime(certificate.publishedMs),
      expires: isoTime(certificate.expiresMs),
    },
  };
}

export function inspectConsensus(text: Buffer, { certificates }: Evidence): Finding<'consensus'> {
  const claims = parseConsensus(text);
  const { good, bad, needed } = tally(claims, certificates);
  const isVerified = good.length >= needed;
  if (!isVerified && bad[0]) throw badSignature(text, bad[0]);
  const trusted = new Set(certificates.map(({ identity }) => toHex(identity))).size;
  const counted = `signed by ${good.length} of the ${trusted} authorities whose certificates were given`;
  const caveat = !isVerified ? `; it takes ${needed}` : bad.length > 0 ? `; ${bad.length} more do not match` : '';
  return {
    kind: 'consensus',
    verdict: isVerified ? 'verified' : 'unverified',
    reason: trusted === 0 ? "its signatures need the authorities' key certificates" : counted + caveat,
    fields: networkStatusFields(claims),
  };
}

export function inspectVote(text: Buffer): Finding<'vote'> {
  const claims = parseNetworkStatus(text, 'vote');
  const start = findLine(text, 'dir-key-certificate-version', 0, text.length);
  const end = Math.min(
    ...['r', 'directory-footer', 'directory-signature'].map((keyword) => findLine(text, keyword, start, text.length)),
  );
  // Blanking what precedes the certificate keeps the line numbers of its faults.
  const alone = Buffer.from(text.subarray(0, end).map((byte, at) => (at < start && byte !== 0x0a ? 0x20 : byte)));
  const { certificate, caveat } = verifyCertificate(alone);
  if (!claims.voters.every(({ identity }) => identity.equals(certificate.identity))) {
    throw errorAt(text, start, 'the certificate is not that of the "dir-source"');
  }
  if (tally(claims, [certificate]).good.length === 0) throw badSignature(text, certificate.identity);
  const reason = 'signed by the authority whose certificate it carries';
  return { kind: 'vote', verdict: 'verified', reason, caveat, fields: networkStatusFields(claims) };
}

export function inspectDiff(text: Buffer): Finding<'consensus-diff'> {
  const { fromDigest, toDigest, edits } = parseConsensusDiff(text);
  return {
    kind: 'consensus-diff',
    verdict: 'unsigned',
    reason: 'the consensus that it produces carries the signatures',
    fields: { fromDigest: toHex(fromDigest), toDigest: toHex(toDigest), edits: edits.length },
  };
}

function tally({ signatures, validAfterMs }: ConsensusClaims, certificates: readonly KeyCertificate[]) {
  const authorities = certificates.map(({ identity }) => identity);
  return tallySignatures(signatures, { authorities, certificates, nowMs: validAfterMs });
}

function badSignature(text: Buffer, identity: Buffer): DocumentError {
  const spans = [...splitAt(text, 'directory-signature')];
  const theirs = spans.find(({ start, end }) => text.toString('latin1', start, end).includes(toHex(identity)));
  const reason = `the "directory-signature" of ${toHex(identity)} does not match the document`;
  return errorAt(text, (theirs ?? spans[0])?.start ?? 0, reason);
}

function networkStatusFields(claims: ConsensusClaims): NetworkStatusFields {
  const formatDigest = claims.flavor === 'ns' ? toHex : toBase64;
  return {
    flavor: claims.flavor,
    validAfter: isoTime(claims.validAfterMs),
    freshUntil: isoTime(claims.freshUntilMs),
    validUntil: isoTime(claims.validUntilMs),
    authorities: claims.voters.map(({ identity }) => toHex(identity)),
    requiredClientProtocols: claims.protocols.required.client,
    requiredRelayProtocols: claims.protocols.required.relay,
    params: Object.fromEntries(claims.params),
    bandwidthWeights: Object.fromEntries(claims.bandwidthWeights),
    sharedRandom: claims.sharedRandomCurrent && toBase64(claims.sharedRandomCurrent),
    relays: new RelayTable(claims.relays).entries().map((entry) => ({
      nickname: entry.nickname,
      fingerprint: toHex(entry.rsaId),
      digest: formatDigest(entry.digest),
      orPorts: entry.orPorts.map(formatEndpoint),
      dirPort: entry.dirPort,
      flags: entry.flags,
      version: entry.version || undefined,
      protocols: entry.protocols || undefined,
      bandwidth: entry.bandwidth,
      exitPorts: entry.exitPorts || undefined,
    })),
  };
}
