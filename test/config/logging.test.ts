import { readFileSync, renameSync, statSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { formatLine } from '../../src/main/operator/logging/format.ts';
import { Logging } from '../../src/main/operator/logging/logging.ts';
import { Outlet } from '../../src/main/operator/logging/outlet.ts';
import { Log, Sensitive } from '../../src/main/runtime/log.ts';
import { parseOptions } from '../../src/shared/options/parse.ts';
import { VirtualClock } from '../support/virtual-clock.ts';
import { scratch } from './helpers.ts';

function setUp(files) {
  const clock = new VirtualClock();
  const log = new Log(() => clock.wallMs());
  const datagrams = [];
  const system = { sendDatagram: (to, bytes) => datagrams.push(`${to} ${bytes}`) > 0 };
  const logging = new Logging({ log, clock, system, console: { fd: 1, severity: undefined } });
  onTestFinished(() => logging.close());
  const path = scratch(files);
  const read = (name) =>
    readFileSync(path(name), 'utf8')
      .replace(/^\w{3} \d\d [\d:.]{12} /gm, '')
      .trim()
      .split('\n');
  return { log, logging, path, read, datagrams, apply: (torrc) => logging.configure(parseOptions(torrc)) };
}

test('other users cannot read a new log file', async () => {
  const { path, apply } = setUp();
  await apply(`Log notice file ${path('log')}`);
  expect(statSync(path('log')).mode & 0o027).toBe(0);
});

test.each([
  ['', 'Mar 07 04:05:06.000 [warn] hello\n'],
  ['LogTimeGranularity 1 msec\nLogMessageDomains 1', 'Mar 07 04:05:06.789 [warn] {NET} hello\n'],
  ['LogTimeGranularity 230 msec', 'Mar 07 04:05:06.750 [warn] hello\n'],
  ['LogTimeGranularity 1 minute', 'Mar 07 04:05:00.000 [warn] hello\n'],
])('the form of a line with %j', (torrc, line) => {
  const wallMs = new Date(2026, 2, 7, 4, 5, 6, 789).getTime();
  expect(formatLine({ wallMs, severity: 'warn', domain: 'net', message: 'hello' }, parseOptions(torrc))).toBe(line);
});

test('each file takes its own severities and domains, early messages included', async () => {
  const { log, path, read, apply } = setUp();
  log.notice('config', 'early');
  await apply(`Log notice-warn file ${path('a')}\nLog [net]debug-info [~config]err file ${path('b')}\nSafeLogging 0`);
  log.debug('net', 'to ', new Sensitive('there'));
  log.debug('fs', 'nowhere');
  log.err('config', 'nowhere');
  log.err('fs', 'grave');
  expect(read('a')).toEqual([
    expect.stringMatching(/^\[notice\] Ramson \S+ opening new log file\.$/),
    '[notice] early',
  ]);
  expect(read('b').slice(1)).toEqual(['[debug] to there', '[err] grave']);
});

test('a rotated file is opened afresh, and is truncated only when first opened', async () => {
  const { log, path, read, apply } = setUp({ a: 'old\n' });
  const torrc = `Log notice file ${path('a')}\nTruncateLogFile 1`;
  await apply(torrc);
  log.notice('net', 'one');
  await apply(torrc);
  renameSync(path('a'), path('a.1'));
  await apply(torrc);
  log.notice('net', 'two');
  expect([read('a.1').slice(1), read('a').slice(1)]).toEqual([['[notice] one'], ['[notice] two']]);
});

test('a log that cannot be opened leaves the old ones', async () => {
  const { log, logging, path, read, apply } = setUp();
  await apply(`Log err file ${path('a')}`);
  await expect(apply(`Log notice file ${path('no/such')}`)).rejects.toThrow("Couldn't open file for 'Log notice");
  logging.setDebugging(true);
  log.debug('net', 'still here');
  expect(read('a').at(-1)).toBe('[debug] still here');
});

test("syslog gets the daemon facility and tor's name", async () => {
  const { log, datagrams, apply } = setUp();
  await apply('Log notice syslog\nSyslogIdentityTag two');
  log.warn('net', 'hello');
  expect(datagrams).toEqual([expect.stringMatching(/^\/dev\/log <28>\w{3} [ \d]\d [\d:]{8} Tor-two\[\d+\]: hello$/)]);
});

test('a full disk costs bounded memory, breaks no line, and is reported once it has passed', () => {
  const clock = new VirtualClock();
  let room = 5;
  let written = '';
  const send = (bytes) => {
    if (room === 0) throw new Error('ENOSPC');
    const taken = Math.min(room, bytes.length);
    room -= taken;
    written += bytes.subarray(0, taken);
    return taken;
  };
  const outlet = new Outlet({ send, clock, format: ({ message }) => `${message}\n` });
  const message = 'x'.repeat(1023);
  for (let count = 0; count < 1000; count++) outlet.write({ message });
  room = Number.POSITIVE_INFINITY;
  clock.advance(1000);
  outlet.write({ message: 'after' });
  const loss = '743 messages were lost while this log could not be written (ENOSPC).';
  expect(written).toBe(`${`${message}\n`.repeat(257)}${loss}\nafter\n`);
  expect(clock.pendingTimers).toBe(0);
});
