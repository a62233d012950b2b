import { diffieHellman, type KeyObject, randomBytes } from 'node:crypto';
import { CURVE_KEY_BYTES, exportPublicKey, importPublicKey, importSecretKey } from './raw-keys.ts';

export interface X25519KeyPair {
  readonly secret: Buffer;
  readonly publicKey: Buffer;
}

/** Clears the cofactor bits and fixes the top ones, in place. */
export function clamp(scalar: Buffer): Buffer {
  scalar.writeUInt8(scalar.readUInt8(0) & 248, 0);
  scalar.writeUInt8((scalar.readUInt8(31) & 127) | 64, 31);
  return scalar;
}

export function x25519KeyPair(secret: Buffer = clamp(randomBytes(CURVE_KEY_BYTES))): X25519KeyPair {
  return { secret, publicKey: exportPublicKey(importSecretKey('X25519', secret)) };
}

/** The shared secret, or undefined if the peer's key has low order and so would make it zero. */
export function x25519(secret: Uint8Array | KeyObject, peerKey: Uint8Array): Buffer | undefined {
  const privateKey = secret instanceof Uint8Array ? importSecretKey('X25519', secret) : secret;
  const publicKey = importPublicKey('X25519', peerKey);
  try {
    return diffieHellman({ privateKey, publicKey });
  } catch {
    return undefined;
  }
}
