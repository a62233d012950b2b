import { OperatorError } from '../errors.ts';

/** Converts UTF-16, with or without a byte-order mark, and leaves other bytes alone. `name` is for errors. */
export function toUtf8(bytes: Buffer, name: string): Buffer {
  const start = bytes.toString('hex', 0, 4);
  if (/^(?:fffe0000|0000feff|..000000|000000..)$/.test(start)) {
    throw new OperatorError(`${name} is in UTF-32; save it as UTF-8`);
  }
  const isLittle = /^(?:fffe|..00..00)/.test(start);
  if (!isLittle && !/^(?:feff|00..00..)/.test(start)) return bytes;
  if (bytes.length % 2 !== 0) throw new OperatorError(`${name} starts as UTF-16 but does not end so; save it as UTF-8`);
  return Buffer.from((isLittle ? bytes : Buffer.from(bytes).swap16()).toString('utf16le'));
}
