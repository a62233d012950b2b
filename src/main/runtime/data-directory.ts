import { spawnSync } from 'node:child_process';
import { chmodSync, closeSync, ftruncateSync, mkdirSync, openSync, readFileSync, statSync, writeSync } from 'node:fs';
import { homedir } from 'node:os';
import { join, resolve } from 'node:path';
import { codeOf, messageOf, OperatorError } from '../../shared/errors.ts';
import type { System } from '../../shared/native/system.ts';
import type { Options } from '../../shared/options/options.ts';
import type { Log } from './log.ts';

type PathOptions = Pick<Options, 'DataDirectory' | 'KeyDirectory' | 'CacheDirectory' | 'FamilyKeyDirectory'>;
type ModeOptions = Pick<Options, `${'Data' | 'Key' | 'Cache'}DirectoryGroupReadable`>;

interface DataPaths {
  readonly data: string;
  readonly keys: string;
  readonly familyKeys: string;
  readonly cache: string;
}

export interface DataDirectory extends DataPaths {
  /** Gives up the lock. */
  close(): void;
}

const FLOCK_CONFLICT_STATUS = 1;

export function expandHome(path: string): string {
  return resolve(path === '~' || path.startsWith('~/') ? join(homedir(), path.slice(1)) : path);
}

export function dataPaths(options: PathOptions): DataPaths {
  const data = expandHome(options.DataDirectory ?? '~/.tor');
  const keys = expandHome(options.KeyDirectory ?? join(data, 'keys'));
  return {
    data,
    keys,
    familyKeys: expandHome(options.FamilyKeyDirectory ?? keys),
    cache: expandHome(options.CacheDirectory ?? data),
  };
}

/** Makes the directories, or corrects their permissions. */
export function prepareDataPaths(options: PathOptions & ModeOptions, log: Log): DataPaths {
  const paths = dataPaths(options);
  const inherit = (path: string, wish: boolean | 'auto'): boolean =>
    wish === 'auto' ? path === paths.data && options.DataDirectoryGroupReadable : wish;
  makePrivateDirectory(paths.data, options.DataDirectoryGroupReadable, log);
  makePrivateDirectory(paths.keys, inherit(paths.keys, options.KeyDirectoryGroupReadable), log);
  makePrivateDirectory(paths.cache, inherit(paths.cache, options.CacheDirectoryGroupReadable), log);
  return paths;
}

/** Also takes the lock that keeps out tor and other Ramsons. */
export function openDataDirectory(
  options: PathOptions & ModeOptions,
  deps: { readonly log: Log; readonly system: Pick<System, 'lockFile'> | undefined },
): DataDirectory {
  const paths = prepareDataPaths(options, deps.log);
  const lock = lockDirectory(paths.data, deps.system);
  if (!lock) throw new OperatorError(`Another Ramson or tor process is running with the DataDirectory ${paths.data}.`);
  return { ...paths, ...lock };
}

/** Undefined if another holds the lock. `close` gives it up, and so does the end of the process. */
export function lockDirectory(path: string, system: Pick<System, 'lockFile'> | undefined) {
  let fd = takeLock(path, system);
  if (fd === undefined) return undefined;
  return {
    close(): void {
      if (fd === undefined) return;
      ftruncateSync(fd);
      closeSync(fd);
      fd = undefined;
    },
  };
}

/** Leaves a directory of ours with mode 0700, or 0750. Its parent must exist, so that a mistyped path is noticed. */
export function makePrivateDirectory(path: string, isGroupReadable: boolean, log?: Log): void {
  const wanted = isGroupReadable ? 0o750 : 0o700;
  try {
    if (!statSync(path, { throwIfNoEntry: false })) mkdirSync(path, 0o700);
    const mode = ownedDirectoryMode(path);
    const isTooOpen = (mode & ~wanted & 0o777) !== 0;
    if (isTooOpen) log?.warn('fs', `Fixing permissions on directory ${path}`);
    try {
      if ((mode & 0o777) !== wanted) chmodSync(path, (mode & 0o7000) | wanted);
    } catch (error) {
      // A read-only mount may be stricter than we would have it.
      if (isTooOpen) throw error;
    }
  } catch (error) {
    if (error instanceof OperatorError) throw error;
    const cause = codeOf(error) === 'ENOENT' ? 'the directory above it does not exist' : messageOf(error);
    throw new OperatorError(`Cannot use the directory ${path}: ${cause}`);
  }
}

/** The mode of a directory, which must belong to the user that we run as. */
export function ownedDirectoryMode(path: string): number {
  const stats = statSync(path);
  if (!stats.isDirectory()) throw new OperatorError(`${path} is not a directory`);
  const uid = process.geteuid?.() ?? stats.uid;
  if (stats.uid !== uid) {
    throw new OperatorError(
      `${path} belongs to user ${stats.uid}, and we run as user ${uid}. Run as its owner, or set User in the torrc.`,
    );
  }
  return stats.mode;
}

function takeLock(directory: string, system: Pick<System, 'lockFile'> | undefined): number | undefined {
  const path = join(directory, 'lock');
  let fd: number | undefined;
  try {
    fd = openSync(path, 'a+', 0o600);
    if (system ? system.lockFile(fd) : (lockWithUtility(fd) ?? lockWithPid(fd))) return fd;
  } catch (error) {
    if (fd !== undefined) closeSync(fd);
    throw new OperatorError(`Cannot lock ${path}: ${messageOf(error)}`);
  }
  closeSync(fd);
  return undefined;
}

/** The lock belongs to the open file, which we share with flock(1), so it stays ours when that exits. */
function lockWithUtility(fd: number): boolean | undefined {
  const { status } = spawnSync('flock', ['-n', '3'], { stdio: ['ignore', 'ignore', 'ignore', fd] });
  return status === 0 || status === FLOCK_CONFLICT_STATUS ? status === 0 : undefined;
}

/** The last resort, which keeps out only another Ramson. */
function lockWithPid(fd: number): boolean {
  const holder = Number(readFileSync(fd, 'latin1'));
  if (holder > 0 && isProcessAlive(holder)) return false;
  ftruncateSync(fd);
  writeSync(fd, String(process.pid));
  return true;
}

export function isProcessAlive(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return codeOf(error) === 'EPERM';
  }
}
