import { aesCtr, sha3_256, wipe } from '../crypto/digests.ts';
import type { ExpandedKey } from '../crypto/expanded-key.ts';
import { SECOND_MS } from '../util/time.ts';

const MAX_SECONDS = 2 ** 18;

/**
 * The age of the epoch under an order-preserving cipher: a sum of one secret step per second. It needs no state,
 * hides the host's clock from the directories, and is the number that C tor would publish at the same moment.
 */
export function revisionCounter(blindedKey: ExpandedKey, epochAgeMs: number): bigint {
  const seconds = Math.min(Math.max(Math.floor(epochAgeMs / SECOND_MS) + 1, 1), MAX_SECONDS);
  const secret = blindedKey.exportSecret();
  const key = sha3_256('rev-counter-generation\0', secret);
  const steps = aesCtr(key, Buffer.alloc(2 * seconds));
  let sum = 0;
  for (let at = 0; at < steps.length; at += 2) sum += steps.readUInt16LE(at) + 1;
  wipe(secret, key, steps);
  return BigInt(sum);
}
