import type { Options } from '../../shared/options/options.ts';
import { type MemoryBudgets, memoryBudgets } from '../runtime/memory-budgets.ts';
import { chooseLinkThreads, type ThreadHost } from './thread-count.ts';

/** The budgets on this host, beside the link threads that would run on it. */
export function budgetsOn(host: ThreadHost, options: Options): MemoryBudgets {
  return memoryBudgets(options, host.memoryBytes, chooseLinkThreads(options, host).count);
}
