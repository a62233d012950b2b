import { createCipheriv, createHash, createHmac, type Hash, hash } from 'node:crypto';

/** A string stands for its UTF-8 bytes. */
type Part = Uint8Array | string;

export const SHA1_BYTES = 20;
export const SHA256_BYTES = 32;

function digestOf(state: Hash, parts: readonly Part[]): Buffer {
  for (const part of parts) state.update(part);
  return state.digest();
}

export function sha1(...parts: Part[]): Buffer {
  return digestOf(createHash('sha1'), parts);
}

export function sha256(...parts: Part[]): Buffer {
  return digestOf(createHash('sha256'), parts);
}

export function sha512(...parts: Part[]): Buffer {
  return digestOf(createHash('sha512'), parts);
}

export function sha3_256(...parts: Part[]): Buffer {
  return digestOf(createHash('sha3-256'), parts);
}

export function shake256(outputLength: number, ...parts: Part[]): Buffer {
  return digestOf(createHash('shake256', { outputLength }), parts);
}

export function hmacSha256(key: Part, message: Part): Buffer {
  return createHmac('sha256', key).update(message).digest();
}

/** KDF-TOR, which only CREATE_FAST and TAP use. */
export function kdfTor(length: number, ...secret: Uint8Array[]): Buffer {
  const stream = Buffer.allocUnsafe(length);
  const input = Buffer.concat([...secret, Uint8Array.of(0)]);
  for (let counter = 0; counter * SHA1_BYTES < length; counter++) {
    input[input.length - 1] = counter;
    // CREATE_FAST is answered on the main thread, and a Hash object costs several times the hashing.
    const block = hash('sha1', input, 'buffer');
    block.copy(stream, counter * SHA1_BYTES);
    wipe(block);
  }
  wipe(input);
  return stream;
}

/** Encrypts or decrypts under a 16- or 32-byte key. */
export function aesCtr(key: Uint8Array, data: Uint8Array, iv: Uint8Array = Buffer.alloc(16)): Buffer {
  return createCipheriv(`aes-${key.length * 8}-ctr`, key, iv).update(data);
}

export function wipe(...secrets: (Uint8Array | undefined)[]): void {
  for (const secret of secrets) secret?.fill(0);
}
