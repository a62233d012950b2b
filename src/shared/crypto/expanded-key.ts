import { randomBytes } from 'node:crypto';
import { ed25519 } from '@noble/curves/ed25519.js';
import { bytesToNumberLE, numberToBytesLE } from '@noble/curves/utils.js';
import { asBuffer, ownedCopy } from '../bytes/encoding.ts';
import { sha512, wipe } from './digests.ts';
import type { Ed25519Signer } from './ed25519.ts';
import { clamp, x25519KeyPair } from './x25519.ts';

export const EXPANDED_KEY_BYTES = 64;

const { Point } = ed25519;
const { Fn, Fp } = Point;
const HALF = 32;
const ONE_EIGHTH = Fn.inv(8n);

/**
 * An Ed25519 key as C tor stores it: a scalar and a nonce prefix, without the seed that node:crypto needs.
 * Points are multiplied by secrets only inside OpenSSL; the few sums and products modulo the group order are BigInt.
 */
export class ExpandedKey implements Ed25519Signer {
  readonly publicKey: Buffer;
  readonly #secret: Buffer;

  /** Copies `secret`. Its scalar need not be clamped, so blinded keys work too. */
  constructor(secret: Uint8Array) {
    if (secret.length !== EXPANDED_KEY_BYTES) throw new RangeError('an expanded Ed25519 key has 64 bytes');
    this.#secret = ownedCopy(secret);
    this.publicKey = multiplyBase(scalarOf(this.#secret.subarray(0, HALF)));
  }

  static generate(seed: Uint8Array = randomBytes(HALF)): ExpandedKey {
    return ExpandedKey.#consuming(clamp(sha512(seed)));
  }

  /** The key with the scalar of an ntor key, which signs that key's cross-certificate. */
  static fromX25519(secret: Uint8Array): ExpandedKey {
    const expanded = sha512(secret, 'Derive high part of ed25519 key from curve25519 key\0');
    expanded.copyWithin(HALF, 0, HALF).set(secret);
    return ExpandedKey.#consuming(clamp(expanded));
  }

  static #consuming(secret: Buffer): ExpandedKey {
    const key = new ExpandedKey(secret);
    wipe(secret);
    return key;
  }

  /** The top bit of the public key, which its X25519 form lacks. */
  get signBit(): number {
    return this.publicKey.readUInt8(HALF - 1) >> 7;
  }

  /** A copy, for the caller to wipe. */
  exportSecret(): Buffer {
    return ownedCopy(this.#secret);
  }

  sign(message: Uint8Array): Buffer {
    const nonceBytes = sha512(this.#secret.subarray(HALF), message);
    const nonce = scalarOf(nonceBytes);
    wipe(nonceBytes);
    const commitment = multiplyBase(nonce);
    const challenge = scalarOf(sha512(commitment, this.publicKey, message));
    const proof = Fn.add(nonce, Fn.mul(challenge, scalarOf(this.#secret.subarray(0, HALF))));
    return Buffer.concat([commitment, numberToBytesLE(proof, HALF)]);
  }

  wipe(): void {
    wipe(this.#secret);
  }
}

/** The Ed25519 form of an X25519 public key, or undefined for the one value that has none. */
export function ed25519FromX25519(publicKey: Uint8Array, signBit: number): Buffer | undefined {
  const u = Fp.create(BigInt.asUintN(255, bytesToNumberLE(publicKey)));
  if (Fp.is0(Fp.add(u, 1n))) return undefined;
  const y = Fp.div(Fp.sub(u, 1n), Fp.add(u, 1n));
  return asBuffer(numberToBytesLE(y | (BigInt(signBit & 1) << 255n), HALF));
}

function scalarOf(bytes: Uint8Array): bigint {
  return Fn.create(bytesToNumberLE(bytes));
}

/**
 * X25519 gives scalar·B up to its sign. Only the right sign, with B added, gives (scalar + 1)·B.
 * Both points follow from the result, which is public, so comparing them in variable time reveals nothing.
 */
function multiplyBase(scalar: bigint): Buffer {
  const point = multiplyBaseUpToSign(scalar);
  const next = multiplyBaseUpToSign(Fn.add(scalar, 1n));
  const sum = point.add(Point.BASE);
  return asBuffer((sum.equals(next) || sum.equals(next.negate()) ? point : point.negate()).toBytes());
}

/**
 * X25519 takes only scalars 8n with n in [2^251, 2^252). The group order is barely above 2^252, so for all but one
 * scalar in 2^126, either scalar/8 or its negative is such an n. It is chosen without a branch.
 */
function multiplyBaseUpToSign(scalar: bigint): InstanceType<typeof Point> {
  const eighth = Fn.mul(scalar, ONE_EIGHTH);
  const chosen = asBuffer(numberToBytesLE(eighth << 3n, HALF));
  const negative = asBuffer(numberToBytesLE((Fn.ORDER - eighth) << 3n, HALF));
  const useNegative = -((negative.readUInt8(HALF - 1) >> 6) & 1);
  for (const [at, byte] of chosen.entries()) chosen[at] = byte ^ (useNegative & (byte ^ negative.readUInt8(at)));
  const fits = chosen.readUInt8(HALF - 1) >> 6 === 1;
  const encoded = ed25519FromX25519(x25519KeyPair(chosen).publicKey, 0);
  wipe(chosen, negative);
  if (!fits || !encoded) throw new RangeError('degenerate Ed25519 scalar');
  return Point.fromBytes(encoded);
}
