import { OperatorError } from '../../shared/errors.ts';
import { closestWord, findKeyword, KEYWORDS } from '../../shared/options/names.ts';
import { notesOn, OPTION_SECTIONS, VALUE_FORMS, valueName } from '../../shared/options/reference.ts';
import type { Row } from '../../shared/options/row.ts';
import { serviceDefaultsPath } from '../operator/torrc/service-defaults.ts';
import { ANSWERS } from './about.ts';
import { FLAG_ENTRIES, findFlag } from './invocation.ts';

export interface Subcommand {
  readonly name: string;
  readonly about: string;
  /** Each is loaded only when asked for, so that a relay holds none of them in memory. */
  load(): Promise<(args: string[]) => Promise<number>>;
}

const HELP_COLUMN = 34;
const WIDTH = 100;
const INDENT = '    ';

/** `ramson help [SUBCOMMAND | FLAG | OPTION | options | WORD]...` */
export async function runHelp(subcommands: readonly Subcommand[], topics: string[]): Promise<number> {
  const [first = 'help'] = topics;
  if (['help', '--help', '-h'].includes(first)) return print(overview(subcommands));
  const subcommand = subcommands.find(({ name }) => name === first);
  if (subcommand) return (await subcommand.load())(['--help']);
  return print(topics.flatMap((topic) => ['', ...explain(topic, subcommands)]).slice(1));
}

export async function runVersion(args: string[]): Promise<number> {
  const asksForHelp = args.includes('--help') || args.includes('-h');
  return print(asksForHelp ? ['Usage: ramson version', '', ...explain('--version')] : ANSWERS['--version']?.(''));
}

function print(lines: readonly string[] = []): number {
  process.stdout.write(`${lines.join('\n')}\n`);
  return 0;
}

function overview(subcommands: readonly Subcommand[]): string[] {
  const entry = (left: string, about: string): string => `  ${left.padEnd(HELP_COLUMN)}${about}`;
  const flagsFor = (command: string | undefined): string[] =>
    FLAG_ENTRIES.filter(([, flag]) => !flag.isCommand && flag.needs === command).map(([name, { value = '', about }]) =>
      entry(`${command ? '  ' : ''}${name} ${value}`, about),
    );
  return [
    'Ramson: a Tor relay, client and private test network.',
    '',
    'Usage: ramson [-f TORRC] [FLAG...] [--Option VALUE...]    run, as tor would',
    '       ramson SUBCOMMAND [--help]',
    '',
    'Subcommands:',
    ...subcommands.map(({ name, about }) => entry(name, about)),
    '',
    'Flags:',
    ...flagsFor(undefined),
    '',
    'Instead of running:',
    ...FLAG_ENTRIES.filter(([, flag]) => flag.isCommand).flatMap(([name, { value = '', about }]) => [
      entry(`${name} ${value}`, about),
      ...flagsFor(name),
    ]),
    '',
    'Any torrc option can follow as --Option VALUE; `ramson help OPTION` explains one, and `ramson help options` lists them.',
    '',
    'Examples:',
    '  ramson testnet',
    '  ramson -f ./torrc --verify-config',
    `  sudo ramson --defaults-torrc ${serviceDefaultsPath()} -f /etc/tor/torrc --public-network`,
  ];
}

function explain(topic: string, subcommands: readonly Subcommand[] = []): string[] {
  const [flagName, flag] = findFlag(topic) ?? findFlag(`--${topic}`) ?? [];
  if (flag) return [`${flagName} ${flag.value ?? ''}`.trimEnd(), ...wrap(flag.about)];
  const word = topic.replace(/^(?:--?|[+/])/, '').toLowerCase();
  if (word === 'options') {
    return OPTION_SECTIONS.flatMap(([title, rows]) => [title, ...wrap(Object.keys(rows).join(' '))]);
  }
  const rows = OPTION_SECTIONS.flatMap(([, section]) => Object.entries(section));
  const named = rows.filter(([name]) => name.toLowerCase().includes(word));
  const exact = named.find(([name]) => name.toLowerCase() === word);
  if (exact) return describeOption(...exact);
  const keyword = findKeyword(word);
  if (keyword === 'obsolete') return [topic, ...wrap('It is obsolete. Like tor, Ramson skips it with a warning.')];
  if (keyword && named.length <= 1) return describeOption(keyword.name, keyword.row);
  const found = named.length > 0 ? named : rows.filter(([, { about }]) => about.toLowerCase().includes(word));
  if (found.length > 0) return found.flatMap(([name, { about }]) => [name, ...wrap(about)]);
  const meant = closestWord(
    word,
    [...subcommands, ...KEYWORDS].map(({ name }) => name),
  );
  throw new OperatorError(`There is no help on '${topic}'. ${meant ? `Did you mean ${meant}?` : 'See ramson help.'}`);
}

function describeOption(name: string, row: Row): string[] {
  const { about, initial, status } = row;
  const value = valueName(row);
  const form = VALUE_FORMS[value];
  const paragraphs = [
    [about, ...notesOn(row)].join(' '),
    ...(status.is === 'implemented' ? [] : [`${status.is === 'ignored' ? 'Ignored' : 'Refused'}: ${status.reason}.`]),
    form ? `Value: ${value}. ${form}` : `Value: ${value}`,
    ...(initial ? [`Default: ${initial}`] : []),
  ];
  return [name, ...paragraphs.flatMap(wrap)];
}

function wrap(paragraph: string): string[] {
  const line = new RegExp(`\\S.{0,${WIDTH - INDENT.length - 1}}(?= |$)|\\S+`, 'g');
  return (paragraph.match(line) ?? []).map((text) => INDENT + text);
}
