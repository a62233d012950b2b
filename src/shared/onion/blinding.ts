import { ed25519 } from '@noble/curves/ed25519.js';
import { bytesToNumberLE, numberToBytesLE } from '@noble/curves/utils.js';
import { asBuffer } from '../bytes/encoding.ts';
import { sha3_256, sha512, wipe } from '../crypto/digests.ts';
import { ExpandedKey } from '../crypto/expanded-key.ts';
import { clamp } from '../crypto/x25519.ts';
import { PeerError } from '../errors.ts';
import type { TimePeriod } from './epochs.ts';
import { int8 } from './mac.ts';

const { Point } = ed25519;
const SCALAR_BYTES = 32;

/** What stands for a service during one time period. Whoever knows its address can work it out. */
export interface PeriodIdentity {
  readonly blindedKey: Buffer;
  readonly subcredential: Buffer;
}

export function blindingParameter(identity: Uint8Array, period: TimePeriod): Buffer {
  const { x, y } = Point.BASE.toAffine();
  const nonce = ['key-blind', int8(period.number), int8(period.minutes)];
  return sha3_256('Derive temporary signing key\0', identity, `(${x}, ${y})`, ...nonce);
}

export function isIdentityKey(identity: Uint8Array): boolean {
  return decodeIdentity(identity) !== undefined;
}

export function blindPublicKey(identity: Uint8Array, parameter: Buffer): Buffer {
  const point = decodeIdentity(identity);
  if (!point) throw new PeerError('the onion address holds an invalid key');
  return asBuffer(point.multiply(factorOf(parameter)).toBytes());
}

export function blindSecretKey(secret: Buffer, parameter: Buffer): ExpandedKey {
  const scalar = Point.Fn.create(bytesToNumberLE(secret.subarray(0, SCALAR_BYTES)));
  const blinded = sha512('Derive temporary signing key hash input', secret.subarray(SCALAR_BYTES));
  blinded
    .copyWithin(SCALAR_BYTES, 0, SCALAR_BYTES)
    .set(numberToBytesLE(Point.Fn.mul(scalar, factorOf(parameter)), SCALAR_BYTES));
  const key = new ExpandedKey(blinded);
  wipe(blinded);
  return key;
}

export function periodIdentity(identity: Uint8Array, period: TimePeriod): PeriodIdentity {
  const blindedKey = blindPublicKey(identity, blindingParameter(identity, period));
  return { blindedKey, subcredential: subcredentialOf(identity, blindedKey) };
}

export function subcredentialOf(identity: Uint8Array, blindedKey: Uint8Array): Buffer {
  return sha3_256('subcredential', sha3_256('credential', identity), blindedKey);
}

function factorOf(parameter: Buffer): bigint {
  return Point.Fn.create(bytesToNumberLE(clamp(Buffer.from(parameter))));
}

/** Refuses a key outside the prime-order group, since one service would otherwise have eight addresses. */
function decodeIdentity(bytes: Uint8Array): InstanceType<typeof Point> | undefined {
  try {
    const point = Point.fromBytes(bytes);
    return !point.is0() && point.isTorsionFree() ? point : undefined;
  } catch {
    return undefined;
  }
}
