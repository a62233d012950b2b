import {
  constants,
  createPublicKey,
  generateKeyPair,
  type KeyObject,
  privateEncrypt,
  publicDecrypt,
} from 'node:crypto';
import { promisify } from 'node:util';
import { Reader } from '../bytes/reader.ts';
import { PeerError } from '../errors.ts';
import { der, derInteger, readDer, Tag, withoutLeadingZeros } from './der.ts';
import { sha1 } from './digests.ts';

/** The size of relays' identity and TAP keys. */
export const RSA_IDENTITY_BITS = 1024;

const MAX_MODULUS_BYTES = 1024;
/** Tor's keys all have 65537. Node takes time that grows with the square of an exponent's length just to describe it. */
const MAX_EXPONENT_BYTES = 4;

const padding = constants.RSA_PKCS1_PADDING;

/** Runs on libuv's threads. */
export async function generateRsaKey(modulusLength = RSA_IDENTITY_BITS): Promise<KeyObject> {
  return (await promisify(generateKeyPair)('rsa', { modulusLength })).privateKey;
}

export function publicHalf(key: KeyObject): KeyObject {
  return key.type === 'private' ? createPublicKey(key) : key;
}

/** PKCS#1 `RSAPublicKey`: the form that documents carry and that fingerprints cover. Takes either half of a key. */
export function rsaPublicDer(key: KeyObject): Buffer {
  return publicHalf(key).export({ format: 'der', type: 'pkcs1' });
}

/**
 * Undefined unless `encoded` is exactly one canonical `RSAPublicKey`, so that its digest is the key's fingerprint, of at
 * most 8192 bits and with a short exponent. OpenSSL sees nothing else.
 */
export function parseRsaPublicKey(encoded: Buffer): KeyObject | undefined {
  let numbers: Buffer[];
  try {
    const fields = new Reader(readDer(new Reader(encoded), Tag.SEQUENCE));
    numbers = [readDer(fields, Tag.INTEGER), readDer(fields, Tag.INTEGER)].map(withoutLeadingZeros);
  } catch (error) {
    if (error instanceof PeerError) return undefined;
    throw error;
  }
  const [n, e] = numbers;
  if (!n?.[0] || !e?.[0] || n.length > MAX_MODULUS_BYTES || e.length > MAX_EXPONENT_BYTES) return undefined;
  if (!der(Tag.SEQUENCE, derInteger(n), derInteger(e)).equals(encoded)) return undefined;
  // Through JWK, which OpenSSL 3 imports many times faster than DER.
  const key = { kty: 'RSA', n: n.toString('base64url'), e: e.toString('base64url') };
  try {
    return createPublicKey({ key, format: 'jwk' });
  } catch {
    return undefined;
  }
}

export function rsaFingerprint(key: KeyObject): Buffer {
  return sha1(rsaPublicDer(key));
}

/** Zero for a key of another kind. */
export function rsaBits(key: KeyObject): number {
  return key.asymmetricKeyType === 'rsa' ? (key.asymmetricKeyDetails?.modulusLength ?? 0) : 0;
}

/** Tor's signature: PKCS#1 v1.5 padding around the bare bytes, with no DigestInfo. */
export function signRsa(key: KeyObject, digest: Uint8Array): Buffer {
  return privateEncrypt({ key, padding }, digest);
}

/** The bytes that were signed, or undefined if this key made no such signature. */
export function recoverRsa(key: KeyObject, signature: Uint8Array): Buffer | undefined {
  try {
    return publicDecrypt({ key, padding }, signature);
  } catch {
    return undefined;
  }
}

export function verifyRsa(key: KeyObject, digest: Uint8Array, signature: Uint8Array): boolean {
  return recoverRsa(key, signature)?.equals(digest) ?? false;
}
