import type { ChildProcess } from 'node:child_process';
import { readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { codeOf } from '../../shared/errors.ts';

// Trees of processes, as Linux's /proc shows them.

/** The unit of /proc/PID/stat, which Linux fixes whatever its own tick is. */
export const TICKS_PER_SECOND = 100;
const TCP_LISTEN = '0A';

/** From the state onwards. The program's name comes before it, and may itself hold spaces and brackets. */
export function statFields(stat: string): string[] {
  return stat.slice(stat.lastIndexOf(')') + 2).split(' ');
}

/** None if the process has ended. */
function fieldsOf(pid: number): number[] {
  try {
    return statFields(readFileSync(`/proc/${pid}/stat`, 'latin1')).map(Number);
  } catch {
    return [];
  }
}

/** A process counts as its own descendant. */
export function descendsFrom(pid: number, ancestor: number): boolean {
  let at = pid;
  while (at > 0 && at !== ancestor) at = fieldsOf(at)[1] ?? 0;
  return at === ancestor;
}

/** The CPU time of a process and all its descendants, living or waited for. */
export function treeCpuSeconds(root: number): number {
  const all = readdirSync('/proc')
    .map(Number)
    .filter(Number.isInteger)
    .map((pid) => ({ pid, fields: fieldsOf(pid) }));
  const tree = all.filter(({ pid }) => pid === root);
  for (const { pid } of tree) tree.push(...all.filter(({ fields }) => fields[1] === pid));
  return tree.flatMap(({ fields }) => fields.slice(11, 15)).reduce((sum, ticks) => sum + ticks, 0) / TICKS_PER_SECOND;
}

/** For a child that was started `detached`. */
export function signalGroup({ pid }: ChildProcess, signal: NodeJS.Signals): void {
  try {
    if (pid) process.kill(-pid, signal);
  } catch {
    // All of the group have ended.
  }
}

/** Whether, as far as we may look, the process holds the socket that listens on this IPv4 port. */
export function listensOn(pid: number, port: number): boolean {
  const suffix = `:${port.toString(16).toUpperCase().padStart(4, '0')}`;
  const sockets = readFileSync('/proc/net/tcp', 'latin1')
    .split('\n')
    .map((line) => line.trim().split(/\s+/))
    .flatMap((row) => (row[1]?.endsWith(suffix) && row[3] === TCP_LISTEN ? `socket:[${row[9]}]` : []));
  const linkOf = (fd: string): string => {
    try {
      return readlinkSync(`/proc/${pid}/fd/${fd}`);
    } catch {
      // It has just been closed.
      return '';
    }
  };
  try {
    return readdirSync(`/proc/${pid}/fd`).some((fd) => sockets.includes(linkOf(fd)));
  } catch (error) {
    // tor hides its descriptors from all but root, and a script that starts it does not.
    return codeOf(error) === 'EACCES';
  }
}
