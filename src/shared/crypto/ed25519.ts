import { type KeyObject, randomBytes, sign, verify } from 'node:crypto';
import { wipe } from './digests.ts';
import { CURVE_KEY_BYTES, exportPublicKey, importPublicKey, importSecretKey } from './raw-keys.ts';

export const ED25519_KEY_BYTES = CURVE_KEY_BYTES;
export const ED25519_SIGNATURE_BYTES = 64;

export interface Ed25519Signer {
  readonly publicKey: Buffer;
  sign(message: Uint8Array): Buffer;
}

/** Its key can be passed to another thread. */
export interface EphemeralSigner extends Ed25519Signer {
  readonly secretKey: KeyObject;
}

/** False, never an error, for a key or signature of any shape. */
export function verifyEd25519(publicKey: Uint8Array, message: Uint8Array, signature: Uint8Array): boolean {
  if (publicKey.length !== ED25519_KEY_BYTES || signature.length !== ED25519_SIGNATURE_BYTES) return false;
  return verify(null, message, importPublicKey('Ed25519', publicKey), signature);
}

/** A fresh key that never leaves OpenSSL. A key that is stored needs `ExpandedKey`. */
export function ephemeralSigner(): EphemeralSigner {
  const seed = randomBytes(CURVE_KEY_BYTES);
  const key = importSecretKey('Ed25519', seed);
  wipe(seed);
  return signerOf(key);
}

export function signerOf(secretKey: KeyObject): EphemeralSigner {
  return { secretKey, publicKey: exportPublicKey(secretKey), sign: (message) => sign(null, message, secretKey) };
}
