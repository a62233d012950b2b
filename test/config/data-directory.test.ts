import { chmodSync, mkdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { openDataDirectory } from '../../src/main/runtime/data-directory.ts';
import { StateFile } from '../../src/main/runtime/state-file.ts';
import { loadNative } from '../../src/shared/native/load.ts';
import { parseOptions } from '../../src/shared/options/parse.ts';
import { Variable } from '../../src/shared/util/signal.ts';
import { recordingLog } from '../support/recording-log.ts';
import { VirtualClock } from '../support/virtual-clock.ts';
import { scratch } from './helpers.ts';

describe('the DataDirectory', () => {
  const open = (torrc, system) => openDataDirectory(parseOptions(torrc), { log: recordingLog(), system });

  test('is made private, or readable by the group', () => {
    const path = scratch({ 'data/keys/x': '' });
    const modes = () => ['data', 'data/keys'].map((name) => statSync(path(name)).mode & 0o777);
    chmodSync(path('data'), 0o777);
    open(`DataDirectory ${path('data')}`).close();
    expect(modes()).toEqual([0o700, 0o700]);
    open(`DataDirectory ${path('data')}\nDataDirectoryGroupReadable 1`).close();
    expect(modes()).toEqual([0o750, 0o700]);
    expect(() => open(`DataDirectory ${path('typo/data')}`)).toThrow('the directory above it does not exist');
    expect(() => open(`DataDirectory ${path('data/keys/x')}`)).toThrow('is not a directory');
  });

  test.each([
    ['the kernel', loadNative().system, process.env.PATH],
    ['flock(1)', undefined, process.env.PATH],
    ['a process id', undefined, '/nowhere'],
  ])('is locked with %s', (_, system, searchPath) => {
    vi.stubEnv('PATH', searchPath);
    onTestFinished(vi.unstubAllEnvs);
    const torrc = `DataDirectory ${scratch()()}`;
    const first = open(torrc, system);
    expect(() => open(torrc, system)).toThrow('Another Ramson or tor process is running');
    first.close();
    open(torrc, system).close();
  });
});

describe('the state file', () => {
  function setUp(files, AvoidDiskWrites = false) {
    const path = scratch(files);
    const clock = new VirtualClock();
    const log = recordingLog(clock);
    const open = () => new StateFile({ directory: path(), options: new Variable({ AvoidDiskWrites }), clock, log });
    return { path, clock, log, open, state: open() };
  }

  test("keeps tor's keys, and gives back any value", async () => {
    const { path, clock, open, state } = setUp({ state: '# Tor\nGuard a b\nGuard c\nFuture 1\nEmpty\nGone 1\n' });
    expect([state.getAll('guard'), state.get('Empty'), state.get('None')]).toEqual([['a b', 'c'], '', undefined]);
    state.set('Gone', undefined);
    state.beforeSave.on(() => state.set('Odd', 'a\nGuard #d'));
    await state.close();
    expect(clock.pendingTimers).toBe(0);
    expect(readFileSync(path('state'), 'utf8')).toMatch(
      /\nEmpty\nFuture 1\nGuard a b\nGuard c\nLastWritten 2026-01-01 00:00:00\n/,
    );
    expect(open().get('Odd')).toBe('a\nGuard #d');
  });

  test.each([
    [false, 30_000],
    [true, 600_000],
  ])('with AvoidDiskWrites %s, saves %d ms after a change', async (isSparing, delayMs) => {
    const { clock, state } = setUp({}, isSparing);
    const saves = [];
    state.beforeSave.on(() => saves.push(clock.monotonicMs()));
    state.set('A', '1');
    clock.advance(delayMs + 60_000);
    expect(saves).toEqual([delayMs]);
    await state.close();
  });

  test('sets a damaged file aside', () => {
    const { path, log, state } = setUp({ state: 'A 1\n\0\0\0', 'state.0': 'earlier' });
    expect([state.get('A'), readFileSync(path('state.1'), 'utf8')]).toEqual([undefined, 'A 1\n\0\0\0']);
    expect(log.lines).toEqual([expect.stringContaining('line 2 does not start with a key')]);
  });

  test('outlasts a failure to write', async () => {
    const { path, log, open, state } = setUp();
    state.set('A', '1');
    mkdirSync(path('state'));
    await state.save();
    expect(log.lines).toEqual([expect.stringContaining('Unable to write state')]);
    rmSync(path('state'), { recursive: true });
    writeFileSync(path('state.tmp'), 'left by a crash');
    await state.close();
    expect(open().get('A')).toBe('1');
  });
});
