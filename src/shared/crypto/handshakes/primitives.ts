import type { KeyObject } from 'node:crypto';
import { secretsEqual } from '../../bytes/encoding.ts';
import { PeerError } from '../../errors.ts';
import { aesCtr, hmacSha256, sha3_256, shake256, wipe } from '../digests.ts';
import { CURVE_KEY_BYTES, exportPublicKey, importSecretKey } from '../raw-keys.ts';
import { type X25519KeyPair, x25519 } from '../x25519.ts';

export const BASE_POINT = Buffer.alloc(CURVE_KEY_BYTES).fill(9, 0, 1);
const ZERO = Buffer.alloc(CURVE_KEY_BYTES);

export type Factors = readonly [secret: Buffer, point: Buffer];

/** What ntor and ntor-v3 are made of. The kernel has these at a fraction of node:crypto's cost per call. */
export interface Primitives {
  /**
   * The products, end to end, with zero for a point of low order. Where the CPU allows, eight cost no more than one.
   * A secret's bytes must not change between calls.
   */
  x25519(pairs: readonly Factors[]): Buffer;
  hmacSha256(key: Buffer, message: Buffer): Buffer;
  sha3_256(message: Buffer): Buffer;
  shake256(length: number, message: Buffer): Buffer;
  /** With a counter that starts at zero. */
  aes256Ctr(key: Buffer, data: Buffer): Buffer;
  /** Overwrites what the calls so far have left in reused contexts. */
  forget?(): void;
}

/** A view of one of the keys that lie end to end in `keys`. */
export function keyAt(keys: Buffer, index: number): Buffer {
  return keys.subarray(index * CURVE_KEY_BYTES, (index + 1) * CURVE_KEY_BYTES);
}

/** A peer's point of low order makes the product zero, which anyone could guess. */
export function refuseZero(product: Buffer): Buffer {
  if (secretsEqual(product, ZERO)) throw new PeerError('handshake key of low order');
  return product;
}

export function portablePrimitives(): Primitives {
  // Importing a key costs more than using it.
  const imported = new WeakMap<Buffer, KeyObject>();
  const multiply = ([secret, point]: Factors): Buffer => {
    const key = imported.get(secret) ?? importSecretKey('X25519', secret);
    imported.set(secret, key);
    return point === BASE_POINT ? exportPublicKey(key) : (x25519(key, point) ?? Buffer.alloc(CURVE_KEY_BYTES));
  };
  return {
    x25519(pairs) {
      const products = pairs.map(multiply);
      const joined = Buffer.concat(products);
      wipe(...products);
      return joined;
    },
    hmacSha256,
    sha3_256,
    shake256,
    aes256Ctr: aesCtr,
  };
}

/** One handshake's use of the primitives. It remembers each secret that it makes, to wipe them all at the end. */
export class Secrets {
  readonly primitives: Primitives;
  readonly #held: Buffer[] = [];

  constructor(primitives: Primitives) {
    this.primitives = primitives;
  }

  hold(secret: Buffer): Buffer {
    this.#held.push(secret);
    return secret;
  }

  join(...parts: Buffer[]): Buffer {
    return this.hold(Buffer.concat(parts));
  }

  /** The products are held too, so a public key among them must be copied to outlast the handshake. */
  multiply<Pairs extends Factors[]>(...pairs: Pairs): { [Index in keyof Pairs]: Buffer } {
    const joined = this.hold(this.primitives.x25519(pairs));
    const products = pairs.map((_, index) => refuseZero(keyAt(joined, index)));
    return products as { [Index in keyof Pairs]: Buffer };
  }

  agree(own: X25519KeyPair, peerKey: Buffer): Buffer {
    return this.multiply([own.secret, peerKey])[0];
  }

  /** Wipes however `lastStep` ends. */
  wipeAfter<T>(lastStep: () => T): T {
    try {
      return lastStep();
    } finally {
      for (const secret of this.#held) secret.fill(0);
      this.primitives.forget?.();
    }
  }
}
