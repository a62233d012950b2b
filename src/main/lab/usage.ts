import { readdirSync, readFileSync } from 'node:fs';
import { statFields, TICKS_PER_SECOND } from './processes.ts';

/** User and system time of all of a process's threads, including those that have ended. Linux only. */
export function cpuSeconds(pid: number): number {
  return secondsIn(readFileSync(`/proc/${pid}/stat`, 'latin1'));
}

function secondsIn(stat: string): number {
  const fields = statFields(stat);
  return (Number(fields[11]) + Number(fields[12])) / TICKS_PER_SECOND;
}

/** In seconds. */
export interface CpuUse {
  readonly all: number;
  readonly main: number;
  readonly busiestThread: number;
  /** Of the threads whose name begins with `link-`, if there are any. */
  readonly links: number | undefined;
}

/** Returns a function that gives the CPU time which the process has used since now. */
export function startCpuClock(pid: number): () => CpuUse {
  const [before, ticksBefore] = [threadsOf(pid), cpuSeconds(pid)];
  return () => {
    const [after, coarse] = [threadsOf(pid), cpuSeconds(pid) - ticksBefore];
    const used = [...after].map(([id, { name, seconds }]) => ({
      id,
      name,
      seconds: seconds - (before.get(id)?.seconds ?? 0),
    }));
    const sum = (threads: typeof used): number => threads.reduce((total, { seconds }) => total + seconds, 0);
    const links = used.filter(({ name }) => name.startsWith('link-'));
    // Only the count of ticks remembers a thread that has ended. Its two fields can each be off by one.
    const hasLostSome = [...before.keys()].some((id) => !after.has(id)) || coarse - sum(used) > 2 / TICKS_PER_SECOND;
    return {
      all: hasLostSome ? Math.max(coarse, sum(used)) : sum(used),
      main: sum(used.filter(({ id }) => id === pid)),
      busiestThread: Math.max(0, ...used.map(({ seconds }) => seconds)),
      links: links.length > 0 ? sum(links) : undefined,
    };
  };
}

/** Each living thread's time, to the nanosecond if the kernel keeps scheduler statistics. */
function threadsOf(pid: number): Map<number, { name: string; seconds: number }> {
  const threads = new Map<number, { name: string; seconds: number }>();
  for (const id of readdirSync(`/proc/${pid}/task`)) {
    const read = (file: string): string => {
      try {
        return readFileSync(`/proc/${pid}/task/${id}/${file}`, 'latin1');
      } catch {
        // The thread has just ended, or this kernel has no such file.
        return '';
      }
    };
    const stat = read('stat');
    if (!stat) continue;
    const seconds = Number.parseInt(read('schedstat'), 10) / 1e9 || secondsIn(stat);
    threads.set(Number(id), { name: stat.slice(stat.indexOf('(') + 1, stat.lastIndexOf(')')), seconds });
  }
  return threads;
}

export function residentBytes(pid: number): { now: number; peak: number } {
  const status = readFileSync(`/proc/${pid}/status`, 'latin1');
  const bytes = (name: string): number => 1024 * Number(new RegExp(`^${name}:\\s*(\\d+) kB`, 'm').exec(status)?.[1]);
  return { now: bytes('VmRSS'), peak: bytes('VmHWM') };
}
