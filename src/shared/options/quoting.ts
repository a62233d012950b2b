import { isUtf8 } from 'node:buffer';
import { badValue } from './setting.ts';

const UNESCAPED: Readonly<Record<string, string>> = { n: '\n', r: '\r', t: '\t', '"': '"', "'": "'", '\\': '\\' };
const ESCAPED = new Map(Object.entries(UNESCAPED).map(([letter, char]) => [char, `\\${letter}`]));

/** Reads the C-style string whose opening quote is at `start`. `end` is just past its closing quote. */
export function readQuoted(text: string, start: number): { value: string; end: number } {
  const pieces: Buffer[] = [];
  const piece = /[^"\\\n]+|\\([0-7]{1,3})|\\[xX]([0-9a-fA-F]{2})|\\(.)/y;
  let at = start + 1;
  while (text[at] !== '"') {
    piece.lastIndex = at;
    const [whole, octal, hex, letter] = piece.exec(text) ?? badValue('the closing quotation mark is missing');
    at += whole.length;
    if (letter !== undefined) {
      const char = UNESCAPED[letter] ?? badValue(`\\${letter} is not an escape; inside quotes, write \\ as \\\\`);
      pieces.push(Buffer.from(char));
    } else if (octal !== undefined || hex !== undefined) {
      const byte = Number.parseInt(octal ?? hex ?? '', octal === undefined ? 16 : 8);
      pieces.push(byte > 0 && byte < 256 ? Buffer.of(byte) : badValue(`${whole} is not a character`));
    } else pieces.push(Buffer.from(whole));
  }
  const bytes = Buffer.concat(pieces);
  return { value: isUtf8(bytes) ? bytes.toString() : badValue('its escapes do not make UTF-8'), end: at + 1 };
}

/** The value as it must be written for a torrc to give it back. */
export function quoteIfNeeded(value: string): string {
  if (!/^\s*"|\\\s*$|[^ -~]|#/.test(value)) return value;
  const escaped = Array.from(Buffer.from(value), (byte) => {
    const char = String.fromCharCode(byte);
    return ESCAPED.get(char) ?? (byte >= 0x20 && byte < 0x7f ? char : `\\${byte.toString(8).padStart(3, '0')}`);
  });
  return `"${escaped.join('')}"`;
}
