import {
  constants,
  createPublicKey,
  generateKeyPair,
  type KeyObject,
  privateEncrypt,
  publicDecrypt,
} from 'node:crypto';
import { promisify } from 'node:util';
import { sha1 } from './digests.ts';

/** The size of relays' identity and TAP keys. */
export const RSA_IDENTITY_BITS = 1024;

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

/** Undefined unless `der` is exactly one canonical `RSAPublicKey`, so that its digest is the key's fingerprint. */
export function parseRsaPublicKey(der: Buffer): KeyObject | undefined {
  try {
    const key = createPublicKey({ key: der, format: 'der', type: 'pkcs1' });
    return rsaPublicDer(key).equals(der) ? key : undefined;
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
