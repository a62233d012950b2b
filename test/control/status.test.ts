import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { createInterface } from 'node:readline';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { openStatusPort } from '../../src/main/cli/status-port.ts';
import { watchHealth } from '../../src/main/operator/control/info/health-info.ts';
import { findControlPorts, serviceDefaults } from '../../src/main/operator/status/find-port.ts';
import { loadBetween, takeReading } from '../../src/main/operator/status/reading.ts';
import { render } from '../../src/main/operator/status/screen.ts';
import { judge } from '../../src/main/operator/status/verdict.ts';
import { HandshakeType } from '../../src/shared/cells/constants.ts';
import { Signal } from '../../src/shared/util/signal.ts';
import { DAY_MS, formatTime, HOUR_MS } from '../../src/shared/util/time.ts';
import { configure, projectPath, scratch, textSource } from '../config/helpers.ts';
import { VirtualClock } from '../support/virtual-clock.ts';

const NOW_MS = Date.UTC(2026, 0, 1);
const FINGERPRINT = 'AB'.repeat(20);
const ENTRY = `ns/id/${FINGERPRINT}`;
const keyFor = (leftMs, renews) => `EXPIRES=${(NOW_MS + leftMs) / 1000} RENEWS=${renews}`;
const WELL = {
  version: '0.4.9.11 (Ramson-0.1.0)',
  'process/pid': '42',
  uptime: '400000',
  fingerprint: FINGERPRINT,
  address: '192.0.2.1',
  Nickname: 'elm',
  'status/bootstrap-phase': 'NOTICE BOOTSTRAP PROGRESS=100 TAG=done SUMMARY="Done"',
  'status/reachability-succeeded/or': '1',
  'status/accepted-server-descriptor': '1',
  'consensus/valid-until': formatTime(NOW_MS + HOUR_MS),
  [ENTRY]: 'r elm x y\ns Fast Running Valid\nw Bandwidth=12000',
  'bw-event-cache': '0,0 1024,512 7168,2048',
  'traffic/read': String(3 * 2 ** 30),
  'traffic/written': String(2 ** 30),
  'usage/links': '2500',
  'limits/max-links': '10000',
  'usage/sockets': '7',
  'limits/max-sockets': '-1',
  'usage/mem-in-queues': String(2 ** 29),
  'limits/max-mem-in-queues': String(2 ** 30),
  'ramson/resident-memory': String(2 ** 30),
  'ramson/overload': '',
  'ramson/signing-key': keyFor(20 * DAY_MS, 1),
};

function readingOf(changes) {
  const ask = async (key) => ({ ...WELL, ...changes })[key];
  return takeReading({ getInfo: ask, getConf: ask });
}

describe('the verdict', () => {
  const unlisted = { [ENTRY]: undefined };
  test.each([
    ['a well relay', {}],
    ['a client', { fingerprint: undefined, 'status/reachability-succeeded/or': '0' }],
    ['a new relay that is not listed yet', { ...unlisted, uptime: '600' }],
    ['a bridge, which never is', { ...unlisted, BridgeRelay: '1' }],
    ['a private relay', { ...unlisted, PublishServerDescriptor: '0', 'status/accepted-server-descriptor': '0' }],
    ['a key that will renew itself', { 'ramson/signing-key': keyFor(HOUR_MS, 1) }],
    ['an old overload, and a rate limit', { 'ramson/overload': 'queues=3600 rate-limit=0' }],
  ])('finds nothing amiss in %s', async (_, changes) => {
    expect(judge(await readingOf(changes), [], NOW_MS)).toEqual([]);
  });

  test.each([
    ['problem', 'DisableNetwork', { DisableNetwork: '1' }],
    ['problem', 'at 14%: Two words.', { 'status/bootstrap-phase': 'NOTICE BOOTSTRAP PROGRESS=14 SUMMARY="Two words"' }],
    ['problem', 'own address', { address: undefined }],
    ['problem', 'not been reached', { 'status/reachability-succeeded/or': '0' }],
    ['problem', 'No authority', { 'status/accepted-server-descriptor': '0' }],
    ['problem', 'does not list it', unlisted],
    ['problem', 'no consensus', { 'consensus/valid-until': formatTime(NOW_MS - 25 * HOUR_MS) }],
    ['warning', 'no consensus', { 'consensus/valid-until': formatTime(NOW_MS - HOUR_MS) }],
    ['problem', 'expires in 23 hours', { 'ramson/signing-key': keyFor(23 * HOUR_MS, 0) }],
    ['warning', 'expires in 13 days', { 'ramson/signing-key': keyFor(13 * DAY_MS, 0) }],
    ['warning', 'marked it BadExit', { [ENTRY]: 's BadExit Running' }],
    ['warning', '5 minutes ago: source ports ran out. Widen', { 'ramson/overload': 'ports=300' }],
    ['warning', '95% of its limit: links', { 'usage/links': '9500' }],
    [
      'warning',
      'hibernating until at least 2026-01-02 00:00 UTC',
      {
        ...unlisted,
        'accounting/enabled': '1',
        'accounting/hibernating': 'hard',
        'accounting/interval-end': formatTime(NOW_MS + DAY_MS),
      },
    ],
  ])('has a %s that says "%s"', async (level, words, changes) => {
    expect(judge(await readingOf(changes), [], NOW_MS)).toEqual([{ level, message: expect.stringContaining(words) }]);
  });

  test("takes a thread's load from two samples, and puts problems first", async () => {
    const at = (clockSeconds, main, workers) => [
      { name: 'main', threads: 1, busySeconds: main, clockSeconds },
      { name: 'workers', threads: 4, busySeconds: workers, clockSeconds },
    ];
    const threads = loadBetween(at(10, 5, 1), at(12, 6.9, 3));
    expect(threads.map(({ load }) => load)).toEqual([0.95, 0.25]);
    const reading = await readingOf({ [ENTRY]: 's BadExit Running', 'ramson/signing-key': keyFor(HOUR_MS, 0) });
    const findings = judge(reading, threads, NOW_MS);
    expect(findings.map(({ level }) => level)).toEqual(['problem', 'warning', 'warning']);
    expect(findings[2].message).toContain('The main thread is 95% busy');
  });
});

describe('the screen', () => {
  const draw = async (changes, columns) => {
    const report = { isWell: true, findings: [], reading: await readingOf(changes) };
    const threads = [{ name: 'main', threads: 1, load: 0.5 }];
    return render({ ...report, threads }, { columns, hasColour: false }, NOW_MS);
  };

  test('shows every figure', async () => {
    expect(await draw({ 'ramson/overload': 'queues=7200 rate-limit=3' }, 80)).toEqual([
      'elm is well.',
      '',
      'Process      Ramson 0.1.0, pid 42, up 4 days',
      'Bootstrap    100%; consensus valid until 2026-01-01 01:00 UTC',
      `Fingerprint  ${FINGERPRINT}`,
      'Reachable    yes, at 192.0.2.1; descriptor accepted',
      'Flags        Fast Running Valid; weight 12,000',
      'Signing key  expires in 20 days, at 2026-01-21 00:00 UTC; renews itself',
      '',
      'Read         ·····················▁▂█  2.667 KB/s, 3 GB in all',
      'Written      ·····················▁▂▃  853 bytes/s, 1 GB in all',
      '             the last 24 s; █ is 7 KB/s',
      '',
      'Links        ██████··················  25%  2,500 of 10,000',
      'Sockets      7',
      'Threads      ████████████············  50%  main',
      'Memory       1 GB resident',
      '             ████████████············  50%  512 MB of 1 GB in queues',
      'Overload     traffic reached its rate limit, 3 s ago',
      '             queues filled MaxMemInQueues, 2 hours ago',
    ]);
  });

  test('fits a narrow terminal, and passes on no control character', async () => {
    const lines = await draw({ Nickname: '\x1b[2J', address: '\x07', 'bw-event-cache': '9,9 '.repeat(300) }, 60);
    expect(lines.filter((line) => line.length > 60 || /\p{Cc}/u.test(line))).toEqual([]);
  });
});

describe('finding the port', () => {
  const find = (text) => findControlPorts([{ torrc: textSource(text) }]);

  test('prefers a socket, reaches a wildcard on loopback, and reads what auto became', async () => {
    const path = scratch({ ports: 'PORT=127.0.0.1:4000\n' });
    const lines = ['CookieAuthentication 1', 'ControlPort 0.0.0.0:9051', 'ControlPort auto', 'ControlPort unix:/a/b'];
    expect(await find(`${lines.join('\n')}\nControlPortWriteToFile ${path('ports')}`)).toEqual([
      { path: '/a/b' },
      { host: '127.0.0.1', port: 9051 },
      { host: '127.0.0.1', port: 4000 },
    ]);
  });

  test.each([
    ['DataDirectory /a', '/a/control'],
    ['DataDirectory "/a #b"\nControlPort auto', '/a #b/control'],
  ])('with %j, it gives lines that open one', async (text, path) => {
    let advice = '';
    try {
      await find(text);
    } catch (error) {
      advice = error.message.split('reload:')[1];
    }
    expect(await find(`${text}${advice}`)).toEqual([{ path }]);
  });

  test.each([
    ['/etc/tor/torrc', '/run/tor/control'],
    ['/etc/tor/instances/oak/torrc', '/run/tor-instances/oak/control'],
    ['/home/torrc', undefined],
  ])('knows what the service reads before %s', async (torrc, path) => {
    const defaults = serviceDefaults(torrc, projectPath('packaging/debian/service-defaults-torrc'));
    expect(defaults && (await findControlPorts([{ defaults, torrc: textSource('') }]))).toEqual(path && [{ path }]);
  });
});

test.each([
  ['COOKIE,HASHEDPASSWORD', 'cookie', 'Add "CookieAuthentication 1"'],
  ['SAFECOOKIE', 'cookie', 'does not know the cookie'],
  ['SAFECOOKIE', 'other', 'not 32 bytes long'],
])('a port that offers %s with the file "%s" is told nothing', async (methods, file, cause) => {
  const path = scratch({ cookie: 'c'.repeat(32), other: 'secret' });
  const replies = {
    PROTOCOLINFO: `250-AUTH METHODS=${methods} COOKIEFILE="${path(file)}"\r\n250 OK`,
    AUTHCHALLENGE: `250 AUTHCHALLENGE SERVERHASH=${'00'.repeat(32)} SERVERNONCE=00`,
  };
  const heard = [];
  const server = createServer((socket) => {
    createInterface({ input: socket }).on('line', (line) => {
      heard.push(line.split(' ')[0]);
      socket.write(`${replies[heard.at(-1)] ?? '250 OK'}\r\n`);
    });
  }).listen(path('control'));
  onTestFinished(() => server.close());
  await expect(openStatusPort([{ path: path('absent') }, { path: path('control') }])).rejects.toThrow(cause);
  expect(heard).not.toContain('AUTHENTICATE');
});

test('the relay remembers when each kind of overload last happened', () => {
  const clock = new VirtualClock();
  const [shed, exhausted, occurred, limited, ticked] = Array.from({ length: 5 }, () => new Signal());
  const counts = { [HandshakeType.NTOR]: { dropped: 3 }, [HandshakeType.NTOR_V3]: { dropped: 0 } };
  const { keys } = watchHealth({
    clock,
    options: configure('').options,
    memory: { shed, capacity: { exhausted } },
    shortage: { occurred },
    bandwidth: { exhausted: limited },
    ticker: { ticked },
    relay: { current: { onionQueue: { counts } } },
  });
  ticked.emit();
  expect(keys['ramson/overload']()).toBe('');
  shed.emit();
  exhausted.emit('memory');
  exhausted.emit('sockets');
  clock.advance(5000);
  occurred.emit('ports');
  limited.emit('read');
  counts[HandshakeType.NTOR_V3].dropped++;
  ticked.emit();
  clock.advance(2000);
  expect(keys['ramson/overload']()).toBe('queues=7 connections=7 descriptors=7 ports=2 rate-limit=2 handshakes=2');
});

test('--watch follows a relay from before its start, and exits with its last verdict', async () => {
  const path = scratch({
    torrc: (at) => `DataDirectory ${at()}\nControlSocket ${at('control')}\nDisableNetwork 1\nSocksPort 0\n`,
  });
  const start = (...args) => {
    const child = spawn(process.execPath, [projectPath('bin/ramson.js'), '-f', path('torrc'), ...args]);
    onTestFinished(() => child.kill('SIGKILL'));
    return child;
  };
  const watcher = start('status', '--watch', '--json');
  const reports = [];
  createInterface({ input: watcher.stdout }).on('line', (line) => reports.push(JSON.parse(line)));
  const says = (words) => vi.waitFor(() => expect(reports.at(-1).findings[0].message).toContain(words), 60_000);
  await says('It is not running');
  const { pid } = start();
  await says('DisableNetwork is set');
  expect(reports.at(-1)).toMatchObject({ isWell: false, pid, overload: [] });
  watcher.kill('SIGINT');
  expect(await once(watcher, 'close')).toEqual([1, null]);
});
