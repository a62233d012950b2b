import { OperatorError } from '../errors.ts';
import { ipToBytes, isIpv6, parseIp, parsePort } from './address.ts';

export type Family = 4 | 6;
export type Action = 'accept' | 'reject';

export const MAX_PORT = 0xffff;

export interface Network {
  readonly family: Family;
  readonly address: string;
  /** The length of the prefix; 0 is the wildcard. */
  readonly bits: number;
}

export interface PortRange {
  readonly minPort: number;
  readonly maxPort: number;
}

/** One rule for one address family: `*` and `private` are expanded as they are parsed. */
export interface PolicyRule extends Network, PortRange {
  readonly action: Action;
}

const ANY_V4: Network = { family: 4, address: '0.0.0.0', bits: 0 };
const ANY_V6: Network = { family: 6, address: '::', bits: 0 };
const ALL_PORTS: PortRange = { minPort: 1, maxPort: MAX_PORT };

/** What `private` stands for. Summaries recognise these exact ranges, so the list has to be tor's. */
export const PRIVATE_NETWORKS: readonly Network[] = [
  ...['0.0.0.0/8', '169.254.0.0/16', '127.0.0.0/8', '192.168.0.0/16', '10.0.0.0/8', '172.16.0.0/12'],
  ...['[::]/8', '[fc00::]/7', '[fe80::]/10', '[fec0::]/10', '[ff00::]/8', '[::]/127'],
].map(parseNetwork);

/**
 * A torrc policy: rules separated by commas. Throws an OperatorError that names a malformed rule.
 * An `accept6` or `reject6` rule that is not about IPv6 is left out, as in tor, and reported to `onIgnored`.
 */
export function parsePolicy(text: string, onIgnored?: (message: string) => void): PolicyRule[] {
  return splitList(text).flatMap((entry) => {
    const [, verb, six, pattern] = /^(accept|reject)(6?)\s+(\S+)$/.exec(entry) ?? [];
    if (pattern === undefined) {
      throw new OperatorError(`"${entry}" is not a policy rule: expected accept or reject, then ADDRESS[/MASK][:PORT]`);
    }
    const rules = parsePattern(verb === 'accept' ? 'accept' : 'reject', pattern);
    if (!six) return rules;
    const kept = pattern.startsWith('private') ? [] : rules.filter((rule) => rule.family === 6);
    if (kept.length === 0) onIgnored?.(`Ignoring "${entry}": ${verb}6 takes only IPv6 addresses. Use ${verb}.`);
    return kept;
  });
}

export function splitList(text: string): string[] {
  return text
    .split(',')
    .map((entry) => entry.trim())
    .filter((entry) => entry !== '');
}

/** `ADDRESS[/MASK][:PORTS]` as torrc writes it, where the address may be `*`, `*4`, `*6` or `private`. */
export function parsePattern(action: Action, pattern: string): PolicyRule[] {
  const { host, ports } = splitPattern(pattern);
  return expandHost(host).map((network) => ({ action, ...network, ...ports }));
}

/** The argument of a descriptor's `accept` or `reject` line, where `*` means IPv4 only. Throws an OperatorError. */
export function parseDescriptorRule(action: Action, pattern: string): PolicyRule[] {
  const { host, ports } = splitPattern(pattern);
  const networks = host === '*' ? [ANY_V4] : host === 'private' ? PRIVATE_NETWORKS : [parseNetwork(host)];
  return networks.map((network) => ({ action, ...network, ...ports }));
}

export function rejectAddress(ip: string): PolicyRule {
  const family = isIpv6(ip) ? 6 : 4;
  return { action: 'reject', family, address: ip, bits: addressBits(family), ...ALL_PORTS };
}

export function addressBits(family: Family): number {
  return family === 4 ? 32 : 128;
}

/** As descriptors and the control port write it: `accept 10.0.0.0/8:80`, `reject *:*`, `reject6 *:25`. */
export function formatRule(rule: PolicyRule): string {
  const { action, family, address, bits, minPort, maxPort } = rule;
  const host = family === 6 ? `[${address}]` : address;
  const network = bits === 0 ? '*' : bits === addressBits(family) ? host : `${host}/${bits}`;
  const ports = minPort === 1 && maxPort === MAX_PORT ? '*' : formatPortRange(rule);
  return `${action}${family === 6 ? '6' : ''} ${network}:${ports}`;
}

export function formatPortRange({ minPort, maxPort }: PortRange): string {
  return minPort === maxPort ? `${minPort}` : `${minPort}-${maxPort}`;
}

/** `80` or `80-90`. There is no port 0. */
export function parsePortRange(text: string): PortRange | undefined {
  const [, low = '', high = low] = /^(\d+)(?:-(\d+))?$/.exec(text) ?? [];
  const [minPort, maxPort] = [parsePort(low), parsePort(high)];
  return minPort && maxPort && minPort <= maxPort ? { minPort, maxPort } : undefined;
}

function splitPattern(pattern: string): { host: string; ports: PortRange } {
  const colon = pattern.indexOf(':', pattern.indexOf(']') + 1);
  const text = colon < 0 ? '' : pattern.slice(colon + 1);
  const ports = text === '' || text === '*' ? ALL_PORTS : parsePortRange(text);
  if (!ports) {
    const hint = text.includes(':') ? 'an IPv6 address goes in brackets' : 'ports run from 1 to 65535';
    throw new OperatorError(`"${pattern}" has a bad port or range: ${hint}`);
  }
  if (pattern === 'private') throw new OperatorError('"private" needs a port, as in "private:*"');
  return { host: colon < 0 ? pattern : pattern.slice(0, colon), ports };
}

function expandHost(host: string): readonly Network[] {
  if (host === '*') return [ANY_V4, ANY_V6];
  if (host === '*4') return [ANY_V4];
  if (host === '*6') return [ANY_V6];
  return host === 'private' ? PRIVATE_NETWORKS : [parseNetwork(host)];
}

function parseNetwork(text: string): Network {
  const [host = '', mask, ...extra] = text.split('/');
  const address = parseIp(host.replace(/^\[([\d.]+)\]$/, '$1'));
  if (address === undefined || extra.length > 0) {
    throw new OperatorError(`"${text}" is not an IP address with an optional /MASK`);
  }
  const family = isIpv6(address) ? 6 : 4;
  const bits = mask === undefined ? addressBits(family) : parseMask(mask);
  if (bits === undefined || bits > addressBits(family)) throw new OperatorError(`"${text}" has a bad mask`);
  return { family, address, bits };
}

/** A prefix length, or a dotted mask whose ones all come first. */
function parseMask(text: string): number | undefined {
  if (/^\d{1,3}$/.test(text)) return Number(text);
  const dotted = parseIp(text);
  if (dotted === undefined || isIpv6(dotted)) return undefined;
  return /^(1*)0*$/.exec(ipToBytes(dotted).readUInt32BE().toString(2).padStart(32, '0'))?.[1]?.length;
}
