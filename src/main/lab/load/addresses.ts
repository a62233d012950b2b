import { connect, type Socket } from 'node:net';
import type { Endpoint } from '../../../shared/policy/address.ts';

// A relay tells its peers apart by their addresses, so each party dials from its own part of the loopback range.

const NETWORKS = { crowd: 1, download: 2, quiet: 3, newcomer: 4, other: 5 } as const;
const HOSTS_PER_BLOCK = 250;

export type Dial = (to: Endpoint) => Socket;

export const dialPlainly: Dial = (to) => connect({ ...to, noDelay: true });

/** Each connection comes from a new address of that party's. */
export function dialAs(party: keyof typeof NETWORKS): Dial {
  let count = 0;
  return (to) => {
    const [block, host] = [Math.floor(count / HOSTS_PER_BLOCK) % 256, 1 + (count % HOSTS_PER_BLOCK)];
    count++;
    return connect({ ...to, noDelay: true, localAddress: `127.${NETWORKS[party]}.${block}.${host}` });
  };
}
