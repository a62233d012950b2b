// From what the process needs to Landlock's rules. A rule holds to a file, not to its name, so a file that gets replaced
// can be reached only through a rule on its folder.
import { readdirSync, realpathSync, type Stats, statSync } from 'node:fs';
import { basename, dirname, join, relative } from 'node:path';
import { RIGHT } from './landlock.ts';
import type { Need, Use } from './needs.ts';

/** Rights to a file, or to everything beneath a folder. The path has no symbolic link in it. */
export interface Grant {
  readonly path: string;
  readonly rights: number;
  readonly need: Need;
}

const READ = RIGHT.readFile | RIGHT.readFolder;
const LOG = RIGHT.writeFile | RIGHT.truncate | RIGHT.makeFile;
// A folder is opened to be synced.
const REPLACE = LOG | RIGHT.removeFile | RIGHT.readFolder;
const SOCKET = RIGHT.makeSocket | RIGHT.removeFile;
const RIGHTS: Readonly<Record<Use, number>> = {
  read: READ,
  reread: RIGHT.readFile,
  reload: READ,
  log: LOG,
  replace: REPLACE,
  socket: SOCKET,
  own: READ | REPLACE | SOCKET | RIGHT.makeFolder | RIGHT.removeFolder | RIGHT.move,
};

/** Folders that hold other programs' files too. */
const COMMON = /^\/(?:[^/]*|(?:usr|var)\/[^/]+|usr\/local\/[^/]+|home\/[^/]+|run\/user\/\d+|dev\/shm)$/;

export function isCommonFolder(path: string): boolean {
  return (COMMON.test(path) || path === realPath(process.env.HOME ?? '/')) && statOf(path)?.isDirectory() === true;
}

export function grantsFor(need: Need): Grant[] {
  return placesOf(need).map((path) => ({ path, rights: RIGHTS[need.use], need }));
}

export function isCovered({ path, use }: Need, grants: readonly Grant[]): boolean {
  // A symbolic link is replaced, not followed.
  const real = use === 'replace' || use === 'socket' ? realPath(dirname(path)) : realPath(path);
  const above = grants.filter((grant) => !/^\.\.(\/|$)/.test(relative(grant.path, real)));
  return (RIGHTS[use] & ~above.reduce((rights, grant) => rights | grant.rights, 0)) === 0;
}

function placesOf({ path, use, namedBy }: Need): string[] {
  if (use === 'replace' || use === 'socket') return [realPath(dirname(path))];
  const real = realPath(path);
  const stats = statOf(path);
  if (stats?.isDirectory()) return namedBy.endsWith('Dir') || namedBy.endsWith('Directory') ? withLinked(real) : [real];
  if (use === 'read' || use === 'own' || path.startsWith('/dev/') || (stats && !stats.isFile())) return [real];
  // Either a link or what it points to may be replaced.
  const folders = [...new Set([realPath(dirname(path)), dirname(real)])];
  return use === 'reread' ? [real, ...folders.filter((folder) => !isCommonFolder(folder))] : folders;
}

/** Operators link keys in from elsewhere. A confined process cannot make a link, so it cannot widen its next run. */
function withLinked(folder: string): string[] {
  try {
    const links = readdirSync(folder, { withFileTypes: true }).filter((entry) => entry.isSymbolicLink());
    return [folder, ...links.map(({ name }) => realPath(join(folder, name)))];
  } catch {
    return [folder];
  }
}

/** As far as the path exists. */
function realPath(path: string): string {
  try {
    return realpathSync.native(path);
  } catch {
    return path === dirname(path) ? path : join(realPath(dirname(path)), basename(path));
  }
}

function statOf(path: string): Stats | undefined {
  try {
    return statSync(path);
  } catch {
    return undefined;
  }
}
