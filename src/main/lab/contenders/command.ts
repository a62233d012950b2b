import { accessSync, constants, statSync } from 'node:fs';
import { OperatorError } from '../../../shared/errors.ts';
import { expandHome } from '../../runtime/data-directory.ts';
import { findProgram } from '../programs.ts';

const PIECE = /(?<space>\s+)|'(?<single>[^']*)'|"(?<double>(?:\\.|[^"\\])*)"|\\(?<escaped>.)|(?<plain>[^'"\\])/gsy;
const NEEDS_SHELL = /[|&;<>$`]/;

/** Splits a command into words by a shell's quotes and backslashes, and finds its program. No shell is run. */
export function parseCommand(text: string): [string, ...string[]] {
  const [program, ...args] = splitWords(text);
  if (!program) throw new OperatorError('the command is empty');
  if (/^\w+=/.test(program)) throw new OperatorError(`to set a variable, write "env ${program} ..."`);
  const path = program.includes('/') ? expandHome(program) : findProgram(program);
  if (!path) throw new OperatorError(`there is no program "${program}" in PATH`);
  if (!can(path, constants.F_OK)) throw new OperatorError(`there is no file "${path}"`);
  if (!statSync(path).isFile() || !can(path, constants.X_OK)) throw new OperatorError(`"${path}" is not executable`);
  return [path, ...args.map((word) => (word.startsWith('~/') ? expandHome(word) : word))];
}

/** As it could be typed into a shell. */
export function formatCommand(words: readonly string[]): string {
  return words.map((word) => (/^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`)).join(' ');
}

function splitWords(text: string): string[] {
  const words: (string | undefined)[] = [undefined];
  let read = 0;
  for (const { 0: whole, groups = {} } of text.matchAll(PIECE)) {
    const { space, single, double, escaped, plain } = groups;
    read += whole.length;
    if (plain && NEEDS_SHELL.test(plain)) {
      throw new OperatorError(`no shell runs the command, so "${plain}" has no meaning; quote it, or use a script`);
    }
    if (space) words.push(undefined);
    else words.push((words.pop() ?? '') + (single ?? escaped ?? plain ?? double?.replace(/\\(["\\$`])/g, '$1')));
  }
  if (read < text.length) {
    throw new OperatorError(
      text[read] === '\\' ? 'the command ends with a backslash' : `a ${text[read]} is not closed`,
    );
  }
  return words.filter((word) => word !== undefined);
}

function can(path: string, mode: number): boolean {
  try {
    accessSync(path, mode);
    return true;
  } catch {
    return false;
  }
}
