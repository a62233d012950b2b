// What a managed transport writes on its standard output: pt-spec, section 3.3.
import { type Endpoint, parseEndpoint, unmapIp } from '../../../shared/policy/address.ts';
import type { TransportSide } from './transport-news.ts';

/** A transport that a program offers. */
export interface TransportMethod {
  readonly name: string;
  readonly endpoint: Endpoint;
  /** Of a server: what a client must be told, as `key=value,key=value` with `\` escapes. */
  readonly args?: string | undefined;
  /** Of a client: what it speaks at `endpoint`. */
  readonly protocol?: 'socks4' | 'socks5';
}

export const METHOD_KEYWORDS: Readonly<Record<TransportSide, string>> = { client: 'CMETHOD', server: 'SMETHOD' };

/** From the words after CMETHOD or SMETHOD. Undefined if they are malformed. */
export function parseMethod(
  side: TransportSide,
  [name = '', ...words]: readonly string[],
): TransportMethod | undefined {
  const given = parseEndpoint(words[side === 'client' ? 1 : 0] ?? '');
  if (!given?.port) return undefined;
  const endpoint = { host: unmapIp(given.host), port: given.port };
  const [protocol] = words;
  if (side === 'client')
    return protocol === 'socks4' || protocol === 'socks5' ? { name, endpoint, protocol } : undefined;
  const args = words.find((word) => word.startsWith('ARGS:'))?.slice('ARGS:'.length);
  return /[^!-~]/.test(args ?? '') ? undefined : { name, endpoint, args };
}

/** The value of `KEY=word` or `KEY="quoted words"`. */
export function field(line: string, key: string): string | undefined {
  const [, quoted, bare] = new RegExp(` ${key}=(?:"((?:[^"\\\\]|\\\\.)*)"|(\\S*))`).exec(line) ?? [];
  return quoted?.replace(/\\(["\\])/g, '$1') ?? bare;
}
