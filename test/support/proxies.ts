import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { findProgram } from '../../src/main/lab/programs.ts';
import { waitUntil } from '../../src/main/lab/wait.ts';

export const USER = 'alice-user';
export const PASSWORD = 'open-sesame';

/** For each option, how to run a Debian proxy of that kind on loopback, and the torrc lines that use it. */
const KINDS = {
  Socks5Proxy: (port) => ({
    command: ['microsocks', '-i', '127.0.0.1', '-p', port, '-u', USER, '-P', PASSWORD],
    torrc: [`Socks5Proxy 127.0.0.1:${port}`, `Socks5ProxyUsername ${USER}`, `Socks5ProxyPassword ${PASSWORD}`],
  }),
  HTTPSProxy: (port, file) => ({
    command: ['tinyproxy', '-d', '-c', file],
    config: [`Port ${port}`, 'Listen 127.0.0.1', 'Timeout 600', 'MaxClients 50', `BasicAuth ${USER} ${PASSWORD}`],
    torrc: [`HTTPSProxy localhost:${port}`, `HTTPSProxyAuthenticator ${USER}:${PASSWORD}`],
  }),
  TCPProxy: (port, file) => ({
    command: ['haproxy', '-db', '-f', file],
    config: [
      ...['global', 'maxconn 50', 'nbthread 1', 'listen tor', 'mode tcp', `bind 127.0.0.1:${port} accept-proxy`],
      ...['timeout connect 1m', 'timeout client 10m', 'timeout server 10m', 'server wanted 0.0.0.0'],
    ],
    torrc: [`TCPProxy haproxy 127.0.0.1:${port}`],
  }),
  Socks4Proxy: (port, file) => ({
    command: ['danted', '-f', file, '-p', `${file}.pid`],
    config: [
      ...[`internal: 127.0.0.1 port = ${port}`, 'external: 127.0.0.1', 'clientmethod: none', 'socksmethod: none'],
      ...['client', 'socks'].map((stage) => `${stage} pass {\nfrom: 127.0.0.0/8 to: 127.0.0.0/8\n}`),
    ],
    torrc: [`Socks4Proxy 127.0.0.1:${port}`],
  }),
};

export const NO_PROXY = [
  ...Object.keys(KINDS),
  'Socks5ProxyUsername',
  'Socks5ProxyPassword',
  'HTTPSProxyAuthenticator',
].map((name) => `/${name}`);

/** Runs a program until the lab closes, or `close` is called. */
export function runInLab(lab, [program, ...args], options = {}) {
  const command = ['--pdeathsig', 'TERM', findProgram(program), ...args.map(String)];
  const child = spawn(findProgram('setpriv'), command, { stdio: 'ignore', ...options });
  const exited = once(child, 'exit');
  const close = () => {
    child.kill();
    return exited;
  };
  return lab.own({ child, close });
}

export async function startProxy(lab, option, port = undefined) {
  port ??= await lab.freePort();
  const file = join(lab.folder, `${option}-${port}.conf`);
  const { command, config = [], torrc } = KINDS[option](port, file);
  writeFileSync(file, `${config.join('\n')}\n`);
  const { close } = runInLab(lab, command);
  const listening = `0100007F:${port.toString(16).toUpperCase().padStart(4, '0')} 00000000:0000 0A`;
  await waitUntil(`${command[0]} to listen`, () => readFileSync('/proc/net/tcp', 'latin1').includes(listening));
  return { port, torrc, close };
}

/**
 * A node's `wrapper` that records each connect() of its threads and children, however short-lived the socket.
 * `ports(from)` are those dialled since `mark()` gave `from`.
 */
export function traceDials(lab, name) {
  const file = join(lab.folder, `${name}.dials`);
  const all = () => [...(existsSync(file) ? readFileSync(file, 'latin1') : '').matchAll(/sin6?_port=htons\((\d+)\)/g)];
  return {
    wrapper: [findProgram('strace'), '-DfqqA', '--seccomp-bpf', '--trace=connect', '--signal=none', '-o', file],
    mark: () => all().length,
    ports: (from = 0) =>
      new Set(
        all()
          .slice(from)
          .map(([, port]) => Number(port)),
      ),
  };
}
