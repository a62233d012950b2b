import { describe, expect, test } from 'vitest';
import { Log, Sensitive } from '../../src/main/runtime/log.ts';
import { Memory } from '../../src/main/runtime/memory.ts';
import { SocketShortage } from '../../src/main/runtime/socket-shortage.ts';
import { trimInSteps } from '../../src/main/runtime/spare-memory.ts';
import { loadNative } from '../../src/shared/native/load.ts';
import { CellPool } from '../../src/shared/pool/cell-pool.ts';
import { SLAB_BYTES, SLAB_SLOTS } from '../../src/shared/pool/layout.ts';
import { recordingLog } from '../support/recording-log.ts';
import { VirtualClock } from '../support/virtual-clock.ts';

describe('the log', () => {
  test('replays what came before its sinks, once', () => {
    const log = new Log();
    const messages = [];
    const sink = { wants: (severity) => severity === 'warn', write: ({ message }) => messages.push(message) };
    log.warn('config', 'early');
    log.info('config', 'unwanted');
    log.setSinks([sink]);
    log.setSinks([sink]);
    expect(messages).toEqual(['early']);
  });

  test.each([
    [true, '[scrubbed] [scrubbed]'],
    ['relay', '[scrubbed] b'],
    [false, 'a b'],
  ])('with SafeLogging %s shows "%s"', (safeLogging, shown) => {
    const log = Object.assign(recordingLog(), { safeLogging });
    log.notice('net', new Sensitive('a'), ' ', new Sensitive('b', 'client'));
    expect(log.lines).toEqual([`[notice] ${shown}`]);
  });

  test("keeps a peer's text on one line and off the terminal", () => {
    const log = recordingLog();
    log.notice('net', 'a\nJan 01 [err] \x1b[2J');
    expect(log.lines).toEqual(['[notice] a\\x0aJan 01 [err] \\x1b[2J']);
  });

  test('limits a repeated message, and says how many it held back', () => {
    const clock = new VirtualClock();
    const log = recordingLog(clock);
    for (let second = 0; second <= 60; second += 20, clock.advance(20_000))
      log.limited('key', 60, 'warn', 'net', 'again');
    expect(log.lines).toEqual(['[warn] again', '[warn] again [2 similar message(s) suppressed in last 60 seconds]']);
  });
});

describe('memory', () => {
  function setUp() {
    const clock = new VirtualClock();
    const memory = Object.assign(new Memory(clock, recordingLog(clock)), { limit: 1000 });
    const closed = [];
    const holder = (name, sinceMs, bytes) => {
      memory.accounts.cells.charge(bytes);
      return { oldestDataMs: () => sinceMs, shed: () => memory.accounts.cells.release(closed.push(name) && bytes) };
    };
    return { clock, memory, closed, holder };
  }

  test('sheds the oldest data first, after the caller has returned, until use is well below the limit', () => {
    const { clock, memory, closed, holder } = setUp();
    const holders = [
      holder('new', 9, 700),
      holder('oldest', 1, 150),
      holder('empty', Number.POSITIVE_INFINITY, 0),
      holder('old', 2, 150),
    ];
    memory.addHolders(() => holders);
    expect(closed).toEqual([]);
    clock.advance(0);
    expect([closed, memory.total]).toEqual([['oldest', 'old'], 700]);
  });

  test('trims a large cache before it closes anything, and stays under pressure for half an hour', () => {
    const { clock, memory, closed, holder } = setUp();
    const holders = [holder('circuit', 1, 500)];
    memory.addHolders(() => holders);
    memory.addCache('hsdir', (target) => memory.accounts.hsdir.release(memory.accounts.hsdir.bytes - target));
    memory.accounts.hsdir.charge(600);
    clock.advance(29 * 60_000);
    expect([closed, memory.accounts.hsdir.bytes, memory.underPressure]).toEqual([[], 100, true]);
    clock.advance(2 * 60_000);
    expect(memory.underPressure).toBe(false);
  });

  test('under a high limit it frees 32 MiB at a time', () => {
    const { clock, memory, closed, holder } = setUp();
    memory.limit = 1000 << 20;
    const holders = Array.from({ length: 1000 }, (_, index) => holder(index, index, 1 << 20));
    memory.addHolders(() => holders);
    clock.advance(0);
    expect(closed.length).toBe(32);
  });

  test('caches that are each within their part, but fill it together, give way before any circuit', () => {
    const { clock, memory, closed, holder } = setUp();
    const holders = [holder('circuit', 1, 250)];
    memory.addHolders(() => holders);
    for (const name of ['hsdir', 'dns', 'addresses', 'directory']) {
      const account = memory.accounts[name];
      memory.addCache(name, (target) => account.release(account.bytes - target));
      account.charge(199);
    }
    clock.advance(0);
    expect([closed, memory.total]).toEqual([[], 650]);
  });
});

test('running out of descriptors or ports is counted, and logged once', () => {
  const log = recordingLog();
  const shortage = new SocketShortage(log);
  for (const code of ['EMFILE', 'EMFILE', 'EADDRINUSE', 'ECONNREFUSED'])
    shortage.note(Object.assign(new Error(code), { code }));
  expect([shortage.counts, log.lines.length]).toEqual([{ descriptors: 2, ports: 1 }, 2]);
});

test('empty slabs are given back a few in each turn', () => {
  const [clock, pool] = [new VirtualClock(), new CellPool(loadNative().kernel)];
  for (const slot of Array.from({ length: 40 * SLAB_SLOTS }, () => pool.allocate())) pool.release(slot);
  trimInSteps(clock, pool);
  expect(pool.reservedBytes / SLAB_BYTES).toBe(24);
  clock.advance(0);
  expect(pool.reservedBytes / SLAB_BYTES).toBe(1);
});
