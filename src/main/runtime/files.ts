import { closeSync, fsyncSync, openSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { open, rename, rm } from 'node:fs/promises';
import { dirname } from 'node:path';
import { codeOf } from '../../shared/errors.ts';

export const PRIVATE_FILE = 0o600;

/** Leaves the old content or the new, whenever the process or the machine dies. For keys and other small files. */
export function replaceFileSync(path: string, content: string | Uint8Array, mode = PRIVATE_FILE): void {
  const temporary = `${path}.tmp`;
  try {
    rmSync(temporary, { force: true });
    withSyncedFile(openSync(temporary, 'wx', mode), (fd) => writeFileSync(fd, content));
    renameSync(temporary, path);
  } catch (error) {
    rmSync(temporary, { force: true });
    throw error;
  }
  withSyncedFile(openSync(dirname(path), 'r'));
}

/** The same, off the main thread. The caller must not run two at once for one path. */
export async function replaceFile(path: string, content: string | Uint8Array, mode = PRIVATE_FILE): Promise<void> {
  const temporary = `${path}.tmp`;
  try {
    await rm(temporary, { force: true });
    const file = await open(temporary, 'wx', mode);
    try {
      await file.writeFile(content);
      await file.sync();
    } finally {
      await file.close();
    }
    await rename(temporary, path);
  } catch (error) {
    await rm(temporary, { force: true });
    throw error;
  }
}

/** Undefined only if there is no such file: one that cannot be read is an error. */
export function readIfPresent(path: string): Buffer | undefined {
  try {
    return readFileSync(path);
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return undefined;
    throw error;
  }
}

function withSyncedFile(fd: number, use?: (fd: number) => void): void {
  try {
    use?.(fd);
    fsyncSync(fd);
  } finally {
    closeSync(fd);
  }
}
