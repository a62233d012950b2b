import { readFileSync } from 'node:fs';
import { totalmem } from 'node:os';
import { join } from 'node:path';
import { reservedDescriptors } from './descriptor-reserve.ts';

/** For the listeners, threads, name servers and logs that are open all the time. */
const STANDING_DESCRIPTORS = 64;
const LEAST_SOCKETS = 16;

/** How many sockets links and streams may have between them. */
export function socketLimit(descriptorLimit: number | undefined): number {
  if (descriptorLimit === undefined) return Number.POSITIVE_INFINITY;
  return Math.max(descriptorLimit - reservedDescriptors() - STANDING_DESCRIPTORS, LEAST_SOCKETS);
}

/**
 * The least of the host's memory and the limits of this process's control group and those above it. Node's own
 * `constrainedMemory` misses a limit on a parent, such as a systemd slice.
 */
export function availableMemory(root = '/'): number {
  const limits = [...readOrNothing(join(root, 'proc/self/cgroup')).matchAll(/^\d+:([^:]*):(.*)$/gm)]
    .flatMap(([, controllers = '', group = '']) => limitFiles(controllers, group))
    .map((file) => Number(readOrNothing(join(root, 'sys/fs/cgroup', file))));
  return Math.min(totalmem(), ...limits.filter((bytes) => bytes > 0));
}

function limitFiles(controllers: string, group: string): string[] {
  const steps = group.split('/');
  const groups = steps.map((_, depth) => join(...steps.slice(0, depth + 1)));
  if (controllers === '') return groups.flatMap((path) => [join(path, 'memory.max'), join(path, 'memory.high')]);
  return controllers.split(',').includes('memory')
    ? groups.map((path) => join('memory', path, 'memory.limit_in_bytes'))
    : [];
}

function readOrNothing(path: string): string {
  try {
    return readFileSync(path, 'latin1');
  } catch {
    return '';
  }
}
