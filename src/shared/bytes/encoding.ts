import { timingSafeEqual } from 'node:crypto';

// Buffer.from skips what it cannot decode. These decoders return undefined instead.

export const NO_BYTES: Buffer = Buffer.alloc(0);

const BASE32 = 'abcdefghijklmnopqrstuvwxyz234567';

export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}

/** A copy with memory of its own. Keep this, not a slice, which would pin Node's whole 8 KiB pool. */
export function ownedCopy(bytes: Uint8Array): Buffer {
  const copy = Buffer.alloc(bytes.length);
  copy.set(bytes);
  return copy;
}

/** Compares in constant time; only the lengths can leak. */
export function secretsEqual(a: Uint8Array, b: Uint8Array): boolean {
  return a.length === b.length && timingSafeEqual(a, b);
}

/** Upper case, as Tor writes fingerprints and digests. */
export function toHex(bytes: Uint8Array): string {
  return asBuffer(bytes).toString('hex').toUpperCase();
}

export function fromHex(text: string, length?: number): Buffer | undefined {
  if (text.length % 2 !== 0 || !/^[0-9a-fA-F]*$/.test(text)) return undefined;
  return ofLength(Buffer.from(text, 'hex'), length);
}

/** Without padding, as Tor writes keys and digests. */
export function toBase64(bytes: Uint8Array): string {
  return asBuffer(bytes).toString('base64').replace(/=+$/, '');
}

/** Takes padded and unpadded text. */
export function fromBase64(text: string, length?: number): Buffer | undefined {
  const digits = /^([A-Za-z0-9+/]*)={0,2}$/.exec(text)?.[1];
  if (digits === undefined || digits.length % 4 === 1) return undefined;
  return ofLength(Buffer.from(digits, 'base64'), length);
}

export function toBase32(bytes: Uint8Array): string {
  let text = '';
  let held = 0;
  let bits = 0;
  for (const byte of bytes) {
    held = ((held << 8) | byte) & 0xfff;
    for (bits += 8; bits >= 5; bits -= 5) text += BASE32.charAt((held >> (bits - 5)) & 31);
  }
  return bits > 0 ? text + BASE32.charAt((held << (5 - bits)) & 31) : text;
}

export function fromBase32(text: string, length?: number): Buffer | undefined {
  if (!/^[A-Za-z2-7]*$/.test(text)) return undefined;
  const bytes: number[] = [];
  let held = 0;
  let bits = 0;
  for (const digit of text.toLowerCase()) {
    held = ((held << 5) | BASE32.indexOf(digit)) & 0xfff;
    bits += 5;
    if (bits >= 8) {
      bits -= 8;
      bytes.push((held >> bits) & 0xff);
    }
  }
  return ofLength(Buffer.from(bytes), length);
}

function ofLength(bytes: Buffer, length: number | undefined): Buffer | undefined {
  return length === undefined || bytes.length === length ? bytes : undefined;
}
