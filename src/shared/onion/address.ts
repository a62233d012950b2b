import { fromBase32, toBase32 } from '../bytes/encoding.ts';
import { sha3_256 } from '../crypto/digests.ts';
import { ED25519_KEY_BYTES } from '../crypto/ed25519.ts';

const VERSION = Uint8Array.of(3);

/** The 56 characters before ".onion". */
export function onionAddress(identity: Uint8Array): string {
  const checksum = sha3_256('.onion checksum', identity, VERSION).subarray(0, 2);
  return toBase32(Buffer.concat([identity, checksum, VERSION]));
}

/** The identity key in those 56 characters, if their checksum and version are right. Blinding checks the point. */
export function parseOnionAddress(address: string): Buffer | undefined {
  const identity = fromBase32(address, ED25519_KEY_BYTES + 3)?.subarray(0, ED25519_KEY_BYTES);
  return identity && onionAddress(identity) === address.toLowerCase() ? identity : undefined;
}
