import { execFileSync } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { describeWithTools } from '../support/tools.ts';
import { projectPath, ramson, scratch } from './helpers.ts';

const DEBIAN_DEFAULTS = '/usr/share/tor/tor-service-defaults-torrc';
const OUR_DEFAULTS = '/usr/share/ramson/service-defaults-torrc';
const TORRC = '/etc/tor/torrc';

/** Each command in the manual or the unit that acts on the system's relay: it names that torrc, or is run as root. */
function commandsOnTheRelay() {
  const pages = readdirSync(projectPath('docs')).filter((name) => name.endsWith('.md'));
  const texts = [
    ...['README.md', 'packaging/ramson.service', ...pages.map((name) => `docs/${name}`)].map((name) =>
      readFileSync(projectPath(name), 'utf8'),
    ),
    ramson(['--help']).stdout,
    ramson(['doctor', '--help']).stdout,
  ];
  return (texts.join('\n').match(/(?:sudo |(?<=^\s*|[`=]))ramson (?:doctor|-)[^`#\n]*/gm) ?? []).filter(
    (command) => command.startsWith('sudo ') || command.includes(TORRC),
  );
}

describeWithTools(['tor', DEBIAN_DEFAULTS], 'taking over a Debian relay', () => {
  test('every command in the manual reads files that lead to the identity which tor made', () => {
    const copyOf = (file) => (at) =>
      readFileSync(file, 'utf8')
        .replace(/ \/(var\/lib|run)\/tor/g, ` ${at('data')}`)
        .replace(/^User .*/m, '');
    const path = scratch({
      [DEBIAN_DEFAULTS]: copyOf(DEBIAN_DEFAULTS),
      [OUR_DEFAULTS]: copyOf(projectPath('packaging/debian/service-defaults-torrc')),
      [TORRC]: 'Nickname elm\nORPort 9001\nDisableNetwork 1\n',
    });
    const files = (defaults, torrc = TORRC) => [
      ...['--defaults-torrc', defaults ? path(defaults) : '/dev/null', '-f', path(torrc)],
      ...['--list-fingerprint', '--RunAsDaemon', '0', '--hush'],
    ];
    const fingerprintIn = (output) => /^elm [0-9A-F ]{40,}$/m.exec(output)[0];
    const identity = fingerprintIn(execFileSync('tor', files(DEBIAN_DEFAULTS), { encoding: 'utf8' }));
    const found = new Map();
    const identityBy = (command) => {
      const args = files(/--defaults-torrc (\S+)/.exec(command)?.[1], / -f (\S+)/.exec(command)?.[1]);
      if (!found.has(`${args}`)) found.set(`${args}`, fingerprintIn(ramson(args, { env: { HOME: path() } }).stdout));
      return found.get(`${args}`);
    };

    const commands = commandsOnTheRelay();
    expect(commands.length).toBeGreaterThan(4);
    expect(commands.filter((command) => identityBy(command) !== identity)).toEqual([]);
    expect(identityBy(`ramson -f ${TORRC}`)).not.toBe(identity);
  });
});
