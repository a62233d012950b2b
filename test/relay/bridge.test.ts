import { createHmac } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { Duplex } from 'node:stream';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { TransportNews } from '../../src/main/link/pluggable/transport-news.ts';
import { transportEvents } from '../../src/main/operator/control/events/transport-events.ts';
import { writeBridgeLines } from '../../src/main/relay/bridge/bridge-lines.ts';
import { ExtOrPort } from '../../src/main/relay/bridge/ext-or-port.ts';
import { ServerTransports } from '../../src/main/relay/bridge/server-transports.ts';
import { Writer } from '../../src/shared/bytes/writer.ts';
import { MINUTE_MS, SECOND_MS } from '../../src/shared/util/time.ts';
import { relayWorld, scratchDirectory, withState } from './relay-world.ts';

const until = (condition) => vi.waitUntil(condition, 30_000);
const command = (code, text = '') => new Writer().u16(code).sized16(Buffer.from(text)).finish();

describe('the Extended ORPort', () => {
  async function dialled() {
    const world = relayWorld();
    const clients = [];
    const port = new ExtOrPort({ ...world, onClient: (socket, client) => clients.push({ socket, client }) });
    const path = join(scratchDirectory(), 'cookie');
    port.writeCookie(path, false);
    const server = createServer({ pauseOnConnect: true, allowHalfOpen: true }, (socket) => port.accept(socket));
    await once(server.listen(0, '127.0.0.1'), 'listening');
    const socket = connect(server.address().port, '127.0.0.1').on('error', () => {});
    let received = Buffer.alloc(0);
    socket.on('data', (bytes) => {
      received = Buffer.concat([received, bytes]);
    });
    onTestFinished(() => {
      for (const one of [socket, ...clients.map((client) => client.socket)]) one.destroy();
      server.close();
    });
    const replies = async (length) => (await until(() => received.length >= length)) && received;
    const authenticate = async (cookie = readFileSync(path).subarray(32)) => {
      const nonce = Buffer.alloc(32, 5);
      socket.write(Buffer.concat([Buffer.of(1), nonce]));
      const serverNonce = (await replies(66)).subarray(34, 66);
      const text = Buffer.from('ExtORPort authentication client-to-server hash');
      socket.write(
        createHmac('sha256', cookie)
          .update(Buffer.concat([text, nonce, serverNonce]))
          .digest(),
      );
    };
    return { ...world, clients, path, port, socket, replies, authenticate };
  }

  test("hands over a connection with the client's address and transport", async () => {
    const { authenticate, socket, replies, clients, path, memory } = await dialled();
    await authenticate();
    socket.write(Buffer.concat([command(1, '[2001:DB8::1]:5'), command(77, 'new'), command(2, 'obfs4'), command(0)]));
    expect([...(await replies(71)).subarray(66)]).toEqual([1, 0x10, 0, 0, 0]);
    expect(clients.map(({ client }) => client)).toEqual([{ address: '2001:db8::1', transport: 'obfs4' }]);
    expect([statSync(path).mode & 0o777, memory.total]).toEqual([0o600, 0]);
  });

  test.each([
    ['the wrong cookie', Buffer.alloc(32), command(0)],
    ['a transport name that would break a statistics line', undefined, command(2, 'a,b=8\n')],
    ['a malformed address', undefined, command(1, 'example.test:1')],
    ['endless commands', undefined, Buffer.concat(Array(17).fill(command(77)))],
  ])('closes on %s', async (_, cookie, bytes) => {
    const { authenticate, socket, clients, memory, log } = await dialled();
    await authenticate(cookie);
    socket.write(bytes);
    await until(() => socket.destroyed);
    expect([clients, memory.total, log.bugCount]).toEqual([[], 0, 0]);
  });

  test('strangers who fill it do not push out a transport that has shown the cookie', async () => {
    const { authenticate, socket, replies, clients, port } = await dialled();
    await authenticate();
    await replies(67);
    const strangers = Array.from({ length: 300 }, () => new Duplex({ read() {}, write() {} }));
    for (const stranger of strangers) port.accept(stranger);
    expect(strangers.filter(({ destroyed }) => !destroyed)).toEqual(strangers.slice(-255));
    socket.write(command(0));
    await until(() => clients.length === 1);
  });

  test('closes a connection that stays silent', async () => {
    const { socket, replies, clock, memory } = await dialled();
    await replies(2);
    clock.advance(MINUTE_MS);
    await until(() => socket.destroyed);
    expect(memory.total).toBe(0);
  });
});

describe('managed transports', () => {
  const PROGRAM = String.raw`
    echo "$$ $TOR_PT_SERVER_BINDADDR $TOR_PT_SERVER_TRANSPORT_OPTIONS $TOR_PT_ORPORT" >> "$1"
    echo 'VERSION 1'
    echo 'STATUS TYPE=version IMPLEMENTATION="fake" VERSION=1.2'
    echo 'LOG SEVERITY=warning MESSAGE="a \"word\""'
    echo 'SMETHOD unasked 0.0.0.0:1'
    echo 'SMETHOD fake 0.0.0.0:5555 ARGS:cert=a\,b,mode=0'
    echo 'SMETHODS DONE'
    read -r _`;

  function running(program = undefined) {
    const directory = scratchDirectory();
    writeFileSync(join(directory, 'program'), PROGRAM);
    const plugin = program ?? `/bin/sh ${directory}/program ${directory}/starts`;
    const torrc = `ServerTransportPlugin fake exec ${plugin}\nServerTransportOptions fake url=http://a;b`;
    const world = withState(relayWorld(torrc), directory);
    const handover = () => ({ orPort: { host: '127.0.0.1', port: 9001 }, extOrPort: undefined, cookiePath: '' });
    world.transportNews = new TransportNews();
    const transports = new ServerTransports({ ...world, handover });
    onTestFinished(() => transports.close());
    transports.configure();
    const starts = () =>
      readFileSync(join(directory, 'starts'), 'utf8')
        .trim()
        .split('\n')
        .map((line) => line.split(' '));
    return { ...world, transports, starts, isUp: () => transports.served('192.0.2.1').length > 0 };
  }

  test('what a transport reports reaches extra-info, bridgelines and the log', async () => {
    const { transports, isUp, starts, log, logged, directory, transportNews } = running();
    const events = [];
    const on = (signal, tell) => signal.on((news) => events.push(tell(news)));
    for (const watch of Object.values(transportEvents(transportNews))) watch({ on });
    await until(isUp);
    expect(events.filter(Boolean)).toEqual([
      'PT=/bin/sh TYPE=version IMPLEMENTATION=fake VERSION=1.2',
      'PT=/bin/sh SEVERITY=warning MESSAGE="a \\"word\\""',
      'server fake 0.0.0.0 5555',
    ]);
    expect(starts()[0].slice(1)).toEqual(['fake-0.0.0.0:0', 'fake:url=http\\://a\\;b', '127.0.0.1:9001']);
    expect(transports.extraInfoLines('192.0.2.1')).toEqual([
      'transport fake 192.0.2.1:5555 cert=a\\,b,mode=0',
      'transport-info version=1.2 implementation=fake',
    ]);
    writeBridgeLines(log, directory, { rsaId: Buffer.of(0xab), orPorts: [], transports: transports.served('::2') });
    expect(readFileSync(join(directory, 'bridgelines'), 'utf8')).toBe('Bridge fake [::2]:5555 AB cert=a,b mode=0\n');
    expect(logged(/^\[warn\].*(a "word"|malformed SMETHOD)/)).toHaveLength(2);
  });

  test('one that dies is restarted on the same port, and a reload leaves it alone', async () => {
    const { transports, isUp, starts, clock } = running();
    await until(isUp);
    process.kill(Number(starts()[0][0]));
    await until(() => !isUp());
    clock.advance(SECOND_MS);
    await until(isUp);
    transports.configure();
    await clock.advanceAsync(0);
    expect(isUp()).toBe(true);
    await transports.close();
    expect(starts().map(([, address]) => address)).toEqual(['fake-0.0.0.0:0', 'fake-0.0.0.0:5555']);
    expect(() => process.kill(Number(starts()[1][0]), 0)).toThrow('ESRCH');
  });

  test.each(['/nonexistent/obfs4proxy', '/dev/null/obfs4proxy'])(
    '%s is named in a warning, and tried again',
    async (path) => {
      const { logged, log, clock } = running(path);
      const warnings = () => logged(/warn.*\/obfs4proxy.*could not be run/).length;
      await until(() => warnings() === 1);
      clock.advance(SECOND_MS);
      await until(() => warnings() === 2);
      expect(log.bugCount).toBe(0);
    },
  );
});
