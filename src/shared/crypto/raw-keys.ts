import { createPrivateKey, createPublicKey, type KeyObject } from 'node:crypto';
import { asBuffer } from '../bytes/encoding.ts';
import { wipe } from './digests.ts';

type Curve = 'X25519' | 'Ed25519';

export const CURVE_KEY_BYTES = 32;

const PKCS8_PREFIX = {
  X25519: Buffer.from('302e020100300506032b656e04220420', 'hex'),
  Ed25519: Buffer.from('302e020100300506032b657004220420', 'hex'),
};

/** Through JWK, which OpenSSL 3 imports many times faster than DER. */
export function importPublicKey(crv: Curve, key: Uint8Array): KeyObject {
  return createPublicKey({ key: { kty: 'OKP', crv, x: asBuffer(key).toString('base64url') }, format: 'jwk' });
}

/** Through DER, since the strings of a JWK cannot be wiped. */
export function importSecretKey(curve: Curve, secret: Uint8Array): KeyObject {
  const der = Buffer.concat([PKCS8_PREFIX[curve], secret]);
  const key = createPrivateKey({ key: der, format: 'der', type: 'pkcs8' });
  wipe(der);
  return key;
}

export function exportPublicKey(secretKey: KeyObject): Buffer {
  return Buffer.from(createPublicKey(secretKey).export({ format: 'jwk' }).x ?? '', 'base64url');
}
