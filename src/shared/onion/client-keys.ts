import { fromBase32, toBase32 } from '../bytes/encoding.ts';
import { CURVE_KEY_BYTES } from '../crypto/raw-keys.ts';
import { x25519 } from '../crypto/x25519.ts';
import { OperatorError } from '../errors.ts';
import { parseOnionAddress } from './address.ts';

// The files of client authorisation, in tor's formats. No error quotes its input, which may hold a secret.

const ANY_SECRET = Buffer.alloc(CURVE_KEY_BYTES, 1);

/** The X25519 public key in a service's `authorized_clients/NAME.auth`. */
export function parseAuthorizedClient(text: string): Buffer {
  const key = /^descriptor:x25519:(\w+)$/.exec(text.trim())?.[1];
  if (key === undefined) throw new OperatorError('expected descriptor:x25519:KEY');
  return checkClientPublicKey(decodeKey(key));
}

export function checkClientPublicKey(key: Buffer): Buffer {
  if (key.length === CURVE_KEY_BYTES && x25519(ANY_SECRET, key)) return key;
  throw new OperatorError('the key of an authorised client must be a usable X25519 public key');
}

/** A client's `NAME.auth_private`. */
export function parseClientCredential(text: string): { address: string; secret: Buffer } {
  const [, address, key] = /^(\w+)(?:\.onion)?:descriptor:x25519:(\w+)$/.exec(text.trim()) ?? [];
  if (address === undefined || key === undefined) throw new OperatorError('expected ADDRESS:descriptor:x25519:KEY');
  if (!parseOnionAddress(address)) throw new OperatorError('the onion address is invalid');
  return { address: address.toLowerCase(), secret: decodeKey(key) };
}

export function formatClientCredential(address: string, secret: Buffer): string {
  return `${address}:descriptor:x25519:${toBase32(secret)}`;
}

function decodeKey(base32: string): Buffer {
  const key = fromBase32(base32, CURVE_KEY_BYTES);
  if (!key?.some(Boolean)) throw new OperatorError('the key must be 32 bytes in base32, and not all zero');
  return key;
}
