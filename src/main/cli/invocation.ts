import { existsSync } from 'node:fs';
import { OperatorError } from '../../shared/errors.ts';
import { closestWord, findKeyword } from '../../shared/options/names.ts';
import type { Setting } from '../../shared/options/setting.ts';
import { toSetting } from '../../shared/options/syntax.ts';
import type { Source, Sources } from '../operator/torrc/load.ts';
import { readTorrcBytes } from '../operator/torrc/read-files.ts';
import { expandHome } from '../runtime/data-directory.ts';

interface Flag {
  readonly about: string;
  /** In brackets if it may be left out. */
  readonly value?: string;
  /** It is done instead of running. */
  readonly isCommand?: true;
  readonly needs?: string;
}

export const FLAGS = {
  '--torrc-file': { value: 'FILE', about: 'read this torrc, or standard input for - (also -f)' },
  '--defaults-torrc': { value: 'FILE', about: 'read this first; the torrc overrides it' },
  '--ignore-missing-torrc': { about: 'use the defaults if the torrc does not exist' },
  '--allow-missing-torrc': { about: 'the same' },
  '--public-network': { about: 'allow joining the public Tor network (also RAMSON_PUBLIC_NETWORK=1)' },
  '--hush': { about: 'show only warnings and errors on the console' },
  '--quiet': { about: 'show nothing on the console, unless a Log line says to' },
  '--newpass': { needs: '--keygen', about: "change the master key's passphrase" },
  '--no-passphrase': { needs: '--keygen', about: 'leave the master key unencrypted' },
  '--passphrase-fd': { needs: '--keygen', value: 'FD', about: 'read the passphrase from this descriptor' },
  '--master-key': { needs: '--keygen', value: 'FILE', about: 'the master key is in this file' },
  '--format': { needs: '--key-expiration', value: 'FORMAT', about: 'iso8601 or timestamp' },
  '--verify-config': { isCommand: true, about: 'check the configuration; exit with 0 or 1' },
  '--dump-config': { isCommand: true, value: '[short|full]', about: 'print the options that are set, or all' },
  '--list-fingerprint': { isCommand: true, value: '[rsa|ed25519]', about: 'print the identity, making keys if needed' },
  '--keygen': { isCommand: true, about: 'make a signing key, and a master key if there is none' },
  '--keygen-family': { isCommand: true, value: 'NAME', about: 'make NAME.secret_family_key and print its FamilyId' },
  '--key-expiration': { isCommand: true, value: '[sign]', about: 'print when the signing key expires' },
  '--hash-password': { isCommand: true, value: 'PASSWORD', about: 'print a value for HashedControlPassword' },
  '--list-torrc-options': { isCommand: true, about: 'print the name of every option' },
  '--list-deprecated-options': { isCommand: true, about: 'print the names that tor is retiring' },
  '--list-modules': { isCommand: true, about: "print which of tor's modules Ramson has" },
  '--library-versions': { isCommand: true, about: 'print the versions of Node and its libraries' },
  '--version': { isCommand: true, about: 'print the version (also -V)' },
  '--help': { isCommand: true, about: 'print this (also -h)' },
} as const satisfies Record<string, Flag>;

export type FlagName = keyof typeof FLAGS;
export const FLAG_ENTRIES = Object.entries(FLAGS) as readonly [FlagName, Flag][];

/** A command line in tor's style. */
export interface Invocation {
  readonly command: FlagName | undefined;
  /** Those that were given, each with its value if it had one. */
  readonly flags: ReadonlyMap<FlagName, string | undefined>;
  readonly settings: readonly Setting[];
}

const SHORT_FLAGS = new Map([
  ['-f', '--torrc-file'],
  ['-h', '--help'],
  ['-V', '--version'],
]);
/** On the command line, a password is for this run, and is never saved. */
const COMMAND_LINE_NAMES = new Map([
  ['l', 'Log'],
  ['hashedcontrolpassword', '__HashedControlSessionPassword'],
]);
const USUAL_TORRCS = ['/etc/tor/torrc', '~/.torrc'] as const;
const USUAL_DEFAULTS = '/etc/tor/torrc-defaults';

/**
 * By hand, since any option may come as `--Name value`, `Name value`, `+Name value` or `/Name`, in any case.
 * `otherWords` are what else a misspelt word may have meant.
 */
export function parseInvocation(args: readonly string[], otherWords: readonly string[]): Invocation {
  const rest = [...args];
  const flags = new Map<FlagName, string | undefined>();
  const settings: Setting[] = [];
  for (let word = rest.shift(); word !== undefined; word = rest.shift()) {
    const [name, flag] = findFlag(word) ?? [];
    if (name && flag) flags.set(name, takesNext(flag, rest[0]) ? takeValue(word, rest) : undefined);
    else settings.push(takeSetting(word, rest, otherWords));
  }
  const given = FLAG_ENTRIES.filter(([name]) => flags.has(name));
  const [command, other] = given.filter(([, flag]) => flag.isCommand).map(([name]) => name);
  if (flags.has('--help')) return { command: '--help', flags, settings };
  if (other) throw new OperatorError(`${command} and ${other} cannot be used together.`);
  for (const [name, { needs }] of given) {
    if (needs && needs !== command) throw new OperatorError(`${name} can be used only with ${needs}.`);
  }
  return { command, flags, settings };
}

/** Where one of `names` stands in place of an option, as `doctor` does in `-f torrc doctor`. Otherwise -1. */
export function indexOfWord(args: readonly string[], names: readonly string[]): number {
  for (let at = 0; at < args.length; at++) {
    const word = args[at] ?? '';
    if (names.includes(word)) return at;
    const flag = findFlag(word)?.[1];
    if (flag ? takesNext(flag, args[at + 1]) : !word.startsWith('/')) at++;
  }
  return -1;
}

export function findFlag(word: string): readonly [FlagName, Flag] | undefined {
  const long = SHORT_FLAGS.get(word) ?? word;
  return FLAG_ENTRIES.find(([known]) => known === long);
}

function takesNext({ value }: Flag, next = '-'): boolean {
  return value !== undefined && !(value.startsWith('[') && next.startsWith('-'));
}

/** The variable is for programs that start us, and let nobody add a flag. */
export function choosesPublicNetwork({ flags }: Invocation): boolean {
  const value = process.env.RAMSON_PUBLIC_NETWORK || '0';
  if (value !== '0' && value !== '1') throw new OperatorError(`RAMSON_PUBLIC_NETWORK must be 0 or 1, not "${value}".`);
  return value === '1' || flags.has('--public-network');
}

/** It reads standard input for `-f -`. */
export function sourcesOf({ flags, settings }: Invocation): Sources {
  const defaults = expandHome(flags.get('--defaults-torrc') ?? USUAL_DEFAULTS);
  return {
    defaults:
      flags.has('--defaults-torrc') || existsSync(defaults) ? { path: defaults, mayBeMissing: true } : undefined,
    torrc: torrcSource(flags),
    commandLine: settings,
  };
}

function torrcSource(flags: Invocation['flags']): Source {
  const path = flags.get('--torrc-file');
  if (path === '-') return { name: 'standard input', bytes: readTorrcBytes(0) };
  if (path === undefined) {
    return { path: USUAL_TORRCS.map(expandHome).find(existsSync) ?? USUAL_TORRCS[0], mayBeMissing: true };
  }
  const mayBeMissing = (['--ignore-missing-torrc', '--allow-missing-torrc', '--keygen'] as const).some((f) =>
    flags.has(f),
  );
  return { path: expandHome(path), mayBeMissing };
}

function takeSetting(word: string, rest: string[], otherWords: readonly string[]): Setting {
  const setting = toSetting(word.replace(/^--?/, ''), '', 'the command line');
  const name = COMMAND_LINE_NAMES.get(setting.name.toLowerCase()) ?? setting.name;
  if (!findKeyword(name)) {
    const meant = closestWord(word, [...Object.keys(FLAGS), ...otherWords]);
    if (meant) throw new OperatorError(`Unknown option '${word}'. Did you mean ${meant}?`);
    if (rest.length === 0) throw new OperatorError(`Unknown option '${word}'. See ramson --help.`);
  }
  return { ...setting, name, value: setting.prefix === '/' ? '' : takeValue(word, rest) };
}

function takeValue(word: string, rest: string[]): string {
  const value = rest.shift();
  if (value === undefined) throw new OperatorError(`Command-line option '${word}' with no value. Failing.`);
  return value;
}
