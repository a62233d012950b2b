// Asking for a connection: SOCKS4; SOCKS5 (RFC 1928, 1929); HTTP CONNECT (RFC 9110, section 9.3.6); HAProxy's PROXY
// protocol, version 1; and a transport's arguments (pt-spec, section 3.5). The requests are those that tor sends.
import { NO_BYTES } from '../bytes/encoding.ts';
import { Writer } from '../bytes/writer.ts';
import { PeerError } from '../errors.ts';
import { type Endpoint, formatEndpoint, ipToBytes, isIpv6 } from '../policy/address.ts';
import type { ProxySteps } from './handshake.ts';
import { AddressType, Method, PASSWORD_VERSION, SOCKS_CONNECT, Socks4Code, Socks5Code } from './socks-constants.ts';

export const MAX_HTTP_HEAD_BYTES = 8192;
const MAX_FIELD_BYTES = 255;
const HTTP_OPENING = 'HTTP/1.';
const BAD_CREDENTIALS = 'it did not accept our credentials';
const NO_CREDENTIALS = 'it wants credentials, and we have none for it';
const SOCKS5_REPLIES = [
  'succeeded',
  'general failure',
  'not allowed by its rules',
  'network unreachable',
  'host unreachable',
  'connection refused',
  'timed out',
  'command not supported',
  'address type not supported',
];

export interface SocksCredentials {
  readonly username: Buffer;
  readonly password: Buffer;
}

export function* socks4({ host, port }: Endpoint, userId: Buffer = NO_BYTES): ProxySteps {
  if (isIpv6(host)) throw new PeerError('SOCKS4 cannot reach an IPv6 address');
  yield new Writer().u8(4).u8(SOCKS_CONNECT).u16(port).bytes(ipToBytes(host)).bytes(userId).u8(0).finish();
  const [version, code] = yield 2;
  // Some proxies give their own version, where the protocol has a zero.
  if (version !== 0 && version !== 4) throw new PeerError('its answer is not SOCKS4');
  if (code !== Socks4Code.GRANTED) throw new PeerError(`it refused, with SOCKS4 code ${code}`);
  yield 6;
}

export function* socks5({ host, port }: Endpoint, credentials?: SocksCredentials): ProxySteps {
  const methods = credentials ? Buffer.of(Method.NONE, Method.PASSWORD) : Buffer.of(Method.NONE);
  yield new Writer().u8(5).sized8(methods).finish();
  const method = yield* socks5Answer();
  if (credentials && method === Method.PASSWORD) {
    yield new Writer().u8(PASSWORD_VERSION).sized8(credentials.username).sized8(credentials.password).finish();
    const [, status] = yield 2;
    if (status !== 0) throw new PeerError(BAD_CREDENTIALS);
  } else if (method !== Method.NONE) {
    throw new PeerError(credentials ? 'it takes neither a password nor the lack of one' : NO_CREDENTIALS);
  }
  const type = isIpv6(host) ? AddressType.IPV6 : AddressType.IPV4;
  yield new Writer().u8(5).u8(SOCKS_CONNECT).u8(0).u8(type).bytes(ipToBytes(host)).u16(port).finish();
  const code = yield* socks5Answer();
  if (code !== Socks5Code.SUCCEEDED) throw new PeerError(`it answered "${SOCKS5_REPLIES[code] ?? 'an unknown error'}"`);
  const [, boundType] = yield 2;
  if (boundType === AddressType.NAME) yield (yield 1).readUInt8(0);
  else if (boundType === AddressType.IPV4) yield 4;
  else if (boundType === AddressType.IPV6) yield 16;
  else throw new PeerError('its answer has an unknown type of address');
  yield 2;
}

function* socks5Answer(): Generator<number, number, Buffer> {
  const answer = yield 2;
  if (answer[0] !== 5) throw new PeerError('its answer is not SOCKS5');
  return answer.readUInt8(1);
}

/** `authenticator` is `USER:PASSWORD`. */
export function* httpConnect(to: Endpoint, authenticator?: string): ProxySteps {
  const target = formatEndpoint(to);
  const basic = authenticator && Buffer.from(authenticator).toString('base64');
  const rest = basic ? `1\r\nHost: ${target}\r\nProxy-Authorization: Basic ${basic}` : '0';
  yield Buffer.from(`CONNECT ${target} ${HTTP_OPENING}${rest}\r\n\r\n`);
  const opening = (yield 'HTTP/1.1 200'.length).toString('latin1');
  const status = /^HTTP\/1\.[01] ([1-5]\d\d)$/.exec(opening)?.[1];
  if (status === undefined) throw new PeerError('its answer is not HTTP');
  // tinyproxy says 401 to a wrong password.
  if (status === '407' || status === '401') throw new PeerError(basic ? BAD_CREDENTIALS : NO_CREDENTIALS);
  if (status !== '200') throw new PeerError(`it refused, with HTTP status ${status}`);
  let tail = '';
  for (let length = opening.length; !/\n\r?\n$/.test(tail); length++) {
    if (length === MAX_HTTP_HEAD_BYTES) throw new PeerError(`its answer is over ${MAX_HTTP_HEAD_BYTES} bytes`);
    tail = tail.slice(-2) + (yield 1).toString('latin1');
  }
}

/** Our own address is left out. No answer comes. */
export function* haproxy({ host, port }: Endpoint): ProxySteps {
  yield Buffer.from(`PROXY ${isIpv6(host) ? 'TCP6 ::' : 'TCP4 0.0.0.0'} ${host} 0 ${port}\r\n`);
}

/** The arguments of a bridge's line go where SOCKS has room for credentials. */
export function transportSocks(protocol: 'socks4' | 'socks5', to: Endpoint, args: string): ProxySteps {
  const bytes = Buffer.from(args);
  if (protocol === 'socks4') return socks4(to, bytes);
  const password = bytes.length > MAX_FIELD_BYTES ? bytes.subarray(MAX_FIELD_BYTES) : Buffer.of(0);
  return socks5(to, args === '' ? undefined : { username: bytes.subarray(0, MAX_FIELD_BYTES), password });
}
