import type { Reader } from '../bytes/reader.ts';
import { PeerError } from '../errors.ts';

export const Tag = {
  INTEGER: 2,
  BITS: 3,
  OCTETS: 4,
  UTF8: 12,
  UTC_TIME: 23,
  LONG_TIME: 24,
  SEQUENCE: 48,
  SET: 49,
  VERSION: 160,
} as const;

/** One DER value, of less than 64 KiB. */
export function der(tag: number, ...parts: Uint8Array[]): Buffer {
  const length = parts.reduce((sum, part) => sum + part.length, 0);
  const size = length < 0x80 ? [length] : length < 0x100 ? [0x81, length] : [0x82, length >> 8, length & 0xff];
  return Buffer.concat([Buffer.of(tag, ...size), ...parts]);
}

/** The contents of the next value, which must have this tag and less than 64 KiB. */
export function readDer(reader: Reader, tag: number): Buffer {
  if (reader.u8() !== tag) throw new PeerError('a DER value of the wrong type');
  const size = reader.u8();
  if (size === 0x80 || size > 0x82) throw new PeerError('a DER value of an unsupported length');
  return reader.take(size < 0x80 ? size : size === 0x81 ? reader.u8() : reader.u16());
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
