import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { bashCompletion } from '../../scripts/package/completion.js';
import { manualPage } from '../../scripts/package/manual.js';
import { FLAG_ENTRIES } from '../../src/main/cli/invocation.ts';
import { KEYWORDS } from '../../src/shared/options/names.ts';
import { describeWithTools } from '../support/tools.ts';
import { configure, projectPath, scratch } from './helpers.ts';

const UNITS = [
  ['ramson.service', 'ramson.service'],
  ['ramson@.service', 'ramson@one.service'],
];

describeWithTools(['systemd-analyze'], 'the systemd units', () => {
  test.each(UNITS)('%s is valid and hardened', (file, unit) => {
    // systemd looks for the program, which need not be installed here.
    const text = readFileSync(projectPath(`packaging/${file}`), 'utf8');
    const path = scratch({ [unit]: text.replace('=ramson ', `=${projectPath('bin/ramson.js')} `) });
    const analyze = (...args) => spawnSync('systemd-analyze', [...args, path(unit)], { encoding: 'utf8' });
    const verdict = analyze('verify');
    const complaints = verdict.stderr.split('\n').filter((line) => line.includes('ramson'));
    expect([verdict.status, complaints]).toEqual([0, []]);
    // On systemd's scale of exposure, 100 is a service with no confinement.
    expect(analyze('security', '--offline=true', '--threshold=25').status).toBe(0);
  });
});

const SUBCOMMANDS = [
  { name: 'status', about: 'say how it is', flags: ['--defaults-torrc', '--watch'] },
  { name: 'stress', about: 'press it', flags: ['--limits'] },
  { name: 'help', about: 'explain', flags: [] },
];

describeWithTools(['/usr/share/tor/tor-service-defaults-torrc'], "the package's defaults", () => {
  test.each(['', '-instances'])("service-defaults-torrc%s says the same as Debian's", (suffix) => {
    const meaningOf = (path) =>
      configure(readFileSync(path + suffix, 'utf8').replaceAll('@@NAME@@', 'elm')).text('full');
    expect(meaningOf(projectPath('packaging/debian/service-defaults-torrc'))).toBe(
      meaningOf('/usr/share/tor/tor-service-defaults-torrc'),
    );
  });
});

describeWithTools(['groff'], 'the manual page', () => {
  test('is set without a warning, and has an entry for every flag and option', () => {
    const input = manualPage(SUBCOMMANDS, new Date(0));
    const { stdout, stderr } = spawnSync('groff', ['-man', '-ww', '-Tutf8', '-P-cbou'], { input, encoding: 'utf8' });
    expect(stderr).toBe('');
    const entries = new Set(stdout.match(/(?<=^ {7})\S+/gm));
    const options = KEYWORDS.filter(({ name, option }) => name !== `__${option}`).map(({ name }) => name);
    const names = ['status', ...FLAG_ENTRIES.map(([name]) => name), ...options];
    expect(names.filter((name) => !entries.has(name))).toEqual([]);
    expect(stdout).toContain('Default: /usr/share/tor/geoip.');
  });
});

test.each([
  ['st', 'status stress'],
  ['--verify', '--verify-config'],
  ['--ORP', '--ORPort'],
  ['--ExitRelay ', '0 1 auto'],
  ['--Nickname ', ''],
  ['--dump-config s', 'short'],
  ['-f torrc status --w', '--watch'],
  ['status --ControlSocket', '--ControlSocket --ControlSocketsGroupWritable'],
  ['stress --ORP', ''],
  ['help Nickn', 'Nickname'],
])('bash completes "ramson %s" with "%s"', (line, words) => {
  const call = `COMP_WORDS=(ramson "$@"); COMP_CWORD=$#; _ramson ramson "\${COMP_WORDS[-1]}" "\${COMP_WORDS[-2]}"`;
  const input = `${bashCompletion(SUBCOMMANDS)}\n${call}; echo "\${COMPREPLY[@]}"`;
  const { stdout, stderr } = spawnSync('bash', ['-s', '--', ...line.split(' ')], { input, encoding: 'utf8' });
  expect([stdout, stderr]).toEqual([`${words}\n`, '']);
});
