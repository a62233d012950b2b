import type { Primitives } from '../crypto/handshakes/primitives.ts';

/** What c/handshake.c exports. Each function fills its last argument, and checks every length. */
export interface HandshakeCalls {
  x25519Public(secret: Buffer, out: Buffer): void;
  /** False if the peer's key has low order. */
  x25519(secret: Buffer, publicKey: Buffer, peerKey: Buffer, out: Buffer): boolean;
  hmacSha256(key: Buffer, message: Buffer, out: Buffer): void;
  sha3_256(message: Buffer, out: Buffer): void;
  shake256(message: Buffer, out: Buffer): void;
  aes256Ctr(key: Buffer, data: Buffer, out: Buffer): void;
  forget(): void;
}

const KEY_BYTES = 32;

export function nativePrimitives(calls: HandshakeCalls): Primitives {
  return {
    keyPair(secret) {
      const publicKey = Buffer.allocUnsafe(KEY_BYTES);
      calls.x25519Public(secret, publicKey);
      return { secret, publicKey };
    },
    x25519(own, peerKey) {
      const shared = Buffer.allocUnsafe(KEY_BYTES);
      return calls.x25519(own.secret, own.publicKey, peerKey, shared) ? shared : undefined;
    },
    hmacSha256(key, message) {
      const mac = Buffer.allocUnsafe(KEY_BYTES);
      calls.hmacSha256(key, message, mac);
      return mac;
    },
    sha3_256(message) {
      const digest = Buffer.allocUnsafe(KEY_BYTES);
      calls.sha3_256(message, digest);
      return digest;
    },
    shake256(length, message) {
      const stream = Buffer.allocUnsafe(length);
      calls.shake256(message, stream);
      return stream;
    },
    aes256Ctr(key, data) {
      const result = Buffer.allocUnsafe(data.length);
      calls.aes256Ctr(key, data, result);
      return result;
    },
    forget: calls.forget,
  };
}
