import { isUtf8 } from 'node:buffer';
import { ControlRefusal } from '../../client/circuits/controlled.ts';

/** Its text has one character for each byte, since a password or a nonce need not be UTF-8. */
export interface Command {
  /** In upper case, with its `+` if it has a body. */
  readonly name: string;
  readonly rest: string;
  /** The data that follows a command which starts with `+`. */
  readonly body?: string;
}

interface Pair {
  readonly key: string;
  readonly value: string | undefined;
}

const UNESCAPED: Readonly<Record<string, string>> = { n: '\n', r: '\r', t: '\t' };

export function refuse(status: number, message: string): never {
  throw new ControlRefusal(status, message);
}

export function words(text: string): string[] {
  return text.split(/[ \t]+/).filter((word) => word !== '');
}

/** The text that a command's bytes spell. No path can hold a NUL, nor can the torrc that SAVECONF writes. */
export function decode(bytes: string): string {
  if (bytes.includes('\0')) refuse(512, 'The text holds a NUL');
  const buffer = Buffer.from(bytes, 'latin1');
  return isUtf8(buffer) ? buffer.toString() : refuse(512, 'The text is not UTF-8');
}

/** The C-style string whose opening quote is at `start`. `end` is just past its closing quote. */
function unquote(text: string, start: number): { value: string; end: number } {
  const piece = /[^"\\]+|\\([0-3][0-7]{2}|[0-7]{1,2})|\\x([0-9a-fA-F]{2})|\\(.)/sy;
  let value = '';
  let at = start + 1;
  while (text[at] !== '"') {
    piece.lastIndex = at;
    const [whole, octal, hex, letter] = piece.exec(text) ?? refuse(512, 'The closing quotation mark is missing');
    const digits = octal ?? hex;
    if (digits !== undefined) value += String.fromCharCode(Number.parseInt(digits, hex ? 16 : 8));
    else value += letter === undefined ? whole : (UNESCAPED[letter] ?? letter);
    at += whole.length;
  }
  return { value, end: at + 1 };
}

/** `KEY`, `KEY=VALUE` and `KEY="VALUE"`, in order. */
export function parsePairs(text: string): Pair[] {
  return parseRawPairs(text).map(({ key, value }) => ({ key: decode(key), value: value && decode(value) }));
}

/** The same, with one character for each byte. */
export function parseRawPairs(text: string): Pair[] {
  const pairs: Pair[] = [];
  const start = /[ \t]*([^ \t=]*)(=?)/y;
  const bare = /[^ \t]*/y;
  for (let at = 0; at < text.length; ) {
    start.lastIndex = at;
    const [whole = '', key = '', equals] = start.exec(text) ?? [];
    at += whole.length;
    if (key === '' && equals) refuse(512, 'Cannot parse keyword argument(s)');
    let value: string | undefined;
    if (equals && text[at] === '"') ({ value, end: at } = unquote(text, at));
    else if (equals) {
      bare.lastIndex = at;
      value = bare.exec(text)?.[0] ?? '';
      at += value.length;
    }
    if (key !== '') pairs.push({ key, value });
  }
  return pairs;
}

/** A command's arguments: `count` words, and after them `KEY=VALUE` for the given keywords, in any letter case. */
export class Arguments {
  readonly words: string[] = [];
  readonly #pairs: Pair[];

  constructor({ name, rest }: Command, count: number, keywords: readonly string[] | 'any' = []) {
    const word = /[ \t]*([^ \t]+)/y;
    while (this.words.length < count) {
      this.words.push(decode(word.exec(rest)?.[1] ?? refuse(512, `Missing argument to ${name}`)));
    }
    this.#pairs = parsePairs(rest.slice(word.lastIndex));
    const unknown = this.#pairs.find(({ key }) => keywords !== 'any' && !keywords.includes(key.toLowerCase()));
    if (unknown) refuse(512, `Bad arguments to ${name}: Unrecognized keyword argument ${quote(unknown.key)}`);
    const isBare = this.#pairs.some(({ value }) => value === undefined);
    if (isBare) refuse(512, `Bad arguments to ${name}: Cannot parse keyword argument(s)`);
  }

  all(keyword: string): string[] {
    return this.#pairs.filter(({ key }) => key.toLowerCase() === keyword).map(({ value = '' }) => value);
  }

  get(keyword: string): string | undefined {
    return this.all(keyword).at(-1);
  }
}

export function expectNoArguments({ name, rest }: Command): void {
  if (words(rest).length > 0) refuse(512, `Bad arguments to ${name}: Cannot accept more than 0 argument(s)`);
}

export function parseNumber(text: string, max: number): number | undefined {
  return /^\d{1,15}$/.test(text) && Number(text) <= max ? Number(text) : undefined;
}

/** A QuotedString, in printable ASCII. `latin1` is for text that has one character for each byte. */
export function quote(text: string, encoding: 'utf8' | 'latin1' = 'utf8'): string {
  const escaped = Buffer.from(text, encoding)
    .toString('latin1')
    .replace(/["\\]/g, '\\$&')
    .replace(/[^ -~]/g, (char) => `\\${char.charCodeAt(0).toString(8).padStart(3, '0')}`);
  return `"${escaped}"`;
}

/** Somebody else's text, such as a host name, as one word that cannot pass for a further field. */
export function asWord(text: string): string {
  return text.replace(/[^!-~]|["\\=]/g, '?') || '?';
}

/** The words and then the `KEY=VALUE` pairs of an event or a status line, leaving out whatever is undefined. */
export function fields(
  leading: readonly (string | number | undefined)[],
  pairs: Readonly<Record<string, string | number | undefined>> = {},
): string {
  const named = Object.entries(pairs).map(([key, value]) => (value === undefined ? value : `${key}=${value}`));
  return [...leading, ...named].filter((field) => field !== undefined).join(' ');
}
