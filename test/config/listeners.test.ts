import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { chmodSync, existsSync, readFileSync, statSync } from 'node:fs';
import { connect, Server } from 'node:net';
import { text } from 'node:stream/consumers';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Listeners } from '../../src/main/runtime/listeners.ts';
import { parseOptions } from '../../src/shared/options/parse.ts';
import { recordingLog } from '../support/recording-log.ts';
import { scratch } from './helpers.ts';

function setUp() {
  const log = recordingLog();
  const listeners = new Listeners(log);
  onTestFinished(() => listeners.close());
  const bind = (torrc) => listeners.bind(parseOptions(torrc.includes('SocksPort') ? torrc : `${torrc}\nSocksPort 0`));
  return { log, listeners, bind, portOf: (kind) => listeners.bound(kind)[0]?.port };
}

const greet = (socket) => socket.resume().end('hello');
const ask = (port) => text(connect(port, '127.0.0.1'));

test('a connection waits for the part that serves it, and is counted', async () => {
  const { listeners, bind, portOf } = setUp();
  await bind('ORPort 127.0.0.1:auto\nORPort 192.0.2.1:443 NoListen');
  const answer = ask(portOf('or'));
  await vi.waitFor(() => expect(listeners.connections('or', 4)).toEqual({ accepted: 1, open: 1, rejected: 0 }), 30_000);
  listeners.serve('or', greet);
  expect(await answer).toBe('hello');
  await vi.waitFor(() => expect(listeners.connections('or', 4)).toEqual({ accepted: 1, open: 0, rejected: 0 }), 30_000);
  listeners.serve('or', (socket) => socket.destroy());
  expect([await ask(portOf('or')), listeners.connections('or', 4).rejected]).toEqual(['', 1]);
});

test('a reload keeps the sockets that stay, with their new flags, and can give a port another use', async () => {
  const { listeners, bind, portOf } = setUp();
  await bind('SocksPort auto\nDirPort 127.0.0.1:auto');
  const [socks, dir] = [portOf('socks'), portOf('dir')];
  await bind(`SocksPort auto IsolateDestPort\nMetricsPort ${dir}`);
  listeners.serve('socks', (socket, spec) => socket.resume().end(String(spec.flags.has('IsolateDestPort'))));
  listeners.serve('metrics', greet);
  expect([await ask(socks), await ask(dir), portOf('dir')]).toEqual(['true', 'hello', undefined]);
});

test('a port that cannot be had leaves every listener as it was', async () => {
  const other = setUp();
  await other.bind('SocksPort auto');
  const { listeners, bind, portOf } = setUp();
  await bind('SocksPort auto');
  const port = portOf('socks');
  await bind(`SocksPort ${port}`);
  const change = bind(`DirPort 127.0.0.1:${port}\nMetricsPort ${other.portOf('socks')}`);
  await expect(change).rejects.toThrow(/Metrics listener to 127\.0\.0\.1:\d+: Address already in use/);
  listeners.serve('socks', greet);
  expect([await ask(port), portOf('dir')]).toEqual(['hello', undefined]);
});

test('DisableNetwork and a shutdown leave only the control port', async () => {
  const { listeners, bind, portOf } = setUp();
  const torrc = 'SocksPort auto\nControlPort auto';
  const open = () => ['socks', 'control'].filter(portOf);
  await bind(`${torrc}\nDisableNetwork 1`);
  expect(open()).toEqual(['control']);
  await bind(torrc);
  expect(open()).toEqual(['socks', 'control']);
  listeners.closeAllButControl();
  await bind(torrc);
  expect(open()).toEqual(['control']);
});

test('a Unix socket gets its mode, needs a private folder, and never replaces a file', async () => {
  const { listeners, bind } = setUp();
  const path = scratch({ file: 'precious' });
  await bind(
    `ControlSocket ${path('a')}\nControlPort unix:${path('b')} GroupWritable\nSocksPort unix:${path('c')} WorldWritable`,
  );
  expect(['a', 'b', 'c'].map((name) => statSync(path(name)).mode & 0o777)).toEqual([0o600, 0o660, 0o666]);
  await expect(bind(`ControlSocket ${path('file')}`)).rejects.toThrow('not a socket');
  expect(readFileSync(path('file'), 'utf8')).toBe('precious');
  chmodSync(path(), 0o755);
  await expect(bind(`ControlSocket ${path('d')}`)).rejects.toThrow('must have mode 700');
  await bind(`ControlSocket ${path('d')} RelaxDirModeCheck`);
  listeners.serve('control', greet);
  expect([await text(connect(path('d'))), existsSync(path('a'))]).toEqual(['hello', false]);
});

test('a Unix socket is private from its first moment, whatever the umask, and may be named by a number', async () => {
  const { bind } = setUp();
  const [umask, cwd, { listen }] = [process.umask(0), process.cwd(), Server.prototype];
  process.chdir(scratch()());
  const modes = [];
  const spy = vi.spyOn(Server.prototype, 'listen').mockImplementation(function (options) {
    listen.call(this, options);
    modes.push(statSync(options.path).mode & 0o077);
  });
  try {
    await bind('ControlPort unix:9051');
    await bind('');
    expect([modes, process.umask(0)]).toEqual([[0], 0]);
  } finally {
    spy.mockRestore();
    process.umask(umask);
    process.chdir(cwd);
  }
});

test('a DNSPort answers datagrams', async () => {
  const { listeners, bind, portOf } = setUp();
  await bind('DNSPort auto');
  listeners.serveDns((message, _, reply) => reply(message.reverse()));
  const client = createSocket('udp4');
  onTestFinished(() => client.close());
  client.send('abc', portOf('dns'), '127.0.0.1');
  expect(String((await once(client, 'message'))[0])).toBe('cba');
});

test('a bug in a handler closes only that connection', async () => {
  const { log, listeners, bind, portOf } = setUp();
  await bind('SocksPort auto');
  listeners.serve('socks', () => null.oops);
  expect([await ask(portOf('socks')), log.bugCount]).toEqual(['', 1]);
});
