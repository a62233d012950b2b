import { existsSync } from 'node:fs';
import { delimiter, resolve } from 'node:path';
import { OperatorError } from '../../shared/errors.ts';

/** Looks in PATH, and in the sbin folders that an ordinary user's PATH lacks. An absolute path stands for itself. */
export function findProgram(name: string): string | undefined {
  const folders = [...(process.env.PATH ?? '').split(delimiter).filter(Boolean), '/usr/sbin', '/sbin'];
  return folders.map((folder) => resolve(folder, name)).find((path) => existsSync(path));
}

export function requireTorProgram(name: 'tor' | 'tor-gencert'): string {
  const path = findProgram(name);
  if (!path) throw new OperatorError(`This needs C tor's "${name}" program (on Debian: apt install tor).`);
  return path;
}
