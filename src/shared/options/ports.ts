import { isIpv6, parseIp, parsePort } from '../policy/address.ts';
import { type Kind, parseInteger, repeated } from './kinds.ts';
import { readQuoted } from './quoting.ts';
import { badValue, parseSetting, type Warn, wordsOf } from './setting.ts';

const SERVER_FLAGS = ['NoAdvertise', 'NoListen', 'IPv4Only', 'IPv6Only'] as const;
const UNIX_FLAGS = ['GroupWritable', 'WorldWritable', 'RelaxDirModeCheck'] as const;
const TRAFFIC_FLAGS = ['IPv4Traffic', 'IPv6Traffic', 'PreferIPv6', 'DNSRequest', 'OnionTraffic'] as const;
const STREAM_FLAGS = [
  'IsolateClientAddr',
  'IsolateSOCKSAuth',
  'IsolateClientProtocol',
  'IsolateDestPort',
  'IsolateDestAddr',
  'KeepAliveIsolateSOCKSAuth',
  'PreferIPv6Automap',
  'PreferSOCKSNoAuth',
  'ExtendedErrors',
] as const;
const DNS_CACHE_FLAG = /^(?:no)?(?:cache(?:ipv[46])?dns|use(?:ipv[46]|dns)cache)$/i;

export type PortFlag = (typeof SERVER_FLAGS | typeof UNIX_FLAGS | typeof TRAFFIC_FLAGS | typeof STREAM_FLAGS)[number];

interface PortTraits {
  /** The flags in force, defaults included: `NoIPv6Traffic` shows as the absence of `IPv6Traffic`. */
  readonly flags: ReadonlySet<PortFlag>;
  readonly sessionGroup?: number;
}

export interface TcpPortSpec extends PortTraits {
  readonly host: string;
  readonly port: number | 'auto';
  /** False if the line gave only a port. `ORPort 9001` makes two specs, for 0.0.0.0 and for `::`. */
  readonly explicitHost: boolean;
  readonly path?: undefined;
}

interface UnixPortSpec extends PortTraits {
  readonly path: string;
  readonly host?: undefined;
  readonly port?: undefined;
}

export type PortSpec = TcpPortSpec | UnixPortSpec;

interface Grammar {
  readonly hosts: readonly string[];
  readonly flags: readonly PortFlag[];
  readonly unix?: 'allowed' | 'only';
  readonly isDns?: true;
  /** The one word that may follow the address. */
  readonly format?: string;
}

const LOOPBACK = ['127.0.0.1'];
const ENTRY_FLAGS = [...UNIX_FLAGS, ...TRAFFIC_FLAGS, ...STREAM_FLAGS];
const ENTRY_DEFAULTS: readonly PortFlag[] = [
  'IPv4Traffic',
  'IPv6Traffic',
  'DNSRequest',
  'OnionTraffic',
  'PreferIPv6Automap',
  'IsolateClientAddr',
  'IsolateSOCKSAuth',
];

export const orPorts = tcpPorts({ hosts: ['0.0.0.0', '::'], flags: SERVER_FLAGS }, withoutSuperseded);
export const dirPorts = tcpPorts({ hosts: ['0.0.0.0'], flags: SERVER_FLAGS });
export const extOrPorts = tcpPorts({ hosts: LOOPBACK, flags: SERVER_FLAGS });
export const metricsPorts = tcpPorts({ hosts: LOOPBACK, flags: [], format: 'prometheus' });
export const dnsPorts = tcpPorts({ hosts: LOOPBACK, flags: ENTRY_FLAGS, isDns: true });
export const transparentPorts = tcpPorts({ hosts: LOOPBACK, flags: [...UNIX_FLAGS, ...STREAM_FLAGS] });
export const tunnelPorts = tcpPorts({ hosts: LOOPBACK, flags: ENTRY_FLAGS });
export const socksPorts = ports({ hosts: LOOPBACK, flags: ENTRY_FLAGS, unix: 'allowed' }, '9050');
export const controlPorts = ports({ hosts: LOOPBACK, flags: UNIX_FLAGS, unix: 'allowed' });
export const controlSockets = { ...ports({ hosts: LOOPBACK, flags: UNIX_FLAGS, unix: 'only' }), type: 'LineList' };

/** Reads `unix:PATH` or `unix:"PATH"` off the front of a line. */
export function splitUnixPath(line: string): { path: string; rest: string } | undefined {
  if (!line.startsWith('unix:')) return undefined;
  const start = 'unix:'.length;
  const word = /^\S*/.exec(line.slice(start))?.[0] ?? '';
  const { value, end } = word.startsWith('"') ? readQuoted(line, start) : { value: word, end: start + word.length };
  return value === '' ? badValue('"unix:" needs a path') : { path: value, rest: line.slice(end) };
}

export function parseHost(text: string): string {
  if (text.toLowerCase() === 'localhost') return '127.0.0.1';
  return parseIp(text) ?? badValue(`"${text}" is not an IP address or a known host name`);
}

function tcpPorts(grammar: Grammar, prune = (specs: TcpPortSpec[]) => specs): Kind<readonly TcpPortSpec[]> {
  const kind = ports(grammar);
  return {
    ...kind,
    read: (settings, warn) => prune(kind.read(settings, warn).filter((spec) => spec.path === undefined)),
  };
}

function ports(grammar: Grammar, whenAbsent?: string): Kind<readonly PortSpec[]> {
  const kind = repeated((line, warn) => parseLine(line, grammar, warn));
  return {
    ...kind,
    type: 'Dependent',
    read(settings, warn) {
      if (settings.length === 0 && whenAbsent) return parseLine(whenAbsent, grammar, warn);
      const specs = kind.read(settings, warn);
      const open = specs.filter(({ port }) => port !== 0);
      const zero = settings.find(({ value }) => /^0+(?:\s|$)/.test(value));
      if (zero && open.length > 0) parseSetting(zero, () => badValue('0 turns it off, but another line turns it on'));
      return open;
    },
  };
}

/** `ORPort [2001:db8::1]:443` takes the place of the IPv6 half of `ORPort 443`, and a repeated line counts once. */
function withoutSuperseded(specs: readonly TcpPortSpec[]): TcpPortSpec[] {
  return specs.filter((spec, index) =>
    specs.every((other, otherIndex) => {
      if (other.port !== spec.port || isIpv6(other.host) !== isIpv6(spec.host)) return true;
      if (other.explicitHost !== spec.explicitHost) return spec.explicitHost;
      return other.host !== spec.host || otherIndex >= index;
    }),
  );
}

function parseLine(line: string, grammar: Grammar, warn: Warn): PortSpec[] {
  const unix = splitUnixPath(line);
  if (unix && !grammar.unix) badValue('this kind of port cannot be a Unix socket');
  const [address = '', ...words] = unix ? [unix.path, ...wordsOf(unix.rest)] : wordsOf(line);
  const isUnix = unix !== undefined || (grammar.unix === 'only' && address !== '0');
  const traits = parseFlags(words, grammar, warn);
  checkFlags(traits.flags, grammar);
  if (isUnix) {
    traits.flags.delete('IsolateClientAddr');
    return [{ path: address, ...traits }];
  }
  const unixOnly = UNIX_FLAGS.find((flag) => traits.flags.has(flag));
  if (unixOnly) badValue(`${unixOnly} applies only to a Unix socket`);
  const { host, port } = parseAddress(address);
  const isAllowed = (ip: string): boolean => !traits.flags.has(isIpv6(ip) ? 'IPv4Only' : 'IPv6Only');
  if (host !== undefined && !isAllowed(host)) badValue(`${host} is of the family that the flag rules out`);
  const hosts = host === undefined ? grammar.hosts.filter(isAllowed) : [host];
  return hosts.map((ip) => ({ host: ip, port, explicitHost: host !== undefined, ...traits }));
}

function parseAddress(text: string): { host: string | undefined; port: number | 'auto' } {
  const [, hostText, portText = ''] = /^(?:(\[.*\]|[^:]*):)?([^:]*)$/.exec(text) ?? [];
  const port = portText.toLowerCase() === 'auto' ? 'auto' : parsePort(portText);
  if (port === undefined || (port === 0 && hostText !== undefined)) {
    badValue(`"${text}" is not PORT, ADDRESS:PORT, [IPV6]:PORT or auto, with a port up to 65535`);
  }
  return { host: hostText === undefined ? undefined : parseHost(hostText), port };
}

function parseFlags(words: string[], grammar: Grammar, warn: Warn): { flags: Set<PortFlag>; sessionGroup?: number } {
  const isEntry = grammar.flags.includes('IsolateDestAddr');
  const flags = new Set(isEntry ? ENTRY_DEFAULTS : []);
  const find = (word: string): PortFlag | undefined =>
    grammar.flags.find((flag) => flag.toLowerCase() === word.replace(/^(isolate.*)s$/, '$1'));
  let sessionGroup: number | undefined;
  for (const written of words) {
    const word = written.toLowerCase();
    const on = find(word);
    const off = word.startsWith('no') && grammar.flags !== SERVER_FLAGS ? find(word.slice(2)) : undefined;
    if (grammar.format) {
      if (word !== grammar.format) badValue(`the only format is ${grammar.format}, not "${written}"`);
    } else if (on) flags.add(on);
    else if (off) flags.delete(off);
    else if (word === 'oniontrafficonly' && grammar.flags.includes('OnionTraffic')) {
      for (const flag of ['IPv4Traffic', 'IPv6Traffic', 'DNSRequest'] as const) flags.delete(flag);
    } else if (word.startsWith('sessiongroup=') && grammar.flags !== SERVER_FLAGS) {
      if (!isEntry || sessionGroup !== undefined) badValue('SessionGroup may be given once, on a port for clients');
      sessionGroup = parseInteger(word.slice('sessiongroup='.length), 0, 2 ** 31 - 1);
    } else if (isEntry && DNS_CACHE_FLAG.test(word)) warn(`ignoring ${written}: a client keeps no DNS cache`);
    else warn(`ignoring the unknown flag "${written}"`);
  }
  if (isEntry && !flags.has('IsolateSOCKSAuth')) flags.add('PreferSOCKSNoAuth');
  return sessionGroup === undefined ? { flags } : { flags, sessionGroup };
}

function checkFlags(flags: ReadonlySet<PortFlag>, grammar: Grammar): void {
  if (flags.has('NoListen') && flags.has('NoAdvertise')) badValue('NoListen and NoAdvertise exclude each other');
  if (flags.has('IPv4Only') && flags.has('IPv6Only')) badValue('IPv4Only and IPv6Only exclude each other');
  if (flags.has('KeepAliveIsolateSOCKSAuth') && !flags.has('IsolateSOCKSAuth')) {
    badValue('KeepAliveIsolateSOCKSAuth needs IsolateSOCKSAuth');
  }
  if (grammar.isDns) {
    if (!flags.has('DNSRequest')) badValue('a DNSPort cannot work with DNS requests turned off');
  } else if (grammar.flags.includes('OnionTraffic') && !flags.has('IPv4Traffic') && !flags.has('IPv6Traffic')) {
    if (!flags.has('OnionTraffic')) badValue('IPv4, IPv6 and onion traffic are all turned off');
    if (flags.has('DNSRequest')) badValue('with IPv4 and IPv6 off, add NoDNSRequest, or use OnionTrafficOnly');
  }
}
