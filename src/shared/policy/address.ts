import ipaddr from 'ipaddr.js';

// An IP address is passed around as its canonical text, without brackets, so equal addresses are equal strings.

export interface Endpoint {
  readonly host: string;
  readonly port: number;
}

const DOTTED_QUAD = /^(?:(?:25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d)(?:\.(?!$)|$)){4}$/;
const PRIVATE_V4 = [
  '0.0.0.0/8',
  '10.0.0.0/8',
  '100.64.0.0/10',
  '127.0.0.0/8',
  '169.254.0.0/16',
  '172.16.0.0/12',
  '192.168.0.0/16',
];
const PRIVATE_V6 = ['::/127', 'fc00::/7', 'fe80::/10', 'fec0::/10'];
const PRIVATE_RANGES = [...PRIVATE_V4, ...PRIVATE_V6].map((range) => ipaddr.parseCIDR(range));

/** The canonical form of a dotted quad or an IPv6 address (bracketed or not). Octal, hex and zones are refused. */
export function parseIp(text: string): string | undefined {
  if (DOTTED_QUAD.test(text)) return text;
  const bare = text.startsWith('[') && text.endsWith(']') ? text.slice(1, -1) : text;
  if (!/^[0-9a-fA-F:.]{2,45}$/.test(bare) || !ipaddr.IPv6.isValid(bare)) return undefined;
  return ipaddr.IPv6.parse(bare).toRFC5952String();
}

export function isIpv6(ip: string): boolean {
  return ip.includes(':');
}

export function ipToBytes(ip: string): Buffer {
  return Buffer.from(parsed(ip).toByteArray());
}

/** The library's own parser tries several forms in turn, which is much of what accepting a link costs. */
function parsed(ip: string): ipaddr.IPv4 | ipaddr.IPv6 {
  return DOTTED_QUAD.test(ip) ? new ipaddr.IPv4(ip.split('.').map(Number)) : ipaddr.parse(ip);
}

/** From 4 or 16 bytes. */
export function ipFromBytes(bytes: Uint8Array): string {
  return bytes.length === 4 ? bytes.join('.') : new ipaddr.IPv6([...bytes]).toRFC5952String();
}

/** The IPv4 address inside `::ffff:a.b.c.d`, which is where a connection to it would go; any other is unchanged. */
export function unmapIp(ip: string): string {
  return isIpv6(ip) ? (parseIp(ipaddr.process(ip.replace(/%.*/, '')).toString()) ?? ip) : ip;
}

/** Loopback, link-local, unspecified and private-use addresses. */
export function isPrivateIp(ip: string): boolean {
  const address = isIpv6(ip) ? ipaddr.process(ip) : parsed(ip);
  return PRIVATE_RANGES.some((range) => range[0].kind() === address.kind() && address.match(range));
}

export function isLoopbackIp(ip: string): boolean {
  return ipaddr.process(ip).range() === 'loopback';
}

/** Who counts as one peer when a pool is shared out: an IPv4 address, or the /48 that one IPv6 customer is given. */
export function peerOf(ip: string): string {
  return isIpv6(ip) ? ipToBytes(ip).toString('hex', 0, 6) : ip;
}

export function parsePort(text: string): number | undefined {
  return /^\d{1,5}$/.test(text) && Number(text) <= 0xffff ? Number(text) : undefined;
}

/** `a.b.c.d:port` or `[v6]:port`. */
export function parseEndpoint(text: string): Endpoint | undefined {
  const [, hostText = '', portText = ''] = /^(\[.*\]|[^:]*):(\d+)$/.exec(text) ?? [];
  const host = parseIp(hostText);
  const port = parsePort(portText);
  return host === undefined || port === undefined ? undefined : { host, port };
}

export function formatEndpoint({ host, port }: Endpoint): string {
  return isIpv6(host) ? `[${host}]:${port}` : `${host}:${port}`;
}
