import { availableParallelism } from 'node:os';
import { isRelay, type Options } from '../../shared/options/options.ts';
import { availableMemory } from '../runtime/memory-limit.ts';

/** Relaying keeps about two busy beside a full main thread. The rest are for floods of TLS handshakes. */
const MOST_AUTOMATIC_THREADS = 8;
/** One core is left to the main thread, and one to handshakes and the network stack. */
const OTHER_CORES = 2;
/** An idle thread takes about a twentieth of this, for its V8 isolate and its rings. */
const HOST_BYTES_PER_THREAD = 256 * 2 ** 20;

export interface ThreadHost {
  readonly cores: number;
  /** The less of the host's memory and this process's control group's. */
  readonly memoryBytes: number;
  readonly hasLinkCalls: boolean;
}

export interface ThreadChoice {
  readonly count: number;
  /** For the log and for `doctor`. */
  readonly sentence: string;
  /** The operator asked for threads, and cannot have them. */
  readonly isRefused: boolean;
}

export function thisHost(hasLinkCalls: boolean): ThreadHost {
  return { cores: availableParallelism(), memoryBytes: availableMemory(), hasLinkCalls };
}

/** What LinkThreads comes to on this host. */
export function chooseLinkThreads(options: Options, { cores, memoryBytes, hasLinkCalls }: ThreadHost): ThreadChoice {
  const { LinkThreads, NumCPUs } = options;
  const choice = (count: number, why: string, isRefused = false): ThreadChoice => {
    const where = count === 0 ? 'on the main thread' : `in ${count} link thread${count === 1 ? '' : 's'}`;
    return { count, sentence: `Links run ${where}: ${why}.`, isRefused };
  };
  if (!hasLinkCalls)
    return choice(0, 'link threads need the C kernel, on Linux', LinkThreads !== 'auto' && LinkThreads > 0);
  if (LinkThreads !== 'auto') return choice(LinkThreads, `LinkThreads is ${LinkThreads}`);
  if (!isRelay(options)) return choice(0, 'LinkThreads is auto, and this is not a relay');
  const usable = Math.min(cores, NumCPUs || cores);
  const byCores = Math.min(Math.max(0, usable - OTHER_CORES), MOST_AUTOMATIC_THREADS);
  const byMemory = Math.floor(memoryBytes / HOST_BYTES_PER_THREAD);
  if (byMemory < byCores)
    return choice(byMemory, `LinkThreads is auto, with ${Math.floor(memoryBytes / 2 ** 20)} MiB of memory`);
  const limit = usable < cores ? `NumCPUs ${NumCPUs}` : `${cores} core${cores === 1 ? '' : 's'}`;
  return choice(byCores, `LinkThreads is auto, with ${limit}`);
}
