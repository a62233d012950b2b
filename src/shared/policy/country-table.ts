import { ipToBytes } from './address.ts';
import type { Family } from './rule.ts';

// An address is a key of two 32-bit words: for IPv4, zero and the address; for IPv6, its /64.

export const UNKNOWN_COUNTRY = '??';

const WORD = 2 ** 32;
const MAX_LINE_LENGTH = 1000;
const IPV4_LINE = /^"?(\d{1,10})"?,"?(\d{1,10})"?,"?([A-Za-z?\d]{2})(?:"|,|$)/;
const IPV6_LINE = /^([\da-fA-F:]{2,39}),([\da-fA-F:]{2,39}),([A-Za-z?\d]{2})(?:"|,|$)/;

type Key = readonly [high: number, low: number];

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
    const key: Key = bytes.length === 4 ? [0, bytes.readUInt32BE(0)] : [bytes.readUInt32BE(0), bytes.readUInt32BE(4)];
    let below = -1;
    for (let above = this.#codes.length; above - below > 1; ) {
      const middle = (below + above) >> 1;
      if (isBefore(key, [this.#keys[2 * middle] ?? 0, this.#keys[2 * middle + 1] ?? 0])) above = middle;
      else below = middle;
    }
    const code = this.#codes[below];
    return code ? String.fromCharCode(code >> 8, code & 0xff) : UNKNOWN_COUNTRY;
  }
}

/** Reads a GeoIP file in pieces. Its lines are `first,last,CC`, in order of address. */
export class CountryTableBuilder {
  badLines = 0;
  readonly #family: Family;
  #keys = new Uint32Array(2048);
  #codes = new Uint16Array(1024);
  #count = 0;
  /** The first key that no line has covered. */
  #next: Key = [0, 0];
  #unfinishedLine = '';

  constructor(family: Family) {
    this.#family = family;
  }

  add(chunk: Buffer): void {
    const lines = (this.#unfinishedLine + chunk.toString('latin1')).split('\n');
    this.#unfinishedLine = (lines.pop() ?? '').slice(0, MAX_LINE_LENGTH);
    for (const line of lines) this.#addLine(line.trim());
  }

  finish(): CountryTable {
    this.#addLine(this.#unfinishedLine.trim());
    if (this.#next[0] < WORD) this.#startRun(this.#next, 0);
    return new CountryTable(this.#keys.slice(0, 2 * this.#count), this.#codes.slice(0, this.#count));
  }

  #addLine(line: string): void {
    if (line === '' || line.startsWith('#')) return;
    const [, firstText, lastText, country] = (this.#family === 4 ? IPV4_LINE : IPV6_LINE).exec(line) ?? [];
    const toKey = this.#family === 4 ? ipv4Key : ipv6Key;
    const first = firstText && toKey(firstText);
    const last = lastText && toKey(lastText);
    if (!first || !last || !country || isBefore(last, first) || isBefore(after(last), this.#next)) {
      this.badLines++;
      return;
    }
    // Ranges within one /64 all go to the first of them.
    if (!isBefore(this.#next, after(last))) return;
    if (isBefore(this.#next, first)) this.#startRun(this.#next, 0);
    const code = country.toLowerCase();
    this.#startRun(isBefore(first, this.#next) ? this.#next : first, (code.charCodeAt(0) << 8) | code.charCodeAt(1));
    this.#next = after(last);
  }

  #startRun(key: Key, code: number): void {
    if (this.#codes[this.#count - 1] === code) return;
    if (this.#count === this.#codes.length) {
      const [keys, codes] = [this.#keys, this.#codes];
      this.#keys = new Uint32Array(2 * keys.length);
      this.#codes = new Uint16Array(2 * codes.length);
      this.#keys.set(keys);
      this.#codes.set(codes);
    }
    this.#keys.set(key, 2 * this.#count);
    this.#codes[this.#count++] = code;
  }
}

function isBefore(a: Key, b: Key): boolean {
  return a[0] < b[0] || (a[0] === b[0] && a[1] < b[1]);
}

function after([high, low]: Key): Key {
  return low + 1 < WORD ? [high, low + 1] : [high + 1, 0];
}

function ipv4Key(text: string): Key | undefined {
  return Number(text) < WORD ? [0, Number(text)] : undefined;
}

/** The general parser would take seconds over the whole file. */
function ipv6Key(text: string): Key | undefined {
  const [head = '', tail] = text.split('::');
  const groups = head === '' ? [] : head.split(':');
  if (tail === undefined && groups.length !== 8) return undefined;
  const tailGroups = tail ? tail.split(':') : [];
  const group = (at: number): number =>
    Number.parseInt(groups[at] ?? tailGroups[at - 8 + tailGroups.length] ?? '0', 16);
  const words = [0, 1, 2, 3].map(group);
  if (!words.every((word) => word <= 0xffff)) return undefined;
  const [a = 0, b = 0, c = 0, d = 0] = words;
  return [a * 0x10000 + b, c * 0x10000 + d];
}
