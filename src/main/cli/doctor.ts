import { networkInterfaces } from 'node:os';
import { OperatorError } from '../../shared/errors.ts';
import { loadNative } from '../../shared/native/load.ts';
import { parseIp } from '../../shared/policy/address.ts';
import { linkBytesWith } from '../link/local-transports.ts';
import { thisHost } from '../link/thread-count.ts';
import { examine } from '../operator/doctor/examine.ts';
import type { Host } from '../operator/doctor/examine-host.ts';
import type { Finding } from '../operator/doctor/finding.ts';
import { descriptorLimit } from '../operator/process/privileges.ts';
import { serviceDefaultsPath } from '../operator/torrc/service-defaults.ts';
import { choosesPublicNetwork, parseInvocation, sourcesOf } from './invocation.ts';

const HELP = `Usage: ramson doctor [-f TORRC] [--defaults-torrc FILE] [--json] [--Option VALUE...]

Reads a torrc and its DataDirectory, and says what is wrong or about to be. It changes nothing and uses no network.
Give it the same files that the relay is started with. It exits with 1 if it finds a problem, and otherwise with 0.

Example, on Debian:
  sudo ramson doctor --defaults-torrc ${serviceDefaultsPath()} -f /etc/tor/torrc
`;
const LEVELS = ['problem', 'warning', 'note', 'ok'] as const;
const LEVEL_COLUMN = 9;

export async function runDoctor(args: string[]): Promise<number> {
  const invocation = parseInvocation(
    args.filter((word) => word !== '--json'),
    ['--json'],
  );
  if (invocation.command === '--help') {
    process.stdout.write(HELP);
    return 0;
  }
  if (invocation.command) throw new OperatorError(`${invocation.command} cannot be used with doctor.`);
  const found = await examine(sourcesOf(invocation), hostToExamine(), choosesPublicNetwork(invocation));
  const findings = LEVELS.flatMap((wanted) => found.filter(({ level }) => level === wanted));
  process.stdout.write(args.includes('--json') ? `${JSON.stringify({ findings }, undefined, 2)}\n` : report(findings));
  return findings[0]?.level === 'problem' ? 1 : 0;
}

function hostToExamine(): Host {
  const native = loadNative();
  const interfaces = Object.values(networkInterfaces()).flatMap((list) => list ?? []);
  return {
    descriptorLimit: descriptorLimit(),
    linkBytes: linkBytesWith(native),
    addresses: interfaces.flatMap(({ address }) => parseIp(address) ?? []),
    isRoot: process.getuid?.() === 0,
    whyPortable: native.whyPortable,
    ...thisHost(native.links !== undefined),
  };
}

function report(findings: readonly Finding[]): string {
  const lines = findings.map(
    ({ level, message }) => `${level.padEnd(LEVEL_COLUMN)}${message.replace(/\p{Cc}/gu, '?')}\n`,
  );
  const count = (wanted: string): string => {
    const { length } = findings.filter(({ level }) => level === wanted);
    return `${length} ${wanted}${length === 1 ? '' : 's'}`;
  };
  return `${lines.join('')}\n${count('problem')}, ${count('warning')}.\n`;
}
