import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, writeSync } from 'node:fs';
import type { Readable } from 'node:stream';

// Node cannot fork, so RunAsDaemon starts the program again, detached. Until it is ready, the new process writes its
// messages to a pipe, and the first shows them.

const MARK = 'RAMSON_DAEMON';
const READY = '\0';
export const PARENT_FD = 3;
/** Where the detached process finds the socket of __OwningControllerFD. */
export const DETACHED_CONTROLLER_FD = 4;

/** True in the detached process. Call it once: programs that we start must not inherit the mark. */
export function takeDaemonMark(): boolean {
  const isMarked = process.env[MARK] === '1';
  delete process.env[MARK];
  return isMarked;
}

/** Runs `action`, which may replace this process with one that must know that it is the detached one. */
export function withDaemonMark(isDetached: boolean, action: () => void): void {
  if (isDetached) process.env[MARK] = '1';
  action();
  takeDaemonMark();
}

/** Returns the exit status, once the detached process is ready or has failed. */
export async function detach(standardInput: Buffer | undefined, controllerFd: number | undefined): Promise<number> {
  const child = spawn(process.execPath, [...process.execArgv, ...process.argv.slice(1)], {
    detached: true,
    stdio: [standardInput ? 'pipe' : 'ignore', 'ignore', 'ignore', 'pipe', controllerFd ?? 'ignore'],
    env: { ...process.env, [MARK]: '1' },
  });
  await once(child, 'spawn');
  child.unref();
  child.stdin?.on('error', () => {}).end(standardInput);
  for await (const text of (child.stdio[PARENT_FD] as Readable).setEncoding('utf8')) {
    process.stdout.write(text.replace(READY, ''));
    if (text.includes(READY)) return 0;
  }
  return 1;
}

export function releaseParent(): void {
  try {
    writeSync(PARENT_FD, READY);
  } catch {
    // The first process has been ended, which is no reason to stop.
  }
  closeSync(PARENT_FD);
}
