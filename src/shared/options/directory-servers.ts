import { fromHex, toHex } from '../bytes/encoding.ts';
import { type Endpoint, isIpv6, parseEndpoint, parseIp, parsePort } from '../policy/address.ts';
import { badValue, type Warn, wordsOf } from './setting.ts';

export interface FallbackSpec {
  readonly host: string;
  /** 0 if it has none. */
  readonly dirPort: number;
  /** 0 if an authority's line gives none. */
  readonly orPort: number;
  readonly ipv6: Endpoint | undefined;
  /** The RSA identity digest, in upper-case hex. */
  readonly fingerprint: string;
  readonly weight: number;
}

export interface AuthoritySpec extends FallbackSpec {
  readonly nickname: string | undefined;
  /** The digest of the key that certifies its votes, in upper-case hex. */
  readonly v3Identity: string | undefined;
  readonly isBridgeAuthority: boolean;
  /** DirPorts that it keeps for one purpose. */
  readonly dirPorts: readonly (Endpoint & { readonly use: string })[];
}

const DIGEST_BYTES = 20;
const AUTHORITY_KEYS = ['orport', 'weight', 'v3ident', 'ipv6', 'upload', 'download', 'vote'];

/** `[nickname] [flags] address:dirport fingerprint`. */
export function parseAuthority(line: string, warn: Warn = () => {}): AuthoritySpec {
  const words = wordsOf(line);
  const nickname = /^[a-z0-9]{1,19}$/i.test(words[0] ?? '') ? words.shift() : undefined;
  const addressAt = words.findIndex((word) => /^\d/.test(word));
  const address = parseEndpoint(words[addressAt] ?? '');
  if (!address || address.port === 0) badValue('expected [nickname] [flags] IPV4:DIRPORT FINGERPRINT');
  const flags = words.slice(0, addressAt).map(splitPair);
  for (const [key, value] of flags) {
    const isKnown = value === undefined ? key === 'bridge' || key === 'no-v2' : AUTHORITY_KEYS.includes(key);
    if (!isKnown) warn(`ignoring the unknown flag "${key}"`);
  }
  const pairs = new Map(flags);
  const v3Identity = pairs.get('v3ident');
  return {
    ...parseShared(pairs),
    nickname,
    host: address.host,
    dirPort: address.port,
    fingerprint: parseDigest(words.slice(addressAt + 1).join('')),
    v3Identity: v3Identity === undefined ? undefined : parseDigest(v3Identity),
    isBridgeAuthority: pairs.has('bridge'),
    dirPorts: flags.flatMap(([use, url]) =>
      url !== undefined && /^(?:upload|download|vote)$/.test(use) ? [{ use, ...parseUrl(url) }] : [],
    ),
  };
}

/** `address[:dirport] orport=PORT id=FINGERPRINT [weight=N] [ipv6=[ADDRESS]:PORT]`. */
export function parseFallback(line: string): FallbackSpec {
  const words = wordsOf(line);
  const pairs = new Map(words.map(splitPair));
  const [addressText = '', ...others] = words.filter((word) => !word.includes('='));
  const address = parseEndpoint(addressText);
  const host = address?.host ?? parseIp(addressText);
  const id = pairs.get('id');
  if (host === undefined || others.length > 0 || id === undefined || !pairs.has('orport')) {
    badValue('expected ADDRESS[:DIRPORT] orport=PORT id=FINGERPRINT');
  }
  return { ...parseShared(pairs), host, dirPort: address?.port ?? 0, fingerprint: parseDigest(id) };
}

function splitPair(word: string): [string, string | undefined] {
  const at = word.indexOf('=');
  return at < 0 ? [word.toLowerCase(), undefined] : [word.slice(0, at).toLowerCase(), word.slice(at + 1)];
}

function parseShared(pairs: Map<string, string | undefined>): Pick<FallbackSpec, 'orPort' | 'ipv6' | 'weight'> {
  const [orPortText, ipv6Text, weightText] = [pairs.get('orport'), pairs.get('ipv6'), pairs.get('weight')];
  const orPort = orPortText === undefined ? 0 : parsePort(orPortText) || badValue(`"${orPortText}" is not a port`);
  const ipv6 = parseEndpoint(ipv6Text ?? '');
  if (ipv6Text !== undefined && !(ipv6 && isIpv6(ipv6.host))) badValue(`"${ipv6Text}" is not [IPV6]:PORT`);
  const weight = Number(weightText ?? 1);
  return { orPort, ipv6, weight: weight >= 0 ? weight : badValue(`"${weightText}" is not a weight`) };
}

function parseDigest(text: string): string {
  return toHex(fromHex(text, DIGEST_BYTES) ?? badValue(`"${text}" is not a fingerprint of 40 hex digits`));
}

function parseUrl(url: string): Endpoint {
  return parseEndpoint(/^http:\/\/([^/]*)\/?$/i.exec(url)?.[1] ?? '') ?? badValue(`"${url}" is not http://IP:PORT/`);
}
