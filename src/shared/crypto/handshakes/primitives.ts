import type { KeyObject } from 'node:crypto';
import { PeerError } from '../../errors.ts';
import { aesCtr, hmacSha256, sha3_256, shake256 } from '../digests.ts';
import { exportPublicKey, importSecretKey } from '../raw-keys.ts';
import { type X25519KeyPair, x25519 } from '../x25519.ts';

/** What ntor and ntor-v3 are made of. The kernel has these at a fraction of node:crypto's cost per call. */
export interface Primitives {
  keyPair(secret: Buffer): X25519KeyPair;
  /** Undefined if the peer's key has low order. */
  x25519(own: X25519KeyPair, peerKey: Buffer): Buffer | undefined;
  hmacSha256(key: Buffer, message: Buffer): Buffer;
  sha3_256(message: Buffer): Buffer;
  shake256(length: number, message: Buffer): Buffer;
  /** With a counter that starts at zero. */
  aes256Ctr(key: Buffer, data: Buffer): Buffer;
  /** Overwrites what the calls so far have left in reused contexts. */
  forget?(): void;
}

export function portablePrimitives(): Primitives {
  // Importing a key costs more than using it.
  const imported = new WeakMap<X25519KeyPair, KeyObject>();
  return {
    keyPair(secret) {
      const key = importSecretKey('X25519', secret);
      const pair = { secret, publicKey: exportPublicKey(key) };
      imported.set(pair, key);
      return pair;
    },
    x25519(own, peerKey) {
      const key = imported.get(own) ?? importSecretKey('X25519', own.secret);
      imported.set(own, key);
      return x25519(key, peerKey);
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

  keyPair(secret: Buffer): X25519KeyPair {
    return this.primitives.keyPair(this.hold(secret));
  }

  agree(own: X25519KeyPair, peerKey: Buffer): Buffer {
    const shared = this.primitives.x25519(own, peerKey);
    if (!shared) throw new PeerError('handshake key of low order');
    return this.hold(shared);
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
