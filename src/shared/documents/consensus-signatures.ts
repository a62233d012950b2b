import { toHex } from '../bytes/encoding.ts';
import { parseRsaPublicKey, verifyRsa } from '../crypto/rsa.ts';
import { PeerError } from '../errors.ts';
import type { ConsensusSignature } from './consensus.ts';
import type { KeyCertificate } from './key-certificate.ts';

export interface ConsensusTrust {
  /** The `v3ident` of every authority that we believe. */
  readonly authorities: readonly Buffer[];
  readonly certificates: readonly KeyCertificate[];
  /** Certificates that have expired by then count as missing. */
  readonly nowMs: number;
}

/** Each trusted authority is in one list at most. */
export interface SignatureTally {
  readonly good: readonly Buffer[];
  readonly bad: readonly Buffer[];
  /** The certificates that it would take to judge the rest. */
  readonly missing: readonly Pick<ConsensusSignature, 'identity' | 'signingKeyDigest'>[];
  /** More than half of the authorities. */
  readonly needed: number;
}

export function tallySignatures(signatures: readonly ConsensusSignature[], trust: ConsensusTrust): SignatureTally {
  const authorities = new Map(trust.authorities.map((identity) => [toHex(identity), identity]));
  const good: Buffer[] = [];
  const bad: Buffer[] = [];
  const missing: SignatureTally['missing'][number][] = [];
  for (const identity of authorities.values()) {
    const theirs = signatures.filter((signature) => signature.identity.equals(identity));
    const verdicts = theirs.map((signature) => judge(signature, trust));
    const unjudged = theirs[verdicts.indexOf(undefined)];
    if (verdicts.includes(true)) good.push(identity);
    else if (unjudged) missing.push({ identity, signingKeyDigest: unjudged.signingKeyDigest });
    else if (theirs.length > 0) bad.push(identity);
  }
  return { good, bad, missing, needed: Math.floor(authorities.size / 2) + 1 };
}

/** Throws a PeerError unless more than half of the trusted authorities signed. */
export function requireMajority({ good, bad, missing, needed }: SignatureTally): void {
  if (good.length >= needed) return;
  throw new PeerError(
    `it needs ${needed} good signatures from our authorities and has ${good.length} ` +
      `(${bad.length} bad, ${missing.length} without a current certificate)`,
  );
}

function judge(signature: ConsensusSignature, { certificates, nowMs }: ConsensusTrust): boolean | undefined {
  const certificate = certificates.find(
    ({ identity, signingKeyDigest, expiresMs }) =>
      identity.equals(signature.identity) && signingKeyDigest.equals(signature.signingKeyDigest) && nowMs <= expiresMs,
  );
  const key = certificate && parseRsaPublicKey(certificate.signingKey);
  return key && verifyRsa(key, signature.digest, signature.signature);
}
