export const Tag = {
  INTEGER: 2,
  BITS: 3,
  OCTETS: 4,
  UTF8: 12,
  UTC_TIME: 23,
  LONG_TIME: 24,
  SEQUENCE: 48,
  SET: 49,
} as const;

/** One DER value, of less than 64 KiB. */
export function der(tag: number, ...parts: Uint8Array[]): Buffer {
  const length = parts.reduce((sum, part) => sum + part.length, 0);
  const size = length < 0x80 ? [length] : length < 0x100 ? [0x81, length] : [0x82, length >> 8, length & 0xff];
  return Buffer.concat([Buffer.of(tag, ...size), ...parts]);
}

/** From an unsigned big-endian number. */
export function derInteger(value: Buffer): Buffer {
  const digits = withoutLeadingZeros(value);
  return der(Tag.INTEGER, Buffer.alloc(digits.readUInt8(0) >> 7), digits);
}

/** A view, which keeps one byte of a zero. */
export function withoutLeadingZeros(value: Buffer): Buffer {
  return value.subarray(value.findIndex((byte) => byte !== 0));
}
