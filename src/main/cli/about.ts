import { type } from 'node:os';
import { loadNative } from '../../shared/native/load.ts';
import { DEPRECATED, KEYWORDS } from '../../shared/options/names.ts';
import { TOR_VERSION } from '../../shared/options/options.ts';
import { VERSION } from '../../shared/version.ts';
import { hashPassword } from '../operator/torrc/hashed-password.ts';
import type { FlagName } from './invocation.ts';

/** The commands that need no configuration, each giving its lines of output. */
export const ANSWERS: Partial<Record<FlagName, (value: string) => readonly string[]>> = {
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
