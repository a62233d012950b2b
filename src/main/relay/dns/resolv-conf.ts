// resolv.conf(5).
import ipaddr from 'ipaddr.js';
import { type Endpoint, formatEndpoint, parseIp, parsePort } from '../../../shared/policy/address.ts';

const DNS_PORT = 53;
const MAX_NAMESERVERS = 8;
const MAX_SEARCH_DOMAINS = 32;
const MAX_NDOTS = 15;

export const LOCAL_NAMESERVER: Endpoint = { host: '127.0.0.1', port: DNS_PORT };

/** As in tor, the consensus sets time-outs and attempts, and servers always take turns, whatever the options say. */
export interface ResolvConf {
  /** A link-local address keeps its zone. */
  readonly nameservers: readonly Endpoint[];
  readonly searchDomains: readonly string[];
  /** A name with fewer dots than this is tried in the search domains first. */
  readonly ndots: number;
  /** The options that have no value. `use-vc`, `no-aaaa` and `no-tld-query` are obeyed. */
  readonly flags: readonly string[];
  /** The values of `nameserver` lines that cannot be used. */
  readonly unusable: readonly string[];
}

/** Without a `search` or `domain` line, the search domain is that of `hostname`. */
export function parseResolvConf(text: string, hostname = ''): ResolvConf {
  const nameservers = new Map<string, Endpoint>();
  const unusable: string[] = [];
  const options: string[] = [];
  let domains = [hostname.replace(/^[^.]*/, '')];
  for (const line of text.split(/[\r\n]/)) {
    const [keyword, ...values] = line
      .replace(/[#;].*/, '')
      .trim()
      .split(/\s+/);
    if (keyword === 'nameserver') {
      const [value = ''] = values;
      const endpoint = parseNameserver(value);
      if (endpoint && nameservers.size < MAX_NAMESERVERS) nameservers.set(formatEndpoint(endpoint), endpoint);
      else unusable.push(value);
    } else if (keyword === 'options') {
      options.push(values.join(' '));
    } else if ((keyword === 'search' || keyword === 'domain') && values.length > 0) {
      domains = keyword === 'search' ? values : values.slice(0, 1);
    }
  }
  const words = options.flatMap((line) => line.split(' '));
  const ndots = words.findLast((word) => /^ndots:\d+$/.test(word))?.split(':')[1] ?? 1;
  return {
    nameservers: [...nameservers.values()],
    searchDomains: domains
      .map((domain) => domain.replace(/^\.|\.$/g, ''))
      .filter(Boolean)
      .slice(0, MAX_SEARCH_DOMAINS),
    ndots: Math.min(Number(ndots), MAX_NDOTS),
    flags: words.filter((word) => word && !word.includes(':')),
    unusable,
  };
}

/** As in tor, a nameserver may carry a port. IPv4 is as inet_aton(3) takes it, so `127.1` will do. */
function parseNameserver(value: string): Endpoint | undefined {
  const [, address = value, portText] = /^\[(.*)\](?::(\d+))?$/.exec(value) ?? /^([^:]*):(\d+)$/.exec(value) ?? [];
  const port = portText === undefined ? DNS_PORT : parsePort(portText);
  const [, bare = address, zone = ''] = /^(.*:.*)(%[\w.-]+)$/.exec(address) ?? [];
  const ip = ipaddr.IPv4.isValid(bare) ? ipaddr.IPv4.parse(bare).toString() : parseIp(bare);
  return ip !== undefined && port ? { host: ip + zone, port } : undefined;
}

/** The names to try for `name`, in order. */
export function searchList(name: string, { searchDomains, ndots, flags }: ResolvConf): string[] {
  if (name.endsWith('.')) return [name];
  const dots = name.split('.').length - 1;
  const qualified = searchDomains.map((domain) => `${name}.${domain}`);
  if (dots >= ndots) return [name, ...qualified];
  return dots === 0 && qualified.length > 0 && flags.includes('no-tld-query') ? qualified : [...qualified, name];
}
