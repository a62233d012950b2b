import { fromBase64, fromHex, ownedCopy } from '../bytes/encoding.ts';
import { OperatorError, PeerError } from '../errors.ts';
import { type Endpoint, isIpv6, parseEndpoint, parseIp } from '../policy/address.ts';
import { isNickname } from '../policy/router-set.ts';
import { parseTime } from '../util/time.ts';

const NEWLINE = 0x0a;
const INT32_MAX = 2 ** 31 - 1;

/** A fault in a document. The message starts with the line, counted from the start of the buffer that was parsed. */
export class DocumentError extends PeerError {
  readonly line: number;
  readonly reason: string;

  constructor(line: number, reason: string) {
    super(`line ${line}: ${reason}`);
    this.line = line;
    this.reason = reason;
  }
}

export function errorAt(source: Buffer, offset: number, reason: string): DocumentError {
  return new DocumentError(1 + countLines(source.subarray(0, offset)), reason);
}

export function countLines(text: Buffer): number {
  let count = 0;
  for (let at = text.indexOf(NEWLINE); at >= 0; at = text.indexOf(NEWLINE, at + 1)) count++;
  return count;
}

/**
 * One keyword line and the object after it, as offsets into the source. Each reader returns a checked value that
 * does not pin the source, or throws a DocumentError. `index` counts arguments from 0.
 */
export class Item {
  readonly keyword: string;
  /** Where the line starts. */
  readonly start: number;
  /** Just after the keyword and one space: signatures cover the text up to here. */
  readonly argsStart: number;
  /** Just after the item's last newline, its object included. */
  readonly end: number;
  readonly #source: Buffer;
  readonly #lineEnd: number;
  readonly #object: Buffer | undefined;
  #args: readonly string[] | undefined;

  constructor(source: Buffer, keyword: string, at: ItemOffsets, object: Buffer | undefined) {
    this.keyword = keyword;
    this.start = at.start;
    this.argsStart = at.argsStart;
    this.end = at.end;
    this.#source = source;
    this.#lineEnd = at.lineEnd;
    this.#object = object;
  }

  /** All that follows the keyword, as UTF-8. */
  get text(): string {
    return this.#source.toString('utf8', this.argsStart, this.#lineEnd).trim();
  }

  get args(): readonly string[] {
    this.#args ??= this.text.match(/[^ \t]+/g) ?? [];
    return this.#args;
  }

  get object(): Buffer {
    return this.#object ?? this.fail('has no object');
  }

  fail(problem: string): never {
    throw errorAt(this.#source, this.start, `"${this.keyword}" ${problem}`);
  }

  /** Runs another parser or check over this item's content, and gives its complaint a line. */
  blame<T>(work: () => T): T {
    try {
      return work();
    } catch (error) {
      if (error instanceof DocumentError || !(error instanceof PeerError || error instanceof OperatorError))
        throw error;
      return this.fail(`is invalid: ${error.message}`);
    }
  }

  arg(index: number): string {
    return this.args[index] ?? this.fail(`needs at least ${index + 1} arguments`);
  }

  integer(index: number, min = 0, max = INT32_MAX): number {
    const value = /^-?\d{1,16}$/.test(this.arg(index)) ? Number(this.arg(index)) : Number.NaN;
    return value >= min && value <= max ? value : this.#expected(index, `a whole number from ${min} to ${max}`);
  }

  port(index: number): number {
    return this.integer(index, 0, 0xffff);
  }

  /** A date and a time, which take two arguments, in wall-clock milliseconds. */
  time(index = 0): number {
    return parseTime(`${this.arg(index)} ${this.arg(index + 1)}`) ?? this.#expected(index, 'YYYY-MM-DD HH:MM:SS');
  }

  hex(index: number, length: number): Buffer {
    return ownedCopy(fromHex(this.arg(index), length) ?? this.#expected(index, `${length * 2} hex digits`));
  }

  base64(index: number, length: number): Buffer {
    return ownedCopy(fromBase64(this.arg(index), length) ?? this.#expected(index, `${length} bytes in base64`));
  }

  nickname(index: number): string {
    return isNickname(this.arg(index)) ? this.arg(index) : this.#expected(index, 'a nickname');
  }

  ipv4(index: number): string {
    const ip = parseIp(this.arg(index));
    return ip !== undefined && !isIpv6(ip) ? ip : this.#expected(index, 'an IPv4 address');
  }

  endpoint(index: number): Endpoint {
    return parseEndpoint(this.arg(index)) ?? this.#expected(index, 'ADDRESS:PORT');
  }

  #expected(index: number, what: string): never {
    return this.fail(`needs ${what} as argument ${index + 1}, not ${JSON.stringify(this.arg(index).slice(0, 64))}`);
  }
}

interface ItemOffsets {
  readonly start: number;
  readonly argsStart: number;
  readonly lineEnd: number;
  readonly end: number;
}
