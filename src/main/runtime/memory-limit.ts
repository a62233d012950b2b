import { readFileSync } from 'node:fs';
import { totalmem } from 'node:os';
import { join } from 'node:path';

const MIB = 2 ** 20;
const GIB = 2 ** 30;
const LARGE_HOST_BYTES = 8 * GIB;
const LEAST_DEFAULT_BYTES = 256 * MIB;
const MOST_DEFAULT_BYTES = (['arm', 'ia32'].includes(process.arch) ? 2 : 8) * GIB;

export function memoryLimitOf(options: { readonly MaxMemInQueues: number }): number {
  return options.MaxMemInQueues || defaultMemoryLimit(availableMemory());
}

/** What `MaxMemInQueues 0` stands for, as in tor. */
export function defaultMemoryLimit(availableBytes: number): number {
  const share = availableBytes < LARGE_HOST_BYTES ? 0.75 : 0.4;
  return Math.floor(Math.min(Math.max(availableBytes * share, LEAST_DEFAULT_BYTES), MOST_DEFAULT_BYTES));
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
