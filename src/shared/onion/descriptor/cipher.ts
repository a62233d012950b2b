import { randomBytes } from 'node:crypto';
import { secretsEqual } from '../../bytes/encoding.ts';
import { aesCtr, shake256, wipe } from '../../crypto/digests.ts';
import type { PeriodIdentity } from '../blinding.ts';
import { int8, MAC_BYTES, mac } from '../mac.ts';

const SALT_BYTES = 16;
const KEY_BYTES = 32;
const IV_BYTES = 16;

/** Everything that the keys of one encrypted layer come from. */
interface LayerSecret extends PeriodIdentity {
  readonly layer: 'superencrypted' | 'encrypted';
  readonly revision: bigint;
  /** For the inner layer of a service that has authorised clients. */
  readonly cookie?: Buffer | undefined;
}

export function encryptLayer(secret: LayerSecret, plaintext: Buffer): Buffer {
  const salt = randomBytes(SALT_BYTES);
  return withKeys(secret, salt, (crypt, authenticate) => {
    const ciphertext = crypt(plaintext);
    return Buffer.concat([salt, ciphertext, authenticate(ciphertext)]);
  });
}

/** The text without its padding, or undefined if the MAC is wrong. */
export function decryptLayer(secret: LayerSecret, sealed: Buffer): Buffer | undefined {
  if (sealed.length <= SALT_BYTES + MAC_BYTES) return undefined;
  return withKeys(secret, sealed.subarray(0, SALT_BYTES), (crypt, authenticate) => {
    const ciphertext = sealed.subarray(SALT_BYTES, -MAC_BYTES);
    if (!secretsEqual(authenticate(ciphertext), sealed.subarray(-MAC_BYTES))) return undefined;
    const padded = crypt(ciphertext);
    return padded.includes(0) ? padded.subarray(0, padded.indexOf(0)) : padded;
  });
}

type Transform = (bytes: Buffer) => Buffer;

function withKeys<T>(secret: LayerSecret, salt: Buffer, use: (crypt: Transform, authenticate: Transform) => T): T {
  const { blindedKey, cookie = '', subcredential, revision, layer } = secret;
  const input = [blindedKey, cookie, subcredential, int8(revision), salt, `hsdir-${layer}-data`];
  const keys = shake256(KEY_BYTES + IV_BYTES + MAC_BYTES, ...input);
  const result = use(
    (bytes) => aesCtr(keys.subarray(0, KEY_BYTES), bytes, keys.subarray(KEY_BYTES, KEY_BYTES + IV_BYTES)),
    (bytes) => mac(keys.subarray(-MAC_BYTES), int8(SALT_BYTES), salt, bytes),
  );
  wipe(keys);
  return result;
}
