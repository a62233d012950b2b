import type { ChildProcess } from 'node:child_process';
import { subscribe } from 'node:diagnostics_channel';
import type { System } from '../../../shared/native/system.ts';

/**
 * For the first process of a container, which inherits every orphan in it, such as those of health checks. Call it
 * before starting any program: our own children are left to Node, which would otherwise never learn that they ended.
 */
export function reapOrphans(system: Pick<System, 'endedChild' | 'reapChild'>): void {
  const own = new Set<ChildProcess>();
  const sweep = (): void => {
    for (let pid = system.endedChild(); pid > 0; pid = system.endedChild()) {
      if ([...own].some((child) => child.pid === pid) || !system.reapChild(pid)) return;
    }
  };
  subscribe('child_process', (message) => {
    const child = (message as { process: ChildProcess }).process;
    // One that could not be started has no id, and never exits.
    for (const other of own) if (other.pid === undefined) own.delete(other);
    own.add(child);
    child.once('exit', () => {
      own.delete(child);
      sweep();
    });
  });
  process.on('SIGCHLD', sweep);
  sweep();
}
