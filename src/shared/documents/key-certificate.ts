import type { KeyObject } from 'node:crypto';
import { toHex } from '../bytes/encoding.ts';
import { sha1 } from '../crypto/digests.ts';
import { rsaFingerprint, rsaPublicDer, signRsa, verifyRsa } from '../crypto/rsa.ts';
import { type Endpoint, formatEndpoint } from '../policy/address.ts';
import { formatTime } from '../util/time.ts';
import { RSA_KEY, readRsaKey } from './fields.ts';
import { line, object } from './format.ts';
import { type Grammar, grammar, tokenize, withOptional } from './tokenizer.ts';
import { type Unverified, unverified, type Verified } from './unverified.ts';

const MAX_CERTIFICATE_BYTES = 16 * 1024;
const MIN_KEY_BITS = 1024;
const MAX_KEY_BITS = 8192;

interface KeyCertificateClaims {
  /** The authority's `v3ident`. */
  readonly identity: Buffer;
  readonly signingKeyDigest: Buffer;
  /** PKCS#1 DER. */
  readonly signingKey: Buffer;
  readonly publishedMs: number;
  readonly expiresMs: number;
  readonly dirAddress: Endpoint | undefined;
}

/** An authority's long-term key vouches for its signing key. Whether that authority is trusted is another matter. */
export type KeyCertificate = Verified<KeyCertificateClaims>;

const CERTIFICATE = grammar('key certificate', MAX_CERTIFICATE_BYTES, {
  'dir-key-certificate-version': { occurs: 'once', position: 'first', minArgs: 1 },
  'dir-address': { occurs: 'optional', minArgs: 1 },
  fingerprint: { occurs: 'once', minArgs: 1 },
  'dir-key-published': { occurs: 'once', minArgs: 2 },
  'dir-key-expires': { occurs: 'once', minArgs: 2 },
  'dir-identity-key': { occurs: 'once', maxArgs: 0, object: RSA_KEY },
  'dir-signing-key': { occurs: 'once', maxArgs: 0, object: RSA_KEY },
  'dir-key-crosscert': { occurs: 'once', maxArgs: 0, object: ['ID SIGNATURE', 'SIGNATURE'] },
  'dir-key-certification': { occurs: 'once', position: 'last', maxArgs: 0, object: 'SIGNATURE' },
});

/** For a batch: `parseEach(source, 'dir-key-certificate-version', parseKeyCertificate)`. */
export function parseKeyCertificate(source: Buffer): Unverified<KeyCertificateClaims, []> {
  return parse(source, CERTIFICATE);
}

/** Takes those from before 2009 too, in which the signing key does not certify the identity key. */
export function parseArchivedCertificate(source: Buffer): Unverified<KeyCertificateClaims, []> {
  return parse(source, withOptional(CERTIFICATE, 'dir-key-crosscert'));
}

function parse(source: Buffer, rules: Grammar): Unverified<KeyCertificateClaims, []> {
  const section = tokenize(source, rules);
  section.one('dir-key-certificate-version').integer(0, 3, 3);
  const [identityKey, signingKey] = [section.one('dir-identity-key'), section.one('dir-signing-key')];
  const fingerprint = section.one('fingerprint');
  const claims = {
    identity: fingerprint.hex(0, 20),
    signingKeyDigest: sha1(signingKey.object),
    signingKey: signingKey.object,
    publishedMs: section.one('dir-key-published').time(),
    expiresMs: section.one('dir-key-expires').time(),
    dirAddress: section.optional('dir-address')?.endpoint(0),
  };
  if (!claims.identity.equals(sha1(identityKey.object))) fingerprint.fail('is not that of the identity key');
  return unverified(claims, () => {
    const [crossCert, certification] = [section.optional('dir-key-crosscert'), section.one('dir-key-certification')];
    const signer = readRsaKey(signingKey, MIN_KEY_BITS, MAX_KEY_BITS);
    if (crossCert && !verifyRsa(signer, claims.identity, crossCert.object)) {
      crossCert.fail('does not certify the identity key');
    }
    const digest = sha1(source.subarray(section.start, source.indexOf('\n', certification.start) + 1));
    if (!verifyRsa(readRsaKey(identityKey, MIN_KEY_BITS, MAX_KEY_BITS), digest, certification.object)) {
      certification.fail('does not match the document');
    }
  });
}

export function buildKeyCertificate(
  fields: Pick<KeyCertificateClaims, 'publishedMs' | 'expiresMs' | 'dirAddress'>,
  keys: { readonly identityKey: KeyObject; readonly signingKey: KeyObject },
): string {
  const identity = rsaFingerprint(keys.identityKey);
  const signed = [
    line('dir-key-certificate-version', 3),
    fields.dirAddress ? line('dir-address', formatEndpoint(fields.dirAddress)) : '',
    line('fingerprint', toHex(identity)),
    line('dir-key-published', formatTime(fields.publishedMs)),
    line('dir-key-expires', formatTime(fields.expiresMs)),
    line('dir-identity-key') + object(RSA_KEY, rsaPublicDer(keys.identityKey)),
    line('dir-signing-key') + object(RSA_KEY, rsaPublicDer(keys.signingKey)),
    line('dir-key-crosscert') + object('ID SIGNATURE', signRsa(keys.signingKey, identity)),
    line('dir-key-certification'),
  ].join('');
  return signed + object('SIGNATURE', signRsa(keys.identityKey, sha1(signed)));
}
