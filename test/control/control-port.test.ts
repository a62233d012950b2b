import { once } from 'node:events';
import { existsSync, readFileSync, statSync } from 'node:fs';
import { connect } from 'node:net';
import { dirname, join } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import { describe, expect, onTestFinished, test } from 'vitest';
import { Controller } from '../../src/main/lab/controller.ts';
import { connectLocally } from '../../src/main/lab/sockets.ts';
import { waitUntil } from '../../src/main/lab/wait.ts';
import { startNode } from '../../src/main/node/node.ts';
import { startOperatorPart } from '../../src/main/node/operator-part.ts';
import { Authentication } from '../../src/main/operator/control/authentication.ts';
import { describeStreamChange } from '../../src/main/operator/control/describe-client.ts';
import { directoryInfo } from '../../src/main/operator/control/info/directory-info.ts';
import { getInfoCommand } from '../../src/main/operator/control/info/get-info.ts';
import { Session } from '../../src/main/operator/control/session.ts';
import { Configuration } from '../../src/main/operator/torrc/configuration.ts';
import { hashPassword } from '../../src/main/operator/torrc/hashed-password.ts';
import { SystemClock } from '../../src/main/runtime/clock.ts';
import { defaultOptions } from '../../src/shared/options/options.ts';
import { Signal, Variable } from '../../src/shared/util/signal.ts';
import { projectPath, scratch } from '../config/helpers.ts';
import { streamPair } from '../directory/streams.ts';
import { recordingLog } from '../support/recording-log.ts';
import { VirtualClock } from '../support/virtual-clock.ts';

const GUARDED = ['ControlPort auto', 'CookieAuthentication 1'];

/** A client that is off the network. `orders` collects what the life cycle is asked to do. */
async function start(linesFor = () => GUARDED) {
  const path = scratch({
    torrc: (at) => ['DisableNetwork 1', `DataDirectory ${at('data')}`, ...linesFor(at), ''].join('\n'),
  });
  const log = recordingLog();
  const configuration = new Configuration({ torrc: { path: path('torrc') } }, log);
  const clock = new SystemClock((error) => log.bug('running a timer', error));
  const node = await startNode(configuration.options, { log, clock });
  onTestFinished(node.close);
  configuration.prepareWith((next) => node.listeners.bind(next));
  const orders = [];
  const lifeCycle = { ordered: new Signal(), order: (order) => orders.push(order), exit: () => orders.push('exit') };
  const operator = await startOperatorPart({ node, configuration, lifeCycle });
  onTestFinished(async () => {
    await operator.close();
    expect([log.bugCount, node.core.memory.accounts.control.bytes]).toEqual([0, 0]);
  });
  const port = () => node.listeners.bound('control')[0].port;
  const cookiePath = path('data/control_auth_cookie');
  const login = () => `AUTHENTICATE ${readFileSync(cookiePath).toString('hex')}\r\n`;
  /** Everything that is answered until the port closes the connection. */
  async function say(text, { isAll = false } = {}) {
    const socket = await connectLocally(port());
    socket[isAll ? 'end' : 'write'](text);
    return Buffer.concat(await socket.toArray()).toString();
  }
  const attach = () => Controller.connect(port(), cookiePath);
  return { node, log, path, configuration, operator, orders, port, login, say, attach };
}

const endings = (answers) => answers.match(/^\d{3}(?= )/gm).join(' ');

describe('before authentication', () => {
  test('only what the specification allows is answered, and any refusal ends the connection', async () => {
    const { say, login, orders } = await start();
    const cases = {
      'GETINFO version': '514',
      'SIGNAL HALT': '514',
      '': '514',
      'POST / HTTP/1.1': '514',
      '+LOADCONF\r\nSocksPort 1\r\n.': '514',
      'PROTOCOLINFO\r\nPROTOCOLINFO': '250 514',
      'PROTOCOLINFO x': '513',
      'AUTHCHALLENGE SAFECOOKIE 00\r\nAUTHCHALLENGE SAFECOOKIE 00': '250 514',
      'AUTHCHALLENGE SAFECOOKIE 00\r\nPROTOCOLINFO': '250 514',
      'AUTHCHALLENGE SAFECOOKIE 00': '250 515',
      'AUTHCHALLENGE COOKIE 00': '513',
      AUTHENTICATE: '515',
      'AUTHENTICATE ""': '515',
      'AUTHENTICATE "open': '512',
      'AUTHENTICATE password': '551',
      [`AUTHENTICATE ${'00'.repeat(32)}`]: '515',
      [`AUTHENTICATE ${'00'.repeat(2100)}`]: '500',
      QUIT: '250',
    };
    for (const [lines, statuses] of Object.entries(cases)) {
      expect(endings(await say(`${lines}\r\n${login()}SIGNAL DUMP\r\n`)), lines).toBe(statuses);
    }
    expect(orders).toEqual([]);
  });

  test('a password may hold any bytes, and is not logged', async () => {
    const { say, log } = await start(() => [
      'ControlPort auto',
      `HashedControlPassword ${hashPassword(Buffer.from('sé "c\\'))}`,
    ]);
    expect(endings(await say('AUTHENTICATE "sé \\"c\\\\"\nQUIT\n'))).toBe('250 250');
    expect(endings(await say('AUTHENTICATE "hunter2"\nQUIT\n'))).toBe('515');
    expect(log.lines.join()).toMatch(/Refused a controller/);
    expect(log.lines.join()).not.toMatch(/hunter2/);
  });

  test('in a quoted password, a backslash starts no C escape', async () => {
    const { say } = await start(() => [
      'ControlPort auto',
      `HashedControlPassword ${hashPassword(Buffer.from('n101'))}`,
    ]);
    expect(endings(await say('AUTHENTICATE "\\n\\101"\nQUIT\n'))).toBe('250 250');
  });

  test('a port without a secret admits only when other hosts cannot reach it', () => {
    const deps = { options: new Variable(defaultOptions()), files: { cookie: Buffer.alloc(32) } };
    const attempt = (isLocal) => new Authentication(deps, isLocal).answer({ name: 'AUTHENTICATE', rest: '' });
    expect(attempt(true)).toEqual(['OK']);
    expect(() => attempt(false)).toThrow(/needs a password or a cookie/);
  });

  test('idle connections give way to a controller', async () => {
    const { port, attach } = await start();
    const first = await attach();
    const idle = [];
    while (idle.length < 255) idle.push((await connectLocally(port())).resume());
    const last = await attach();
    await waitUntil('the oldest idle one to be closed', () => idle[0].readableEnded || idle[0].destroyed);
    expect(await Promise.all([first, last].map((one) => one.getInfo('dormant')))).toEqual(['0', '0']);
    for (const socket of idle) socket.destroy();
  });
});

describe('a controller', () => {
  test('gets every answer in order, though it sent all its commands and hung up', async () => {
    const { say, login } = await start();
    const lines = 'SETCONF SocksTimeout=77\nconstructor\nGETCONF SocksTimeout\nGETINFO constructor\nSIGNAL __proto__\n';
    const answers = await say(login() + lines, { isAll: true });
    expect(endings(answers)).toBe('250 250 510 250 552 552');
    expect(answers).toContain('250 SocksTimeout=77\r\n');
  });

  test('gets in when 256 others have, at the cost of the newest of them', async () => {
    const { port, login, attach } = await start();
    const others = [];
    while (others.length < 256) {
      others.push(await connectLocally(port()));
      others.at(-1).write(login());
      await once(others.at(-1), 'data');
    }
    expect(await (await attach()).getInfo('dormant')).toBe('0');
    await waitUntil('the newest to be closed', () => others.at(-1).readableEnded || others.at(-1).destroyed);
    expect(others.filter((socket) => socket.readable)).toHaveLength(255);
    for (const socket of others) socket.destroy();
  });

  test('that asks for many costly keys in one command gets a few in each turn of the loop', async () => {
    const [clock, keysPerTurn] = [new VirtualClock(), [0]];
    let workedMs = 0;
    clock.monotonicMs = () => workedMs;
    const costly = () => {
      keysPerTurn[keysPerTurn.length - 1]++;
      return ++workedMs;
    };
    const [near, far] = streamPair();
    const deps = { commands: getInfoCommand({ costly }), account: { charge() {} }, clock, log: recordingLog() };
    new Session(deps, far, { isDone: true, answer() {} });
    near.write(`GETINFO${' costly'.repeat(10)}\r\n`);
    for (let turn = 0; turn < 6; turn++) {
      await setImmediate();
      keysPerTurn.push(0);
      clock.advance(0);
    }
    expect(keysPerTurn).toEqual([2, 2, 2, 2, 2, 0, 0]);
  });

  test('cannot set a value that would make the saved torrc unreadable', async () => {
    const { say, login, path } = await start();
    const lines = 'SETCONF ContactInfo="a\\0b"\nSETCONF ContactInfo=a\0b\nSAVECONF\nQUIT\n';
    expect(endings(await say(login() + lines))).toBe('250 512 512 250 250');
    expect(readFileSync(path('torrc'), 'utf8')).not.toContain('ContactInfo');
  });

  test('is told that a relay is unknown only once there is a consensus', () => {
    const relays = { all: [], byRsaId() {} };
    const ask = (consensus) => directoryInfo({ directory: { consensus, relays } })['ns/id/*']('A'.repeat(40));
    expect([ask(undefined), ask({})]).toEqual(['', undefined]);
  });

  test('is shown the very bytes of SOCKS credentials', () => {
    const request = { port: 80, protocol: 'socks5', credentials: { username: '\xc3\xa9', password: '\xff"' } };
    expect(describeStreamChange({ id: 1, host: 'a', status: 'SUCCEEDED', request })).toContain(
      'SOCKS_USERNAME="\\303\\251" SOCKS_PASSWORD="\\377\\""',
    );
  });

  test('may send a megabyte in one command, and no more', async () => {
    const { say, login } = await start();
    expect(endings(await say(`${login()}GETCONF${' '.repeat(2 ** 20 - 20)}\r\nQUIT\r\n`))).toBe('250 250 250');
    expect(await say(`${login()}${'x'.repeat(2 ** 20 + 1)}`)).toContain('500 Line too long');
    expect(await say(`${login()}+LOADCONF\n${`${'#'.repeat(1023)}\n`.repeat(1024)}`)).toContain('500 Line too long');
  });

  test('that reads no events is charged for them, and then cut off', async () => {
    const { node, log, port, login } = await start();
    const socket = await connectLocally(port());
    onTestFinished(() => socket.destroy());
    socket.write(`${login()}SETEVENTS DEBUG\r\n`);
    const account = node.core.memory.accounts.control;
    let most = 0;
    await waitUntil('it to be cut off', () => {
      for (let count = 0; count < 500; count++) {
        log.debug('general', 'x'.repeat(9000));
        most = Math.max(most, account.bytes);
      }
      return log.lines.some((line) => line.includes('not reading its events'));
    });
    expect(Math.round(most / 2 ** 20)).toBe(16);
    expect(account.bytes).toBe(0);
  });

  test('gets only the events that it last asked for, and a refused list changes nothing', async () => {
    const { node, log, attach } = await start();
    const controller = await attach();
    await controller.command('SETEVENTS BUILDTIMEOUT_SET WARN');
    await controller.command('SETEVENTS extended notice');
    await expect(controller.command('SETEVENTS WARN NONSENSE')).rejects.toThrow('552');
    log.warn('general', 'unwanted');
    log.notice('general', 'wanted\r\n250 OK');
    await controller.waitForEvent(/wanted/);
    expect(controller.events).toEqual(['NOTICE wanted\\x0d\\x0a250 OK']);
    await controller.command('SETEVENTS BW');
    expect(await controller.waitForEvent(/^BW/)).toBe('BW 0 0');
    expect(await controller.getInfo('bw-event-cache')).toMatch(/^0,0/);
    expect(node.client.buildTimes.changed.hasListeners).toBe(false);
  });

  test("sees an application's host name and credentials as single fields", async () => {
    const { node, attach } = await start();
    const controller = await attach();
    await controller.subscribe('STREAM');
    const request = node.client.connect({ host: 'a REASON=x\r\n650 y', port: 80, isolation: 'b" c\r\n' });
    await expect(request).rejects.toThrow();
    expect(await controller.waitForEvent(/NEW/)).toBe(
      'STREAM 1 NEW 0 a?reason?x??650?y:80 PURPOSE=USER SOCKS_USERNAME="b\\" c\\015\\012" SOCKS_PASSWORD="" CLIENT_PROTOCOL=UNKNOWN',
    );
  });

  test('sets, loads and saves options, whose text stays text', async () => {
    const { attach, path } = await start();
    const controller = await attach();
    await controller.command('SETCONF ContactInfo="Zoë \\"Z\\" #1" SocksTimeout=77');
    expect(await controller.command('GETCONF contactinfo')).toEqual([String.raw`ContactInfo="Zo\303\253 \"Z\" #1"`]);
    await controller.command('RESETCONF SocksTimeout');
    await controller.command('SAVECONF');
    const saved = readFileSync(path('torrc'), 'utf8');
    expect(saved).toContain(await controller.getInfo('config-text'));
    expect(saved).not.toContain('SocksTimeout');
    await controller.command(`+LOADCONF\r\n${saved}SocksTimeout 88\r\n.`);
    expect(await controller.command('GETCONF ContactInfo SocksTimeout')).toEqual([
      String.raw`ContactInfo="Zo\303\253 \"Z\" #1"`,
      'SocksTimeout=88',
    ]);
  });

  test('that owns the process ends it by leaving, unless it has let go', async () => {
    const { say, login, orders } = await start();
    await say(`${login()}TAKEOWNERSHIP\nDROPOWNERSHIP\nSIGNAL usr1\nSIGNAL TERM\nQUIT\n`);
    await say(`${login()}TAKEOWNERSHIP\nTAKEOWNERSHIP\nQUIT\n`);
    await waitUntil('the exit', () => orders.includes('exit'));
    expect(orders).toEqual(['DUMP', 'HALT', 'exit']);
  });
});

describe('its files', () => {
  test('say where the ports are, have the modes asked for, and go at the end', async () => {
    const { path, port, operator } = await start((at) => [
      ...GUARDED,
      `ControlSocket ${at('socket')}`,
      `CookieAuthFile ${at('cookie')}`,
      'CookieAuthFileGroupReadable 1',
      `ControlPortWriteToFile ${at('ports')}`,
    ]);
    expect(readFileSync(path('ports'), 'utf8')).toBe(`PORT=127.0.0.1:${port()}\nUNIX_PORT=${path('socket')}\n`);
    expect(['cookie', 'ports'].map((name) => statSync(path(name)).mode & 0o777)).toEqual([0o640, 0o600]);
    const [answer] = await once(connect(path('socket')).end('PROTOCOLINFO\r\n'), 'data');
    expect(String(answer)).toContain(`METHODS=COOKIE,SAFECOOKIE COOKIEFILE="${path('cookie')}"`);
    await operator.close();
    expect(['cookie', 'ports'].filter((name) => existsSync(path(name)))).toEqual([]);
  });

  test('stop start-up if they cannot be written', async () => {
    await expect(start((at) => [...GUARDED, `CookieAuthFile ${at('absent/cookie')}`])).rejects.toThrow(
      /Cannot write .*absent/,
    );
  });
});

test('a control port that a reload adds is served', async () => {
  const { configuration, say } = await start(() => []);
  await configuration.set([{ name: 'ControlPort', value: 'auto' }], 'clear');
  expect(endings(await say('AUTHENTICATE\nGETINFO version\nQUIT\n'))).toBe('250 250 250');
});

test('a node without these ports, a proxy or bridges loads none of their code', () => {
  const loaded = new Set([projectPath('src/main/cli/run-node.ts')]);
  for (const path of loaded) {
    const imports = readFileSync(path, 'utf8').matchAll(/^import (?!type )[^;]*? from '(\.[^']+)';/gm);
    for (const [, relative] of imports) loaded.add(join(dirname(path), relative));
  }
  expect(loaded).toContain(projectPath('src/main/node/operator-part.ts'));
  expect([...loaded].filter((path) => /operator\/(control|metrics)\//.test(path))).toEqual([]);
  const onRequest = /client\/bridges\/|link\/detours|client-transports|shared\/proxy\/(handshake|protocols)/;
  expect([...loaded].filter((path) => onRequest.test(path))).toEqual([]);
});
