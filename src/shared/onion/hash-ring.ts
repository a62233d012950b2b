import { sha3_256 } from '../crypto/digests.ts';
import { ED25519_KEY_BYTES } from '../crypto/ed25519.ts';
import type { Epoch, TimePeriod } from './epochs.ts';
import { int8 } from './mac.ts';

// A ring is one buffer, so that it crosses between threads cheaply. Its sorted records each hold a relay's index on
// the ring, then the relay's position in the list that the ring was made from.
const INDEX_BYTES = 32;
const RECORD_BYTES = INDEX_BYTES + 4;

interface RingPlace {
  readonly position: number;
  readonly index: Buffer;
}

interface Placement {
  readonly blindedKey: Buffer;
  readonly period: TimePeriod;
  readonly replicas: number;
  /** How many directories hold each replica. */
  readonly spread: number;
}

/** `identities` is the directories' Ed25519 keys, end to end. */
export function buildRing(identities: Buffer, { period, sharedRandom }: Epoch): Buffer {
  const suffix = Buffer.concat([sharedRandom, int8(period.number), int8(period.minutes)]);
  const records = Array.from({ length: identities.length / ED25519_KEY_BYTES }, (_, position) => {
    const identity = identities.subarray(position * ED25519_KEY_BYTES, (position + 1) * ED25519_KEY_BYTES);
    const record = Buffer.concat([sha3_256('node-idx', identity, suffix)], RECORD_BYTES);
    record.writeUInt32BE(position, INDEX_BYTES);
    return record;
  });
  return Buffer.concat(records.sort(Buffer.compare));
}

/** The directories responsible for a descriptor, none of them twice. */
export function placeOnRing(ring: Buffer, { blindedKey, period, replicas, spread }: Placement): RingPlace[] {
  const size = ring.length / RECORD_BYTES;
  const chosen = new Set<number>();
  for (let replica = 1; replica <= replicas; replica++) {
    const wanted = sha3_256('store-at-idx', blindedKey, int8(replica), int8(period.minutes), int8(period.number));
    const enough = Math.min(size, chosen.size + spread);
    for (let at = firstAtOrAfter(ring, wanted); chosen.size < enough; at++) chosen.add(at % size);
  }
  return Array.from(chosen, (at) => ({
    index: indexAt(ring, at),
    position: ring.readUInt32BE(at * RECORD_BYTES + INDEX_BYTES),
  }));
}

function firstAtOrAfter(ring: Buffer, wanted: Buffer): number {
  let low = 0;
  for (let high = ring.length / RECORD_BYTES; low < high; ) {
    const middle = (low + high) >>> 1;
    if (indexAt(ring, middle).compare(wanted) < 0) low = middle + 1;
    else high = middle;
  }
  return low;
}

function indexAt(ring: Buffer, at: number): Buffer {
  return ring.subarray(at * RECORD_BYTES, at * RECORD_BYTES + INDEX_BYTES);
}
