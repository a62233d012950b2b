import { ipToBytes } from './address.ts';
import type { Family } from './rule.ts';

// An address is known by a key of two 32-bit words: for IPv4, zero and the address; for IPv6, its /64.

export const UNKNOWN_COUNTRY = '??';

const WORD = 2 ** 32;
const TYPICAL_LINE_BYTES = 16;
const [NEWLINE, RETURN, QUOTE, HASH, COMMA, COLON] = Buffer.from('\n\r"#,:');
const LOWER_CASE_BIT = 0x20;
const DIGITS = Int8Array.from({ length: 256 }, (_, byte) =>
  '0123456789abcdef'.indexOf(String.fromCharCode(byte).toLowerCase()),
);

class Key {
  high = 0;
  low = 0;

  set(high: number, low: number): this {
    this.high = high;
    this.low = low;
    return this;
  }

  increment(): void {
    if (++this.low === WORD) this.set(this.high + 1, 0);
  }

  isBefore(other: Key): boolean {
    return this.high < other.high || (this.high === other.high && this.low < other.low);
  }
}

/** Where each run of addresses in one country starts, in ten bytes a run. */
export class CountryTable {
  readonly #keys: Uint32Array;
  readonly #codes: Uint16Array;

  constructor(keys: Uint32Array, codes: Uint16Array) {
    this.#keys = keys;
    this.#codes = codes;
  }

  find(ip: string): string {
    const bytes = ipToBytes(ip);
    const [key, start] = [new Key(), new Key()];
    if (bytes.length === 4) key.set(0, bytes.readUInt32BE(0));
    else key.set(bytes.readUInt32BE(0), bytes.readUInt32BE(4));
    let below = -1;
    for (let above = this.#codes.length; above - below > 1; ) {
      const middle = (below + above) >> 1;
      if (key.isBefore(start.set(this.#keys[2 * middle] ?? 0, this.#keys[2 * middle + 1] ?? 0))) above = middle;
      else below = middle;
    }
    const code = this.#codes[below];
    return code ? String.fromCharCode(code >> 8, code & 0xff) : UNKNOWN_COUNTRY;
  }
}

/**
 * Reads a GeoIP file, whose lines are `first,last,CC` in order of address. It allocates nothing for a line:
 * the garbage of 650,000 of them would leave the process 50 MB larger.
 */
export class CountryTableBuilder {
  badLines = 0;
  readonly #family: Family;
  #keys: Uint32Array;
  #codes: Uint16Array;
  #count = 0;
  readonly #first = new Key();
  readonly #end = new Key();
  /** The first key that no line has covered. */
  readonly #next = new Key();
  readonly #groups = new Uint16Array(8);

  constructor(family: Family, fileBytes: number) {
    this.#family = family;
    // Room that is never written to costs no memory.
    this.#codes = new Uint16Array(1 + Math.ceil(fileBytes / TYPICAL_LINE_BYTES));
    this.#keys = new Uint32Array(2 * this.#codes.length);
  }

  /** Takes the whole lines at the start of `bytes`, and returns their length. */
  add(bytes: Buffer): number {
    let start = 0;
    for (let at = 0; at < bytes.length; at++) {
      if (bytes[at] !== NEWLINE) continue;
      const isBlank = at === start || bytes[start] === RETURN || bytes[start] === HASH;
      if (!isBlank && !this.#addLine(bytes, start, at)) this.badLines++;
      start = at + 1;
    }
    return start;
  }

  finish(): CountryTable {
    if (this.#next.high < WORD) this.#startRun(this.#next, 0);
    return new CountryTable(this.#keys.subarray(0, 2 * this.#count), this.#codes.subarray(0, this.#count));
  }

  #addLine(bytes: Buffer, start: number, lineEnd: number): boolean {
    const first = this.#first;
    const end = this.#end;
    const next = this.#next;
    const lastAt = this.#readKey(bytes, start, first);
    const countryAt = lastAt < 0 ? -1 : this.#readKey(bytes, lastAt, end);
    const code = countryAt < 0 ? 0 : readCountry(bytes, countryAt, lineEnd);
    if (code === 0 || end.isBefore(first)) return false;
    end.increment();
    // Ranges within one /64 all go to the first of them.
    if (!next.isBefore(end)) return !end.isBefore(next);
    if (next.isBefore(first)) this.#startRun(next, 0);
    this.#startRun(first.isBefore(next) ? next : first, code);
    next.set(end.high, end.low);
    return true;
  }

  /** Returns where the next field starts, or -1 if this one is malformed. */
  #readKey(bytes: Buffer, start: number, key: Key): number {
    return this.#family === 4 ? readNumber(bytes, start, key) : readSubnet(bytes, start, key, this.#groups);
  }

  #startRun(key: Key, code: number): void {
    if (this.#count > 0 && this.#codes[this.#count - 1] === code) return;
    if (this.#count === this.#codes.length) {
      const [keys, codes] = [this.#keys, this.#codes];
      this.#keys = new Uint32Array(2 * keys.length);
      this.#codes = new Uint16Array(2 * codes.length);
      this.#keys.set(keys);
      this.#codes.set(codes);
    }
    this.#keys[2 * this.#count] = key.high;
    this.#keys[2 * this.#count + 1] = key.low;
    this.#codes[this.#count++] = code;
  }
}

function digitAt(bytes: Buffer, at: number): number {
  return DIGITS[bytes[at] ?? 0] ?? -1;
}

function readNumber(bytes: Buffer, start: number, key: Key): number {
  let value = 0;
  let at = start;
  for (; bytes[at] !== COMMA; at++) {
    if (bytes[at] === QUOTE) continue;
    const digit = digitAt(bytes, at);
    if (digit < 0 || digit > 9) return -1;
    value = 10 * value + digit;
  }
  key.set(0, value);
  return at > start && value < WORD ? at + 1 : -1;
}

function readSubnet(bytes: Buffer, start: number, key: Key, groups: Uint16Array): number {
  let count = 0;
  let gapAt = -1;
  let at = start;
  while (bytes[at] !== COMMA) {
    if (bytes[at] === COLON) {
      if (bytes[++at] === COLON) gapAt = count;
      continue;
    }
    const groupAt = at;
    let value = 0;
    for (let digit = digitAt(bytes, at); digit >= 0; digit = digitAt(bytes, ++at)) value = 16 * value + digit;
    if (at === groupAt || value > 0xffff || count === groups.length) return -1;
    groups[count++] = value;
  }
  if (gapAt < 0 && count < groups.length) return -1;
  if (gapAt >= 0) {
    const missing = groups.length - count;
    for (let to = groups.length - 1; to >= gapAt; to--)
      groups[to] = to - missing >= gapAt ? (groups[to - missing] ?? 0) : 0;
  }
  key.set((groups[0] ?? 0) * 0x10000 + (groups[1] ?? 0), (groups[2] ?? 0) * 0x10000 + (groups[3] ?? 0));
  return at + 1;
}

/** The two characters in lower case, as one number. Zero if they are not a country code. */
function readCountry(bytes: Buffer, start: number, lineEnd: number): number {
  const at = bytes[start] === QUOTE ? start + 1 : start;
  if (at + 2 > lineEnd) return 0;
  const first = (bytes[at] ?? 0) | LOWER_CASE_BIT;
  const second = (bytes[at + 1] ?? 0) | LOWER_CASE_BIT;
  return isCodeCharacter(first) && isCodeCharacter(second) ? (first << 8) | second : 0;
}

/** A lower-case letter, a digit or `?`. */
function isCodeCharacter(byte: number): boolean {
  return (byte >= 0x61 && byte <= 0x7a) || (byte >= 0x30 && byte <= 0x39) || byte === 0x3f;
}
