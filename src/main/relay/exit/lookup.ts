import type { ResolvedAnswer } from '../../../shared/cells/stream-messages.ts';
import { ipFromBytes, isPrivateIp, parseIp } from '../../../shared/policy/address.ts';
import type { Origin } from '../dns/exit-resolver.ts';

type Failure = 'transient' | 'permanent';

export interface Resolver {
  resolve(
    name: string,
    origin: Origin,
  ): Promise<{ ipv4?: string | undefined; ipv6?: string | undefined; ttl: number } | Failure>;
  reverse(ip: string, origin: Origin): Promise<{ name: string; ttl: number } | Failure>;
}

/** The same for every answer, so that it cannot tell a client whether the name was in our cache. */
export const ANSWER_TTL = 60;

/** The answers to a RESOLVE, which asks for a reverse look-up by giving an `.arpa` name. */
export async function lookUp(
  resolver: Resolver,
  name: string,
  withIpv6: boolean,
  origin: Origin,
): Promise<ResolvedAnswer[]> {
  const literal = parseIp(name);
  if (literal) return [{ kind: 'address', value: literal, ttl: ANSWER_TTL }];
  if (/\.(in-addr|ip6)\.arpa$/.test(name)) {
    const ip = reversedAddress(name);
    const answer = ip && !isPrivateIp(ip) ? await resolver.reverse(ip, origin) : 'permanent';
    return [typeof answer === 'string' ? { kind: answer } : { kind: 'name', value: answer.name, ttl: ANSWER_TTL }];
  }
  const answer = await resolver.resolve(name, origin);
  if (typeof answer === 'string') return [{ kind: answer }];
  const addresses = [answer.ipv4, withIpv6 ? answer.ipv6 : undefined].filter((address) => address !== undefined);
  return addresses.length > 0
    ? addresses.map((value) => ({ kind: 'address', value, ttl: ANSWER_TTL }))
    : [{ kind: 'permanent' }];
}

function reversedAddress(name: string): string | undefined {
  const labels = name.split('.').slice(0, -2).reverse();
  if (name.endsWith('.in-addr.arpa')) return labels.length === 4 ? parseIp(labels.join('.')) : undefined;
  return labels.length === 32 && labels.every((label) => /^[0-9a-f]$/.test(label))
    ? ipFromBytes(Buffer.from(labels.join(''), 'hex'))
    : undefined;
}
