import { PeerError } from '../errors.ts';

/** The one way to read a peer's bytes. `end` bounds the message, which may lie inside a larger buffer. */
export class Reader {
  readonly #bytes: Buffer;
  readonly #end: number;
  #at: number;

  constructor(bytes: Buffer, start = 0, end = bytes.length) {
    if (!(start >= 0 && start <= end && end <= bytes.length)) throw new RangeError('reader outside its buffer');
    this.#bytes = bytes;
    this.#at = start;
    this.#end = end;
  }

  get remaining(): number {
    return this.#end - this.#at;
  }

  get offset(): number {
    return this.#at;
  }

  u8(): number {
    return this.#bytes.readUInt8(this.#claim(1));
  }

  u16(): number {
    return this.#bytes.readUInt16BE(this.#claim(2));
  }

  u32(): number {
    return this.#bytes.readUInt32BE(this.#claim(4));
  }

  u64(): bigint {
    return this.#bytes.readBigUInt64BE(this.#claim(8));
  }

  /** A copy, so that it may outlive the cell that it came from. */
  take(length: number): Buffer {
    const at = this.#claim(length);
    return Buffer.from(this.#bytes.subarray(at, at + length));
  }

  rest(): Buffer {
    return this.take(this.remaining);
  }

  skip(length: number): void {
    this.#claim(length);
  }

  /** A reader for the next `length` bytes alone. */
  nested(length: number): Reader {
    const at = this.#claim(length);
    return new Reader(this.#bytes, at, at + length);
  }

  /** The bytes before the next NUL, which is consumed too. */
  untilNul(): Buffer {
    const length = this.#bytes.subarray(this.#at, this.#end).indexOf(0);
    if (length < 0) throw new PeerError('missing NUL terminator');
    const text = this.take(length);
    this.skip(1);
    return text;
  }

  expectEnd(): void {
    if (this.remaining > 0) throw new PeerError('unexpected trailing bytes');
  }

  #claim(length: number): number {
    if (!(length >= 0 && length <= this.#end - this.#at)) throw new PeerError('truncated message');
    this.#at += length;
    return this.#at - length;
  }
}
