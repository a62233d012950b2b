// An io_uring ring does what system calls do, unseen by seccomp. Newer Nodes make some before any script runs, and abort
// if those stop working. So the program is started again, in the same process, where no ring can be made.
import { readdirSync, readlinkSync, statSync } from 'node:fs';
import type { SandboxCalls } from '../../../shared/native/sandbox.ts';
import { PARENT_FD, withDaemonMark } from '../process/daemon.ts';
import type { Configuration } from '../torrc/configuration.ts';
import { type Need, needsOfOptions, needsOfTorrc } from './needs.ts';

const STDERR = 2;

interface Inheritance {
  /** What has been read from standard input. */
  readonly input: Buffer | undefined;
  readonly isDetached: boolean;
  readonly controllerFd: number | undefined;
}

/** Returns only if there is no need, or no way. Call it before anything has been logged or bound. */
export function restartWithoutRings(
  calls: SandboxCalls | undefined,
  { options, paths }: Pick<Configuration, 'options' | 'paths'>,
  { input = Buffer.alloc(0), isDetached, controllerFd = STDERR }: Inheritance,
): void {
  if (!calls?.hasIoUring() || process.channel) return;
  if ([...needsOfOptions(options.current), ...needsOfTorrc(paths)].some(wouldBeLost)) return;
  const words = [process.execPath, process.argv0, ...process.execArgv, ...process.argv.slice(1)];
  withDaemonMark(isDetached, () => {
    try {
      calls.restartWithoutIoUring(
        Buffer.from(`${words.join('\0')}\0`),
        isDetached ? PARENT_FD : STDERR,
        input,
        controllerFd,
      );
    } catch {
      // Rings that remain are reported when the process is confined.
    }
  });
}

export function hasRings(calls: SandboxCalls): boolean {
  try {
    return readdirSync('/proc/self/fd').some((fd) => linkOf(`/proc/self/fd/${fd}`).includes('[io_uring]'));
  } catch {
    return calls.hasIoUring();
  }
}

/** An inherited descriptor would be closed, and a pipe cannot be read twice. */
function wouldBeLost({ path, use }: Need): boolean {
  if (/^\/(dev|proc\/\w+)\/fd\/(?![012]$)/.test(path)) return true;
  const stats = use === 'reload' ? statSync(path, { throwIfNoEntry: false }) : undefined;
  return stats !== undefined && !stats.isFile() && !stats.isDirectory() && path !== '/dev/null';
}

function linkOf(path: string): string {
  try {
    return readlinkSync(path);
  } catch {
    // The descriptor by which the list was read.
    return '';
  }
}
