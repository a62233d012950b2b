import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, readFileSync, statSync } from 'node:fs';
import { userInfo } from 'node:os';
import { expect, onTestFinished, test, vi } from 'vitest';
import { describeWithTools } from '../support/tools.ts';
import { useLab } from '../support/tor.ts';
import { projectPath, scratch } from './helpers.ts';

const DEFAULTS = '/usr/share/tor/tor-service-defaults-torrc';
// Node has no Unix datagram sockets.
const PRINT_DATAGRAMS = `
import os, socket, sys
s = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
s.bind(sys.argv[1])
os.chmod(sys.argv[1], 0o666)
while True:
    print('listening', flush=True)
    print(s.recv(999).decode())
`;

/** Debian's user if we can become it and it can read this checkout, and otherwise ourselves. */
function chooseUser() {
  const id = (flag) => Number(spawnSync('id', [flag, 'debian-tor'], { encoding: 'utf8' }).stdout);
  const debian = { username: 'debian-tor', uid: id('-u'), gid: id('-g') };
  const { status } = spawnSync('test', ['-r', projectPath('bin/ramson.js')], { uid: debian.uid, gid: debian.gid });
  return status === 0 ? debian : userInfo();
}

function run(command, args, options) {
  const child = Object.assign(spawn(command, args, options), { output: '' });
  child.stdout.on('data', (text) => {
    child.output += text;
  });
  onTestFinished(() => child.kill('SIGKILL'));
  const prints = (text) => vi.waitFor(() => expect(child.output).toContain(text), 40_000);
  return { child, prints };
}

describeWithTools([DEFAULTS, 'python3'], "Debian's service", () => {
  const world = useLab();

  test('its defaults file works: the user, the sockets, the PidFile and notification', async () => {
    const user = chooseUser();
    const [orPort, deadPort] = [await world.lab.freePort(), await world.lab.freePort()];
    const path = scratch({
      defaults: (at) =>
        readFileSync(DEFAULTS, 'utf8')
          .replace(/\/(var\/lib|run)\/tor/g, (_, place) => at(place === 'run' ? 'run' : 'data'))
          .replace('debian-tor', user.username)
          .replace('SocksPort 9050', 'SocksPort auto'),
      torrc: `Log notice stdout\nORPort 127.0.0.1:${orPort}\nAddress 127.0.0.1\nShutdownWaitLength 0
        TestingTorNetwork 1\nDirAuthority 127.0.0.1:${deadPort} ${'A'.repeat(40)}`,
    });
    chmodSync(path(), 0o755);
    spawnSync('install', ['-d', '-m', '2755', '-o', user.uid, '-g', user.gid, path('run'), path('data')]);
    const systemd = run('python3', ['-c', PRINT_DATAGRAMS, path('notify')]);
    await systemd.prints('listening');

    const args = ['--defaults-torrc', path('defaults'), '-f', path('torrc'), '--RunAsDaemon', '0'];
    const env = { ...process.env, NOTIFY_SOCKET: path('notify') };
    const { child } = run(process.execPath, [projectPath('bin/ramson.js'), ...args], { env });
    await systemd
      .prints(`MAINPID=${child.pid}\nREADY=1`)
      .catch((error) => Promise.reject(new Error(child.output, { cause: error })));
    const status = readFileSync(`/proc/${child.pid}/status`, 'utf8');
    expect(status).toMatch(new RegExp(`^Uid:(\t${user.uid}){4}\nGid:(\t${user.gid}){4}$`, 'm'));
    const modes = { 'run/control': 0o660, 'run/socks': 0o666, data: 0o700, 'data/keys/secret_id_key': 0o600 };
    for (const [name, mode] of Object.entries(modes)) {
      const stats = statSync(path(name));
      expect([stats.uid, stats.mode & 0o777], name).toEqual([user.uid, mode]);
    }
    expect(readFileSync(path('run/tor.pid'), 'utf8')).toBe(`${child.pid}\n`);

    child.kill('SIGHUP');
    await systemd.prints('RELOADING=1');
    child.kill('SIGINT');
    expect(await once(child, 'close')).toEqual([0, null]);
    await systemd.prints('STOPPING=1');
    expect(child.output).not.toMatch(/Bug|\[err\]|Reading config failed/);
  });
});
