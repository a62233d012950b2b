import { execFileSync, spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { Controller } from '../../src/main/lab/controller.ts';
import { waitUntil } from '../../src/main/lab/wait.ts';
import { projectPath, ramson } from '../config/helpers.ts';
import { describeInNamespaces } from '../support/namespaces.ts';
import { useLab } from '../support/tor.ts';

const AS_INIT = ['--map-root-user', '--pid', '--kill-child'];
const ID = 'AB'.repeat(20);
const NOTIFY_RECEIVER = `
import socket, sys
receiver = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
receiver.bind(sys.argv[1])
while True: print(receiver.recv(999).decode(), flush=True)`;
const w = useLab();
const read = (path) => (existsSync(path) ? readFileSync(path, 'utf8') : '');
const childrenOf = (pid) => read(`/proc/${pid}/task/${pid}/children`).split(' ').filter(Boolean);

describeInNamespaces(
  ['prlimit', 'python3'],
  'a relay that is the first process of a container, with 1,024 files',
  () => {
    const path = (name) => join(w.lab.folder, name);
    const relay = { notices: '' };
    const configure = (...lines) => writeFileSync(path('torrc'), [...relay.torrc, ...lines].join('\n'));
    const pings = () => relay.notices.split('WATCHDOG=1').length;
    const start = (program, args, options) => {
      const child = spawn(program, args, options);
      w.lab.own({ close: () => void child.kill('SIGKILL') });
      return child;
    };

    beforeAll(async () => {
      const [or, control, nobody] = [await w.lab.freePort(), await w.lab.freePort(), await w.lab.freePort()];
      relay.ports = { or, control };
      relay.torrc = [
        ...['TestingTorNetwork 1', `DirAuthority orport=${nobody} v3ident=${ID} 127.0.0.1:${nobody} ${ID}`],
        ...[`ORPort 127.0.0.1:${or}`, 'SocksPort 0', `ControlPort ${control}`, 'CookieAuthentication 1', 'ExitRelay 0'],
        ...[`DataDirectory ${path('data')}`, `Log notice file ${path('log')}`, 'DisableDebuggerAttachment 0'],
      ];
      configure();
      start('python3', ['-c', NOTIFY_RECEIVER, path('notify')]).stdout.on('data', (text) => (relay.notices += text));
      await waitUntil("systemd's socket", () => existsSync(path('notify')));
      // Each line of input is a health check that leaves an orphan.
      const script = 'exec 3<&0; while read line; do (true &); echo; done <&3 & exec prlimit --nofile=1024 "$@"';
      const command = [
        process.execPath,
        projectPath('bin/ramson.js'),
        '--defaults-torrc',
        '/dev/null',
        '-f',
        path('torrc'),
      ];
      const env = { ...process.env, NOTIFY_SOCKET: path('notify'), WATCHDOG_USEC: '100000' };
      relay.container = start('unshare', [...AS_INIT, 'sh', '-c', script, 'sh', ...command, '--quiet'], { env });
      await waitUntil('READY', () => relay.notices.includes('READY=1'));
      relay.pid = Number(childrenOf(relay.container.pid)[0]);
    });

    test('reaps orphans', async () => {
      const { container, pid } = relay;
      let checks = 0;
      container.stdout.on('data', (lines) => (checks += lines.length));
      container.stdin.write('\n'.repeat(20));
      await waitUntil('the health checks', () => checks === 20);
      await waitUntil('only the health checker to be left', () => childrenOf(pid).length === 1);
    });

    test('under 1,100 connections it reloads, reopens its log, saves its state and lets a controller in', async () => {
      let closed = 0;
      const sockets = Array.from({ length: 1100 }, () => connect(relay.ports.or, '127.0.0.1').resume());
      for (const socket of sockets) socket.on('error', () => {}).on('close', () => closed++);
      onTestFinished(() => {
        for (const socket of sockets) socket.destroy();
      });
      await waitUntil('those that cannot fit to be closed', () => closed >= 1100 - 1024);

      renameSync(path('log'), path('log.1'));
      configure('Nickname reloaded');
      process.kill(relay.pid, 'SIGHUP');
      await waitUntil('a new fingerprint file', () => read(path('data/fingerprint')).startsWith('reloaded '));
      await waitUntil('a new log', () => read(path('log')).includes('opening new log file'));
      const controller = w.lab.own(await Controller.connect(relay.ports.control, path('data/control_auth_cookie')));
      expect(await controller.getInfo('config-text')).toContain('Nickname reloaded');
      expect(read(path('log.1')) + read(path('log'))).not.toMatch(/EMFILE|Bug:/);
      expect(closed).toBeLessThan(400);

      // The pings need no descriptor at all.
      const limit = (files) => execFileSync('prlimit', [`--pid=${relay.pid}`, `--nofile=${files}:1024`]);
      limit(3);
      const before = pings();
      await waitUntil('watchdog pings', () => pings() > before + 5);
      limit(1024);

      process.kill(relay.pid, 'SIGTERM');
      expect(await once(relay.container, 'exit')).toEqual([0, null]);
      expect(read(path('data/state'))).toContain('LastWritten');
      expect(read(path('log'))).not.toMatch(/Unable to (notify|write)/);
    });
  },
);

describe('in a process of its own', () => {
  const imported = (name) => `await import(${JSON.stringify(projectPath(`dist/${name}.js`))})`;
  const run = (limit, script) => {
    const code = `const { system } = (${imported('shared/native/load')}).loadNative(); ${script}`;
    const args = ['-c', `ulimit -n ${limit}; exec "$@"`, 'sh', process.execPath, '--input-type=module', '-e', code];
    return spawnSync('sh', args, { encoding: 'utf8', timeout: 60_000 }).stdout.trim();
  };

  test('the reaper leaves our own children to Node', () => {
    const script = `
      (${imported('main/operator/process/orphans')}).reapOrphans(system);
      const child = (await import('node:child_process')).spawn('sh', ['-c', 'exit 7']).on('exit', console.log);
      while (system.endedChild() !== child.pid);
      process.emit('SIGCHLD');`;
    expect(run(200, script)).toBe('7 null');
  });

  test('the reserve counts free descriptors wherever they lie, with the C kernel and without', () => {
    const script = `
      const { closeSync, openSync } = await import('node:fs');
      const { DescriptorReserve, reservedDescriptors } = ${imported('main/runtime/descriptor-reserve')};
      const [held, seen] = [[], []];
      const shortage = { record() {} };
      const reserves = [system, undefined].map((system) => new DescriptorReserve({ system, shortage }));
      const look = () => seen.push(reserves.map((one) => [one.mayOpen(), one.mayKeep(false), one.mayKeep(true), one.hasSpare()].map(Number).join('')).join(' '));
      const free = (count) => held.splice(0, count).forEach((fd) => closeSync(fd));
      look();
      try { for (;;) held.push(openSync('/dev/null')); } catch {}
      for (const count of [0, reservedDescriptors() - 1, 1]) { free(count); look(); }
      shortage.record = () => free(1);
      look();
      console.log(seen.join());`;
    expect(run(300, script).split(',')).toEqual(['1111 1111', '0000 0000', '0010 0010', '0110 0110', '1110 1110']);
  });
});

test('an old Node is told in one line which Node is needed', () => {
  // As text, it would sort after the least.
  const version = '20.9.0';
  const pretend = `Object.defineProperty(process.versions,'node',{value:'${version}'})`;
  const env = { NODE_OPTIONS: `--import=data:text/javascript,${pretend}` };
  expect(ramson(['--version'], { env })).toMatchObject({
    status: 1,
    stdout: '',
    stderr: `Ramson needs Node 20.19 or later, and ${process.execPath} is Node ${version}.\n`,
  });
});
