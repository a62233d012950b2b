import { execFileSync } from 'node:child_process';
import {
  existsSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  renameSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { isProcessAlive } from '../../src/main/runtime/data-directory.ts';
import { loadNative } from '../../src/shared/native/load.ts';
import { projectPath, ramson, scratch } from '../config/helpers.ts';
import { describeInNamespaces } from '../support/namespaces.ts';
import { describeUnlessMissing } from '../support/tools.ts';
import { useLab, waitUntil } from '../support/tor.ts';

const FILES = ['read', 'readInPool', 'list', 'write', 'create'];
const TRACING = ['trace', 'readMemory'];
const EVERYTHING = [...FILES, ...TRACING, 'exec', 'spawn', 'signal', 'otherSocket', 'otherProtocol'];
const ACTIVE = /Sandbox is active on every thread: no tracing, no new programs, no files/;
const read = (path) => (existsSync(path) ? readFileSync(path, 'utf8') : '');

function whatIsMissing() {
  try {
    return loadNative().system.sandboxCalls().landlockVersion() < 1;
  } catch {
    return 'the C kernel, and Linux with Landlock';
  }
}

function replace(path, text) {
  writeFileSync(`${path}.new`, text);
  renameSync(`${path}.new`, path);
}

describeUnlessMissing(whatIsMissing(), 'Sandbox 1', () => {
  const world = useLab();
  let built: string;

  beforeAll(() => {
    built = mkdtempSync(join(tmpdir(), 'ramson-probe-'));
    const headers = [join(dirname(process.execPath), '../include/node'), '/usr/include/node'].map(
      (path) => `-I${path}`,
    );
    execFileSync('cc', [
      '-shared',
      '-fPIC',
      ...headers,
      '-o',
      `${built}/probe.node`,
      projectPath('test/sandbox/probe.c'),
    ]);
  });
  afterAll(() => rmSync(built, { recursive: true }));

  /** It never answers as one. */
  const authority = () => `DirAuthority a orport=${world.server.port} 127.0.0.1:${world.server.port} ${'A'.repeat(40)}`;

  async function start(name, torrc, env = {}, wrapper = []) {
    const daemon = world.lab.addDaemon({
      name,
      program: 'ramson',
      wrapper,
      torrc: ['DisableNetwork 1', 'SocksPort 0', ...torrc],
      nodeFlags: ['--require', projectPath('test/sandbox/probe.cjs')],
      env: { PROBE_ADDON: `${built}/probe.node`, PROBE_FOLDER: scratch({ secret: 'x' })(), ...env },
    });
    onTestFinished(async () => void (await daemon.stop('SIGKILL')));
    daemon.start();
    await daemon.waitForLog(/Bootstrapped 0%/);
    return daemon;
  }

  function signal(daemon, name, pattern) {
    const from = daemon.log.length;
    daemon.signal(name);
    return daemon.waitForLog(pattern, { from });
  }

  async function expectDenied(daemon, names) {
    const found = JSON.parse((await signal(daemon, 'SIGWINCH', /^probe /)).slice('probe '.length));
    const denied = Object.fromEntries(EVERYTHING.map((name) => [name, names.includes(name)]));
    expect(found).toEqual({ main: denied, earlyWorker: denied, lateWorker: denied });
  }

  test('without it, the probe is denied nothing', async () => {
    await expectDenied(await start('free', []), []);
  });

  test('denies on every thread, old or new, leaves no io_uring, and lets a client become a relay', async () => {
    // Node 20 makes rings only if it is asked to.
    const daemon = await start('denials', ['Sandbox 1', 'DisableDebuggerAttachment 0'], { UV_USE_IO_URING: '1' });
    await expectDenied(daemon, EVERYTHING);
    const threads = readdirSync(`/proc/${daemon.pid}/task`).map((id) => read(`/proc/${daemon.pid}/task/${id}/status`));
    expect(threads.filter((status) => status && !/^Seccomp:\t2$/m.test(status))).toEqual([]);
    const open = readdirSync(`/proc/${daemon.pid}/fd`).map((fd) => `/proc/${daemon.pid}/fd/${fd}`);
    expect(open.filter((path) => existsSync(path) && readlinkSync(path).includes('io_uring'))).toEqual([]);
    expect(daemon.log.filter((line) => /Sandbox|\[warn\]/.test(line))).toEqual([expect.stringMatching(ACTIVE)]);

    daemon.configure(['ORPort 1', 'Address 127.0.0.1']);
    await signal(daemon, 'SIGHUP', /identity key fingerprint is/);
  });

  describeInNamespaces([], "as the first process of a PID namespace, with the host's /proc", () => {
    test('every thread is still reached', async () => {
      const daemon = await start('first', ['Sandbox 1'], {}, ['unshare', '--map-root-user', '--pid', '--kill-child']);
      const pid = Number(read(`/proc/${daemon.pid}/task/${daemon.pid}/children`));
      daemon.signal = (name) => process.kill(pid, name);
      await expectDenied(daemon, EVERYTHING);
    });
  });

  test('with a transport it says what is not confined, and the transport runs', async () => {
    const path = scratch({ transport: (at) => `grep ^Seccomp: /proc/self/status >${at('ran')}\n` });
    const bridge = ['ORPort auto', 'BridgeRelay 1', `ServerTransportPlugin a exec /bin/sh ${path('transport')}`];
    const daemon = await start('bridge', [
      'Sandbox 1',
      'DisableNetwork 0',
      authority(),
      'Address 127.0.0.1',
      ...bridge,
    ]);
    await daemon.waitForLog(/\[warn\] Sandbox: files and new programs are not confined, because \/bin\/sh/);
    await daemon.waitUntil('the transport', () => read(path('ran')) === 'Seccomp:\t2\n');
    await expectDenied(daemon, TRACING);
  });

  test('reload, log rotation and key rotation work, and what would need more is refused', async () => {
    const path = scratch({ 'conf/a': 'Nickname first\n', 'logs/log': '', 'run/pid': '', 'other/page': '' });
    const daemon = await start('life', [
      ...['Sandbox 1', 'TestingTorNetwork 1', authority(), 'ORPort 1', 'Address 127.0.0.1'],
      ...[`%include ${path('conf/*')}`, `PidFile ${path('run/pid')}`],
      ...['Log notice stdout', `Log notice file ${path('logs/log')}`, 'SigningKeyLifetime 30 days'],
      ...[`HiddenServiceDir ${path('service')}`, 'HiddenServicePort 80'],
    ]);
    await daemon.waitUntil('its PidFile', () => read(path('run/pid')) === `${daemon.pid}\n`);
    expect(read(path('service/hostname'))).toMatch(/\.onion\n$/);

    const certificate = `${daemon.dataDirectory}/keys/ed25519_signing_cert`;
    const old = readFileSync(certificate);
    renameSync(path('logs/log'), path('logs/log.1'));
    replace(path('conf/a'), 'Nickname second\n');
    writeFileSync(path('conf/b'), 'SigningKeyLifetime 90 days\n');
    // Within this much of its end, a signing key is renewed.
    replace(daemon.torrcPath, read(daemon.torrcPath).replace(/^SigningKey.*/m, 'TestingSigningKeySlop 31 days'));
    daemon.signal('SIGHUP');
    await daemon.waitUntil('a new log', () => read(path('logs/log')).includes('opening new log file'));
    await daemon.waitUntil('a new nickname', () => read(`${daemon.dataDirectory}/fingerprint`).startsWith('second '));
    await daemon.waitUntil('a new signing key', () => !readFileSync(certificate).equals(old));

    for (const line of [
      `Log notice file ${path('other/log')}`,
      `DirPortFrontPage ${path('other/page')}`,
      'ServerTransportPlugin a exec /bin/true',
    ]) {
      replace(path('conf/c'), `${line}\n`);
      const refusal = await signal(daemon, 'SIGHUP', /not allowed with Sandbox active; it takes a restart/);
      expect(refusal).toContain(`${line.split(' ')[0]}: `);
    }
    replace(path('conf/c'), `Log notice file ${path('logs/second')}\n`);
    daemon.signal('SIGHUP');
    await daemon.waitUntil('a second log', () => read(path('logs/second')));
    expect([await daemon.stop(), existsSync(path('run/pid'))]).toEqual([0, false]);
  });

  test('holds in a daemon that read its torrc from standard input, and changed user', async () => {
    const path = scratch();
    const isRoot = process.getuid() === 0 && !projectPath('').startsWith('/root/');
    if (isRoot) execFileSync('chown', ['nobody', path()]);
    const torrc = ['Sandbox 1', 'RunAsDaemon 1', 'DisableNetwork 1', 'SocksPort 0', isRoot ? 'User nobody' : ''];
    const files = [`DataDirectory ${path('data')}`, `PidFile ${path('data/pid')}`, `ControlSocket ${path('control')}`];
    const input = [...torrc, ...files].join('\n');
    const { status, stdout } = ramson(['--defaults-torrc', '/dev/null', '-f', '-'], { input });
    expect([status, stdout]).toEqual([0, expect.stringMatching(ACTIVE)]);
    const pid = Number(read(path('data/pid')));
    const isConfined = /^Seccomp:\t2$/m.test(read(`/proc/${pid}/status`));
    const hasSocket = existsSync(path('control'));
    process.kill(pid);
    await waitUntil('it to stop', () => !existsSync(path('data/pid')) || !isProcessAlive(pid));
    expect({ isConfined, hasSocket }).toEqual({ isConfined: true, hasSocket: true });
  });
});
