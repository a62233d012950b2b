import { Writer } from '../bytes/writer.ts';
import { sha3_256 } from '../crypto/digests.ts';

export const MAC_BYTES = 32;

/** The specification's INT_8. */
export function int8(value: number | bigint): Buffer {
  return new Writer().u64(value).finish();
}

export function mac(key: Uint8Array, ...message: (Uint8Array | string)[]): Buffer {
  return sha3_256(int8(key.length), key, ...message);
}
