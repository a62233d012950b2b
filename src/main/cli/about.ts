import { type } from 'node:os';
import { loadNative } from '../../shared/native/load.ts';
import { DEPRECATED, KEYWORDS } from '../../shared/options/names.ts';
import { TOR_VERSION } from '../../shared/options/options.ts';
import { VERSION } from '../../shared/version.ts';
import { hashPassword } from '../operator/torrc/hashed-password.ts';
import { FLAG_ENTRIES, type FlagName } from './invocation.ts';
import { SUBCOMMANDS } from './subcommands.ts';

const HELP_COLUMN = 34;

/** The commands that need no configuration, each giving its lines of output. */
export const ANSWERS: Partial<Record<FlagName, (value: string) => readonly string[]>> = {
  '--help': help,
  '--version': () => [
    `Ramson version ${VERSION}.`,
    `It is ${runningOn()}, ${loadNative().whyPortable ? 'without' : 'with'} its C kernel. For scripts, it stands in for:`,
    `Tor version ${TOR_VERSION} (Ramson-${VERSION}).`,
  ],
  '--library-versions': () =>
    ['node', 'v8', 'uv', 'openssl', 'ares', 'zlib', 'zstd'].map(
      (name) => `${name}\t${process.versions[name] ?? 'N/A'}`,
    ),
  '--list-modules': () => ['relay: yes', 'dirauth: no', 'dircache: yes', 'pow: no'],
  '--list-torrc-options': () =>
    KEYWORDS.map(({ name }) => name).sort((a, b) => (a.toLowerCase() < b.toLowerCase() ? -1 : 1)),
  '--list-deprecated-options': () => DEPRECATED,
  '--hash-password': (password) => [hashPassword(Buffer.from(password))],
};

export function runningOn(): string {
  return `running on ${type()} with Node ${process.versions.node} and OpenSSL ${process.versions.openssl}`;
}

function help(): string[] {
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
    ...SUBCOMMANDS.map(({ name, about }) => entry(name, about)),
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
    'Any torrc option can follow as --Option VALUE; docs/configuration.md lists them all.',
    '',
    'Examples:',
    '  ramson testnet',
    '  ramson -f /etc/tor/torrc --verify-config',
    '  ramson -f /etc/tor/torrc --public-network',
  ];
}
