import { mkdirSync, openSync, readlinkSync, rmSync, symlinkSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { Sandbox } from '../../src/main/operator/sandbox/sandbox.ts';
import { ResolvConfFile } from '../../src/main/relay/dns/resolv-conf-file.ts';
import { Variable } from '../../src/shared/util/signal.ts';
import { configure, scratch } from '../config/helpers.ts';
import { recordingLog } from '../support/recording-log.ts';
import { VirtualClock } from '../support/virtual-clock.ts';

const refuse = () => {
  throw new Error('Function not implemented');
};

/** A sandbox whose system calls only record the paths that they are given. */
function sandboxOf(lines, overrides = {}, torrcPaths = []) {
  const path = scratch({ 'data/state': '' });
  const optionsOf = (more) => configure([`DataDirectory ${path('data')}`, ...more].join('\n')).options.current;
  const allowed = [];
  const calls = overrides && {
    hasIoUring: () => false,
    landlockVersion: () => 3,
    createRuleset: () => openSync('/dev/null', 'r'),
    addRule: (_, fd) => allowed.push(readlinkSync(`/proc/self/fd/${fd}`)),
    restrictThreads: () => 0,
    filterCalls: () => {},
    ...overrides,
  };
  const log = recordingLog();
  const sandbox = new Sandbox({ options: optionsOf(lines), torrcPaths, calls, log });
  return { path, allowed, said: log.lines.join('\n'), admit: (...more) => sandbox.admit(optionsOf(more)) };
}

describe.runIf(process.platform === 'linux')('Sandbox 1', () => {
  test.each([
    [null, /Sandbox: nothing is confined: it needs the C kernel/],
    [{ landlockVersion: refuse }, /files are not confined.*Linux 5\.13.*\n.*no tracing, no new programs\.$/s],
    [{ filterCalls: refuse }, /system calls are not confined.*not implemented\)\.$/s],
    [{ restrictThreads: () => 1 }, /files are not confined for \d+ threads.*no tracing, no new programs\.$/s],
  ])('starts without what cannot be had, and says so (%#)', (overrides, words) => {
    expect(sandboxOf([], overrides).said).toMatch(words);
  });

  test('warns of each common folder that it has to open, and opens none for a file that it only reads', () => {
    const lines = ['Log notice file /tmp/ramson.log', 'ServerDNSResolvConfFile /etc/passwd'];
    const { said, allowed } = sandboxOf(lines);
    expect(said).toContain('changing files in /tmp is not confined, because /tmp/ramson.log is there');
    expect(sandboxOf([], {}, ['/etc/passwd']).said).toContain('reading files in /etc is not confined');
    expect(allowed).toContain('/tmp');
    expect(allowed).not.toContain('/etc');
  });

  test('a torrc that is not there opens no folder', () => {
    expect(sandboxOf([], {}, ['/etc/no-such-torrc']).allowed).not.toContain('/etc');
  });

  test('follows the links by which an operator has put keys in place', () => {
    const path = scratch({ 'keys/a': '', 'secrets/key': '' });
    symlinkSync(path('secrets/key'), path('keys/ed25519_master_id_secret_key'));
    const { allowed } = sandboxOf([`KeyDirectory ${path('keys')}`]);
    expect(allowed).toContain(path('secrets/key'));
    expect(allowed).not.toContain(path('secrets'));
  });

  test('admits a new path only where the rules already reach', () => {
    const logs = scratch();
    const { path, admit } = sandboxOf([`Log notice file ${logs('a')}`]);
    const service = (folder) => admit(`HiddenServiceDir ${folder}`, 'HiddenServicePort 80');
    symlinkSync('/var', path('data/out'));
    expect(() => service(path('data/service'))).not.toThrow();
    expect(() => admit(`Log notice file ${logs('b')}`)).not.toThrow();
    for (const folder of [logs('service'), path('data-2'), path('data/../x'), path('data/out/x')]) {
      expect(() => service(folder)).toThrow(/^HiddenServiceDir: using .* with Sandbox active/);
    }
    expect(() => sandboxOf([], { landlockVersion: refuse }).admit('PidFile /run/x')).not.toThrow();
  });
});

test('a resolv.conf that has gone out of reach leaves the nameservers as they were', () => {
  const path = scratch({ 'resolv.conf': 'nameserver 127.0.0.2\n' })('resolv.conf');
  const [log, options] = [recordingLog(), new Variable({ ServerDNSResolvConfFile: path })];
  const file = new ResolvConfFile({ clock: new VirtualClock(), log, options });
  rmSync(path);
  mkdirSync(path);
  options.set({ ...options.current });
  expect(file.current.nameservers).toMatchObject([{ host: '127.0.0.2' }]);
  expect(log.lines).toEqual([expect.stringContaining('so the nameservers stay')]);
});
