import { messageOf, OperatorError } from '../../shared/errors.ts';
import { parseCommand } from '../lab/contenders/command.ts';
import type { Contender } from '../lab/contenders/contender.ts';
import { checkArguments, checkTorrcLine } from '../lab/contenders/reserved.ts';
import { chooseByName } from './lab-command.ts';

// From --program, --torrc, --only and --baseline to what runs. Nothing is started here.

const MOST_NAME_LENGTH = 64;
const MOST_PROGRAMS = 16;
const UNPRINTABLE = /[\p{Cc}\p{Bidi_Control}\p{Noncharacter_Code_Point}\u2028\u2029]/u;

export interface ContenderFlags {
  readonly program?: readonly string[];
  readonly torrc?: readonly string[];
  readonly only?: readonly string[];
  readonly baseline?: string;
}

export interface Field {
  readonly contenders: Contender[];
  readonly baseline: string | undefined;
}

/** `usual` names the built-in ones that run when the flags name none. A --program may take a built-in one's name. */
export function chooseContenders(
  flags: ContenderFlags,
  builtIn: readonly Contender[],
  usual: readonly string[],
): Field {
  const given = readPrograms(flags.program ?? []);
  const known = [...builtIn.filter(({ name }) => !given.some((one) => one.name === name)), ...given];
  const find = (flag: string, names: readonly string[]): Contender[] => inFlag(flag, () => chooseByName(known, names));
  const chosen = find('--only', flags.only ?? (given.length > 0 ? given.map(({ name }) => name) : usual));
  const [named] = find('--baseline', flags.baseline === undefined ? [] : [flags.baseline]);
  if (named && !chosen.includes(named)) {
    if (flags.only) throw new OperatorError(`--baseline: --only leaves out "${named.name}".`);
    chosen.unshift(named);
  }
  const lines = (flags.torrc ?? []).map((text) =>
    inFlag(`--torrc ${JSON.stringify(text)}`, () => {
      const [name, line] = splitPair(text, 'NAME=LINE');
      chooseByName(known, [name]);
      checkTorrcLine(line);
      return { name, line };
    }),
  );
  const contenders = chosen.map((one) => ({
    ...one,
    givenTorrc: lines.filter(({ name }) => name === one.name).map(({ line }) => line),
  }));
  const baseline = named ?? chosen.find(({ name }) => name === 'tor') ?? chosen[0];
  return { contenders, baseline: chosen.length > 1 ? baseline?.name : undefined };
}

function readPrograms(texts: readonly string[]): Contender[] {
  if (texts.length > MOST_PROGRAMS) throw new OperatorError(`--program can be given at most ${MOST_PROGRAMS} times.`);
  const names = new Set<string>();
  return texts.map((text, index) =>
    inFlag(`--program ${JSON.stringify(text)}`, (): Contender => {
      const [name, commandText] = splitPair(text, 'NAME=COMMAND');
      if (name.includes(','))
        throw new OperatorError('a name cannot hold a comma, which separates the names of --only');
      if (UNPRINTABLE.test(name)) throw new OperatorError('a name cannot hold control characters');
      if (name.length > MOST_NAME_LENGTH) throw new OperatorError(`a name has at most ${MOST_NAME_LENGTH} characters`);
      if (names.has(name)) throw new OperatorError(`two programs are named "${name}"`);
      names.add(name);
      const command = parseCommand(commandText);
      checkArguments(command.slice(1));
      return { name, label: name, nickname: `program${index + 1}`, program: 'tor', command, torrc: [] };
    }),
  );
}

function splitPair(text: string, form: string): [string, string] {
  const [name = '', ...rest] = text.split('=');
  if (rest.length === 0 || name.trim() === '') throw new OperatorError(`it must be ${form}`);
  return [name.trim(), rest.join('=').trim()];
}

function inFlag<T>(flag: string, read: () => T): T {
  try {
    return read();
  } catch (error) {
    if (!(error instanceof OperatorError)) throw error;
    throw new OperatorError(`${flag}: ${messageOf(error).replace(/\.?$/, '.')}`);
  }
}
