import { createHash, randomBytes } from 'node:crypto';
import { fromBase64, fromHex, secretsEqual, toHex } from '../../../shared/bytes/encoding.ts';
import { badValue } from '../../../shared/options/setting.ts';

// The salted and iterated hash of RFC 2440, section 3.6.1.3: a salt, a byte that encodes the work, and a SHA-1 digest.

const SALT_BYTES = 8;
const SPECIFIER_BYTES = SALT_BYTES + 1;
const HASH_BYTES = SPECIFIER_BYTES + 20;
const USUAL_WORK = 96;

export function hashPassword(password: Uint8Array): string {
  const specifier = Buffer.concat([randomBytes(SALT_BYTES), Buffer.of(USUAL_WORK)]);
  return `16:${toHex(specifier)}${toHex(digest(specifier, password))}`;
}

export function parseHashedPassword(text: string): Buffer {
  const hash = text.startsWith('16:') ? fromHex(text.slice('16:'.length), HASH_BYTES) : fromBase64(text, HASH_BYTES);
  return hash ?? badValue('expected the output of --hash-password, which starts with 16:');
}

export function isPasswordOf(hashed: string, password: Uint8Array): boolean {
  const hash = parseHashedPassword(hashed);
  return secretsEqual(digest(hash, password), hash.subarray(SPECIFIER_BYTES));
}

function digest(specifier: Buffer, password: Uint8Array): Buffer {
  const work = specifier.readUInt8(SALT_BYTES);
  const length = (16 + (work & 15)) << ((work >> 4) + 6);
  const repeated = Buffer.alloc(length, Buffer.concat([specifier.subarray(0, SALT_BYTES), password]));
  return createHash('sha1').update(repeated).digest();
}
