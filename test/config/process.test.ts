import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, existsSync, readFileSync, renameSync, symlinkSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { isProcessAlive } from '../../src/main/runtime/data-directory.ts';
import { useLab } from '../support/tor.ts';
import { projectPath, ramson, scratch } from './helpers.ts';

const NO_FILES = ['--defaults-torrc', '/dev/null', '-f', '-'];
const read = (path) => (existsSync(path) ? readFileSync(path, 'utf8') : '');
const eventually = (check) => vi.waitFor(check, 40_000);

describe('the command line', () => {
  test.each([
    [['--help'], /doctor.*--public-network.*--verify-config/s],
    [['--version'], /^Ramson version \S+\.\n.*^Tor version 0\.4\.9\.11 \(Ramson-\S+\)\.$/ms],
    [['--hash-password', 'sesame'], /^16:[0-9A-F]{58}\n$/],
    [[...NO_FILES, '--verify-config'], /\nConfiguration was valid\n$/],
    [[...NO_FILES, '--dump-config', 'short', 'numcpus', '2'], /^Nickname fromInput\nNumCPUs 2\n$/],
    [['-f', '/no/such', '--ignore-missing-torrc', '--quiet', '--verify-config'], /^Configuration was valid\n$/],
  ])('%j succeeds', (args, output) => {
    expect(ramson(args, { input: 'Nickname fromInput' })).toMatchObject({
      status: 0,
      stdout: expect.stringMatching(output),
    });
  });

  test.each([
    [['docter'], /Did you mean doctor\?/],
    [['--newpass'], /only with --keygen/],
    [['-f', '/no/such'], /Unable to read configuration file "\/no\/such"/],
    [
      [...NO_FILES, '--verify-config', '--Nicknmae', 'a'],
      /Failed to parse\/validate config: .*Nickname\?\n.*Reading config failed/,
    ],
    [[...NO_FILES, '--verify-config', '--quiet', 'User', 'no-such-user'], /there is no such user/],
    [[...NO_FILES, 'DataDirectory', '/no/such/folder'], /add DirAuthority lines.* pass --public-network/],
    [[...NO_FILES, 'DisableNetwork', '1', 'ConnLimit', '2000000000'], /ConnLimit asks for 2000000000/],
  ])('%j fails, and says why', (args, output) => {
    const { status, stdout, stderr } = ramson(args, { input: '' });
    expect([status, stdout + stderr]).toEqual([1, expect.stringMatching(output)]);
  });
});

test.each([
  [[], '1', /ConnLimit asks/],
  [['PublicNetwork', '1'], '', /ConnLimit asks/],
  [['Publi', '1'], '0', /Choose a network/],
  [[], 'yes', /RAMSON_PUBLIC_NETWORK must be 0 or 1/],
])('the choice of the public network by %j and RAMSON_PUBLIC_NETWORK=%s', (args, value, output) => {
  // The limit is the next check, and stops it before it has opened anything.
  const all = [...NO_FILES, 'ConnLimit', '2000000000', 'DataDirectory', '/no/such/folder', ...args];
  expect(ramson(all, { input: '', env: { RAMSON_PUBLIC_NETWORK: value } }).stdout).toMatch(output);
});

describe('the process', () => {
  const world = useLab();

  test('obeys each signal, and a bad file leaves the old settings', async () => {
    const path = scratch();
    const [first, second] = [await world.lab.freePort(), await world.lab.freePort()];
    const logs = ['Log notice stdout', `Log notice file ${path('log')}`];
    const torrc = ['DisableNetwork 1', 'ORPort 1', 'ShutdownWaitLength 600', `PidFile ${path('pid')}`, ...logs];
    const daemon = world.lab.addDaemon({
      name: 'signals',
      program: 'ramson',
      torrc: [...torrc, `ControlPort ${first}`],
    });
    const signal = (name, pattern) => {
      const from = daemon.log.length;
      daemon.signal(name);
      return daemon.waitForLog(pattern, { from });
    };
    const accepts = (port) => {
      const socket = connect(port, '127.0.0.1');
      return once(socket, 'connect')
        .then(
          () => true,
          () => false,
        )
        .finally(() => socket.destroy());
    };
    daemon.start();
    await daemon.waitUntil('its PidFile', () => read(path('pid')) === `${daemon.pid}\n`);

    daemon.configure([`ControlPort ${second}`]);
    await signal('SIGHUP', /Closing Control listener/);
    expect([await accepts(first), await accepts(second)]).toEqual([false, true]);

    renameSync(path('log'), path('log.1'));
    daemon.configure([`ControlPort ${first}`, 'Nicknmae typo']);
    await signal('SIGHUP', /The old settings stay in force\. Connections to the Tor network are still direct/);
    expect([await accepts(first), await accepts(second)]).toEqual([false, true]);
    await daemon.waitUntil('its new log', () => /opening new log file.*Reading config failed/s.test(read(path('log'))));

    await signal('SIGUSR1', /Heartbeat|Dumping/);
    await signal('SIGUSR2', /\[debug\] Caught USR2/);
    await signal('SIGINT', /will shut down in 600 seconds/);
    await signal('SIGINT', /a second time/);
    expect([await daemon.exited, existsSync(path('pid'))]).toEqual([0, false]);
    expect(daemon.log.join('\n')).not.toMatch(/Debugger listening|Bug:/);
  });

  test('RunAsDaemon returns once it runs or has failed, and it ends with its owner', async () => {
    const path = scratch();
    const owner = spawn('cat');
    onTestFinished(() => owner.kill());
    const input = `DisableNetwork 1\nRunAsDaemon 1\nDataDirectory ${path()}\nPidFile ${path('pid')}
      Log notice file ${path('log')}\n__OwningControllerProcess ${owner.pid}`;
    expect(ramson(NO_FILES, { input })).toMatchObject({
      status: 0,
      stdout: expect.stringMatching(/^[^\n]*running on(?!.*running on)/s),
    });
    const pid = Number(read(path('pid')));
    expect(pid > 0 && isProcessAlive(pid)).toBe(true);
    expect(ramson(NO_FILES, { input })).toMatchObject({
      status: 1,
      stdout: expect.stringContaining('Another Ramson or tor'),
    });
    owner.stdin.end();
    await eventually(() => expect(existsSync(path('pid'))).toBe(false));
    expect(read(path('log'))).toContain('Owning controller process has vanished');
  });

  test('takes the name of the link that started it, in the background too', async () => {
    const path = scratch();
    symlinkSync(projectPath('bin/ramson.js'), path('tor'));
    const input = `DisableNetwork 1\nRunAsDaemon 1\nDataDirectory ${path()}\nPidFile ${path('pid')}`;
    expect(spawnSync(process.execPath, [path('tor'), ...NO_FILES], { input }).status).toBe(0);
    const pid = Number(read(path('pid')));
    const seen = ['comm', 'cmdline'].map((name) => read(`/proc/${pid}/${name}`).replace(/\0+$/, ''));
    process.kill(pid);
    await eventually(() => expect(existsSync(path('pid'))).toBe(false));
    expect(seen).toEqual(['tor\n', [path('tor'), ...NO_FILES].join(' ')]);
  });

  test("a bridge's line is written before its address is known", async () => {
    const torrc = ['DisableNetwork 1', 'BridgeRelay 1', 'ORPort 10.0.0.1:9001'];
    const daemon = world.lab.addDaemon({ name: 'bridge', program: 'ramson', torrc });
    const lines = () => read(`${daemon.dataDirectory}/bridgelines`);
    daemon.start();
    // A host whose interface has a public address knows it at once.
    expect(await daemon.waitUntil('its line', () => lines() || undefined)).toMatch(
      /^Bridge (<IP ADDRESS>|[\d.]+):9001 [0-9A-F]{40}\n$/,
    );
    daemon.configure(['Address 192.0.2.1']);
    daemon.signal('SIGHUP');
    await daemon.waitUntil('its address', () => lines().startsWith('Bridge 192.0.2.1:9001 '));
  });

  test('without the C kernel it runs, and says how to get it', async () => {
    const path = scratch();
    for (const name of ['bin', 'dist', 'package.json']) cpSync(projectPath(name), path(name), { recursive: true });
    symlinkSync(projectPath('node_modules'), path('node_modules'));
    const args = [path('bin/ramson.js'), ...NO_FILES, 'DisableNetwork', '1', 'DataDirectory', path('data')];
    const child = spawn(process.execPath, args, { stdio: ['ignore', 'pipe', 'inherit'] });
    onTestFinished(() => child.kill('SIGKILL'));
    const exited = once(child, 'exit');
    let output = '';
    for await (const text of child.stdout) {
      output += text;
      if (output.includes('Bootstrapped 0%') && !child.killed) child.kill();
    }
    expect([await exited, output]).toEqual([[0, null], expect.stringContaining('To get the fast path')]);
  });

  test('a log on a full disk does not stop it, and a reload can make it a relay', async () => {
    const torrc = ['DisableNetwork 1', 'Log notice stdout', 'Log notice file /dev/full'];
    const daemon = world.lab.addDaemon({ name: 'full', program: 'ramson', torrc });
    daemon.start();
    await daemon.waitForLog(/Bootstrapped 0%/);
    writeFileSync(daemon.torrcPath, `${read(daemon.torrcPath)}ORPort 1\n`);
    daemon.signal('SIGHUP');
    await daemon.waitUntil('its identity', () => existsSync(`${daemon.dataDirectory}/fingerprint`));
    daemon.signal('SIGINT');
    expect(await daemon.exited).toBe(0);
  });
});
