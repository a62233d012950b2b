import { ipFromBytes, ipToBytes, isIpv6, parseIp } from '../../../shared/policy/address.ts';

const HOST_NAME = /^(?:[a-z0-9_-]{1,63}\.)*[a-z0-9_-]{1,63}\.?$/i;
/** A colon or a NUL would change the meaning of a BEGIN message. */
const LAX_HOST_NAME = /^[!-9;-~\x80-\xff]+$/;
const MAX_NAME_LENGTH = 254;

export function isHostName(text: string, isLax = false): boolean {
  return text.length <= MAX_NAME_LENGTH && (isLax ? LAX_HOST_NAME : HOST_NAME).test(text);
}

/** The one spelling of a host: a canonical address, or a name in lower case. */
export function canonicalHost(host: string): string {
  return parseIp(host) ?? host.replace(/[A-Z]+/g, (letters) => letters.toLowerCase());
}

/** What precedes the top-level name `suffix`, however many dots follow it. Undefined if the host ends otherwise. */
export function beforeSuffix(host: string, suffix: string): string | undefined {
  const labels = host.split('.');
  while (labels.at(-1) === '') labels.pop();
  return labels.pop() === suffix ? labels.join('.') : undefined;
}

/** The address that an in-addr.arpa or ip6.arpa name stands for. */
export function parseReverseName(name: string): string | undefined {
  const labels = beforeSuffix(name, 'arpa')?.split('.').reverse() ?? [];
  const zone = labels.shift();
  if (zone === 'in-addr' && labels.length === 4) return parseIp(labels.join('.'));
  if (zone !== 'ip6' || labels.length !== 32 || !labels.every((label) => /^[0-9a-f]$/.test(label))) return undefined;
  return ipFromBytes(Buffer.from(labels.join(''), 'hex'));
}

export function reverseNameOf(address: string): string {
  const labels = isIpv6(address) ? [...ipToBytes(address).toString('hex')] : address.split('.');
  return `${labels.reverse().join('.')}.${isIpv6(address) ? 'ip6' : 'in-addr'}.arpa`;
}
