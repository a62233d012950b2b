import { asBuffer } from '../bytes/encoding.ts';

/** One line of a document. Control characters become spaces, so that no value can start a line of its own. */
export function line(keyword: string, ...args: readonly (string | number)[]): string {
  return `${[keyword, ...args].join(' ').replace(/\p{Cc}/gu, ' ')}\n`;
}

/** The same, or nothing for a value that is absent or empty. */
export function optionalLine(keyword: string, value: string | number | undefined): string {
  return value === undefined || value === '' ? '' : line(keyword, value);
}

/** The object that follows a keyword line. */
export function object(label: string, bytes: Uint8Array): string {
  const body = asBuffer(bytes)
    .toString('base64')
    .replace(/.{1,64}/g, '$&\n');
  return `-----BEGIN ${label}-----\n${body}-----END ${label}-----\n`;
}
