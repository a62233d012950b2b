import type { Resource } from '../../runtime/capacity.ts';
import { CIRCUIT_BYTES } from './relay-circuit.ts';

/** About what a busy relay has. The memory is one budget, so fewer of one leaves room for more of the other. */
const CIRCUITS_PER_LINK = 5;

export interface StatedCapacity {
  readonly links: number;
  readonly circuits: number;
}

/** How many links and circuits fit at the same time, for the operator. */
export function statedCapacity(limits: Readonly<Record<Resource, number>>, linkBytes: number): StatedCapacity {
  const links = Math.min(Math.floor(limits.memory / (linkBytes + CIRCUITS_PER_LINK * CIRCUIT_BYTES)), limits.sockets);
  return { links, circuits: Math.floor((limits.memory - links * linkBytes) / CIRCUIT_BYTES) };
}

export function describeCapacity({ links, circuits }: StatedCapacity): string {
  return `${links.toLocaleString('en')} links and ${circuits.toLocaleString('en')} circuits`;
}
