import { closeSync, existsSync, openSync, readdirSync, readSync, statSync } from 'node:fs';
import { isAbsolute, join } from 'node:path';
import { codeOf, messageOf, OperatorError } from '../../../shared/errors.ts';
import { aboutSetting, badValue, type Setting, STOP_AT_FIRST } from '../../../shared/options/setting.ts';
import { decodeTorrc } from './decode.ts';

export interface Layer {
  readonly settings: readonly Setting[];
  readonly hasInclude: boolean;
  /** The files that were read, and the folders in which an `%include` looks. */
  readonly paths: readonly string[];
}

const MAX_FILE_BYTES = 16 * 2 ** 20;
const MAX_INCLUDE_DEPTH = 31;
const MAX_INCLUDED_FILES = 10_000;

/** The bytes of a file, or of standard input for 0. */
export function readTorrcBytes(path: string | 0): Buffer {
  const chunks: Buffer[] = [];
  let fd: number | undefined;
  try {
    fd = path === 0 ? 0 : openSync(path, 'r');
    for (let total = 0; total <= MAX_FILE_BYTES; ) {
      const chunk = Buffer.alloc(2 ** 16);
      const length = readSync(fd, chunk);
      if (length === 0) return Buffer.concat(chunks);
      chunks.push(Buffer.copyBytesFrom(chunk, 0, length));
      total += length;
    }
    throw new OperatorError(`it is larger than ${MAX_FILE_BYTES / 2 ** 20} MB`);
  } catch (error) {
    const cause = codeOf(error) === 'ENOENT' ? 'there is no such file' : messageOf(error);
    throw new OperatorError(`Unable to read configuration file "${path || '-'}": ${cause}`);
  } finally {
    if (fd) closeSync(fd);
  }
}

/** The settings of a file, with each `%include` replaced by those of the files that it names. */
export function readLayer(bytes: Buffer, source: string, attempt = STOP_AT_FIRST): Layer {
  let included = 0;
  const paths: string[] = [];
  const expand = (settings: Setting[], depth: number): Setting[] =>
    settings.flatMap((setting) => {
      if (setting.name !== '%include') return [setting];
      if (depth >= MAX_INCLUDE_DEPTH) badValue(aboutSetting(setting, 'nested too deeply; does a file include itself?'));
      paths.push(setting.value.replace(/[^/]*[*?].*/s, '') || '.');
      return (attempt(() => includedFiles(setting)) ?? []).flatMap((path) => {
        paths.push(path);
        if (++included > MAX_INCLUDED_FILES) badValue(aboutSetting(setting, `over ${MAX_INCLUDED_FILES} files`));
        return expand(attempt(() => decodeTorrc(readTorrcBytes(path), path, attempt)) ?? [], depth + 1);
      });
    });
  const own = decodeTorrc(bytes, source, attempt);
  return { settings: expand(own, 1), hasInclude: own.some(({ name }) => name === '%include'), paths };
}

/** A folder stands for its files in order, but not its hidden files or its folders. */
function includedFiles(setting: Setting): string[] {
  try {
    return expandWildcards(setting.value).flatMap((path) => {
      if (!statSync(path).isDirectory()) return [path];
      const paths = visibleNames(path).map((name) => join(path, name));
      return paths.filter((inner) => statSync(inner, { throwIfNoEntry: false })?.isFile());
    });
  } catch (error) {
    const hint = isAbsolute(setting.value) ? '' : ' (a relative path starts from the working directory)';
    return badValue(aboutSetting(setting, `${messageOf(error)}${hint}`));
  }
}

/** Only `*` and `?` are wild, and a pattern that matches nothing is no error. */
function expandWildcards(pattern: string): string[] {
  if (!/(?<!\\)[*?]/.test(pattern)) return [pattern];
  let paths = [isAbsolute(pattern) ? '/' : '.'];
  for (const segment of pattern.split('/').filter(Boolean)) {
    const source = segment.replace(/\\?./gsu, (piece) =>
      piece === '*' ? '.*' : piece === '?' ? '.' : piece.replace(/^\\(?=.)/, '').replace(/[\\^$.*+?()[\]{}|]/, '\\$&'),
    );
    const matcher = new RegExp(`^${source}$`, 'su');
    paths = paths.flatMap((folder) => {
      if (!/[*?]/.test(segment)) return [join(folder, segment)].filter((path) => existsSync(path));
      if (!statSync(folder).isDirectory()) return [];
      const names = segment.startsWith('.') ? readdirSync(folder) : visibleNames(folder);
      return names.filter((name) => matcher.test(name)).map((name) => join(folder, name));
    });
  }
  return paths.sort();
}

function visibleNames(folder: string): string[] {
  return readdirSync(folder)
    .filter((name) => !name.startsWith('.'))
    .sort();
}
