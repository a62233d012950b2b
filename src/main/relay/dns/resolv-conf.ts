import { formatEndpoint, parseEndpoint, parseIp } from '../../../shared/policy/address.ts';

const DNS_PORT = 53;
const MAX_SEARCH_DOMAINS = 6;

export interface ResolvConf {
  /** Each as `address:port`. */
  readonly nameservers: readonly string[];
  readonly searchDomains: readonly string[];
  /** A name with fewer dots than this is tried in the search domains first. */
  readonly ndots: number;
  /** The values of `nameserver` lines that cannot be used. */
  readonly unusable: readonly string[];
}

/** Reads resolv.conf(5). As in tor, a nameserver may carry a port. */
export function parseResolvConf(text: string): ResolvConf {
  const nameservers: string[] = [];
  const unusable: string[] = [];
  let searchDomains: string[] = [];
  let ndots = 1;
  for (const line of text.split('\n')) {
    const [keyword, ...values] = line
      .replace(/[#;].*/, '')
      .trim()
      .split(/\s+/);
    if (keyword === 'nameserver') {
      const [value = ''] = values;
      const host = parseIp(value);
      const endpoint = host === undefined ? parseEndpoint(value) : { host, port: DNS_PORT };
      if (endpoint?.port) nameservers.push(formatEndpoint(endpoint));
      else unusable.push(value);
    } else if (keyword === 'search' || keyword === 'domain') {
      searchDomains = values.map((domain) => domain.replace(/^\.+|\.+$/g, '')).filter(Boolean);
    } else if (keyword === 'options') {
      ndots = Number(/\bndots:(\d{1,2})\b/.exec(line)?.[1] ?? ndots);
    }
  }
  return { nameservers, searchDomains: searchDomains.slice(0, MAX_SEARCH_DOMAINS), ndots, unusable };
}

/** The names to try for `name`, in order. */
export function searchList(name: string, { searchDomains, ndots }: ResolvConf): string[] {
  if (name.endsWith('.')) return [name];
  const qualified = searchDomains.map((domain) => `${name}.${domain}`);
  return name.split('.').length > ndots ? [name, ...qualified] : [...qualified, name];
}
