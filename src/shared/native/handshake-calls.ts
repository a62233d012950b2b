import type { Primitives } from '../crypto/handshakes/primitives.ts';

/** What c/handshake.c exports. Each function fills its last argument, and checks every length. */
export interface HandshakeCalls {
  /** Whether the curve is done by c/x25519-lanes.c, and not by OpenSSL. */
  readonly usesLanes: boolean;
  x25519(secrets: Buffer, points: Buffer, out: Buffer): void;
  hmacSha256(key: Buffer, message: Buffer, out: Buffer): void;
  sha3_256(message: Buffer, out: Buffer): void;
  shake256(message: Buffer, out: Buffer): void;
  aes256Ctr(key: Buffer, data: Buffer, out: Buffer): void;
  forget(): void;
}

const KEY_BYTES = 32;

export function nativePrimitives(calls: HandshakeCalls): Primitives {
  return {
    x25519(pairs) {
      const secrets = Buffer.concat(pairs.map(([secret]) => secret));
      const products = Buffer.allocUnsafe(pairs.length * KEY_BYTES);
      calls.x25519(secrets, Buffer.concat(pairs.map(([, point]) => point)), products);
      secrets.fill(0);
      return products;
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
