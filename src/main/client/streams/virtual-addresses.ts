import ipaddr from 'ipaddr.js';
import { toBase32 } from '../../../shared/bytes/encoding.ts';
import { ipFromBytes, parseIp } from '../../../shared/policy/address.ts';
import { between, type Random } from '../../../shared/util/random.ts';

const VIRTUAL_SUFFIX = '.virtual';
const VIRTUAL_NAME_BYTES = 10;

export type VirtualKind = 'ipv4' | 'ipv6' | 'name';

/** The ranges from which made-up addresses come, as `address/bits`. */
export type VirtualRanges = Readonly<Record<'ipv4' | 'ipv6', string>>;

export function isVirtual(host: string, ranges: VirtualRanges): boolean {
  if (parseIp(host) === undefined) return host.endsWith(VIRTUAL_SUFFIX);
  const address = ipaddr.parse(host);
  return address.match(parseRange(ranges[address.kind()]));
}

/** Undefined now and then, when the draw is an address that some systems refuse. */
export function drawVirtual(kind: VirtualKind, ranges: VirtualRanges, random: Random): string | undefined {
  const randomByte = (): number => between(random, 0, 256);
  if (kind === 'name') return toBase32(Uint8Array.from({ length: VIRTUAL_NAME_BYTES }, randomByte)) + VIRTUAL_SUFFIX;
  const [network, bits] = parseRange(ranges[kind]);
  const bytes = Uint8Array.from(network.toByteArray(), (byte, index) => {
    const free = 0xff >> Math.min(8, Math.max(0, bits - 8 * index));
    return (byte & ~free) | (randomByte() & free);
  });
  return bytes.at(-1) === 0 || bytes.at(-1) === 0xff ? undefined : ipFromBytes(bytes);
}

function parseRange(range: string): [ipaddr.IPv4 | ipaddr.IPv6, number] {
  return ipaddr.parseCIDR(range.replace(/[[\]]/g, ''));
}
