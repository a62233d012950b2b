import { type Endpoint, parseIp, parsePort } from '../policy/address.ts';
import type { Options } from './options.ts';
import { badValue } from './setting.ts';

export const PROXY_OPTIONS = ['HTTPSProxy', 'Socks4Proxy', 'Socks5Proxy', 'TCPProxy'] as const;
type ProxyOption = (typeof PROXY_OPTIONS)[number];
export const PROXY_CREDENTIALS = ['HTTPSProxyAuthenticator', 'Socks5ProxyUsername', 'Socks5ProxyPassword'] as const;
export type ProxyOptions = Pick<Options, ProxyOption | (typeof PROXY_CREDENTIALS)[number]>;

export interface OutgoingProxy {
  readonly option: ProxyOption;
  readonly address: Endpoint;
}

const DEFAULT_PORTS = { HTTPSProxy: 443, Socks4Proxy: 1080, Socks5Proxy: 1080, TCPProxy: 0 };

/**
 * `HOST[:PORT]`, where an IPv6 address needs brackets only if a port follows. Undefined if it is not that.
 * Names other than localhost have been looked up by now.
 */
export function parseHostAndPort(text: string, defaultPort: number): Endpoint | undefined {
  const ip = parseIp(text);
  if (ip) return { host: ip, port: defaultPort };
  const [, name = '', portText] = /^(\[.*\]|[^:]*)(?::(.*))?$/.exec(text) ?? [];
  const host = parseIp(name.toLowerCase() === 'localhost' ? '127.0.0.1' : name);
  const port = portText === undefined ? defaultPort : parsePort(portText) || undefined;
  return host === undefined || port === undefined ? undefined : { host, port };
}

export function parseProxy(option: ProxyOption, text: string): OutgoingProxy {
  const isTcp = option === 'TCPProxy';
  const given = isTcp ? /^haproxy +(.*)$/i.exec(text)?.[1] : text;
  if (given === undefined) badValue('expected haproxy HOST:PORT; no other protocol is supported');
  // The value is not quoted back, since people write their passwords into it.
  const address =
    parseHostAndPort(given, DEFAULT_PORTS[option]) ??
    badValue(`expected ${isTcp ? 'haproxy HOST:PORT' : 'HOST[:PORT]'}, with no scheme, user name or password`);
  return { option, address };
}

export function proxyOf(options: ProxyOptions): OutgoingProxy | undefined {
  const option = PROXY_OPTIONS.find((name) => options[name]);
  return option && parseProxy(option, options[option] ?? '');
}
