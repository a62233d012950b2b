import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { misses } from '../../src/main/lab/stress/verdict.ts';
import { ramson, scratch } from '../config/helpers.ts';

const MIB = 2 ** 20;

test('`ramson stress` makes a guard shed, and reports that it met the targets', { timeout: 150_000 }, () => {
  const path = scratch();
  const { status, stdout, stderr } = ramson(['stress', 'stalled-guard', '--limits=64', '--settle=0', '--out', path()]);
  expect([status, stdout], stderr).toEqual([0, expect.stringMatching(/stalled-guard +\| 64 .* intact +\| met/)]);
  const [result] = JSON.parse(readFileSync(path('stress.json'), 'utf8')).results;
  expect(result.shedBytes).toBeGreaterThan(10 * MIB);
  expect(result.download.bytes).toBeGreaterThan(0);
  expect(readFileSync(path('stress.svg'), 'utf8').match(/<polyline/g)).toHaveLength(2);
});

test.each([
  [['no-such'], /not one of: stalled-guard/],
  [['--limits', '64,8'], /from 64 to 8192/],
])('`ramson stress` refuses %j', (args, message) => {
  expect(ramson(['stress', ...args])).toMatchObject({ status: 1, stderr: expect.stringMatching(message) });
});

const idle = { rss: 80 * MIB, accounted: 0, cached: 0 };
const good = { limitMiB: 64, idle, peakRss: 176 * MIB, after: idle, download: { bytes: 1 }, bugs: [] };

test.each([
  [{}, []],
  [{ peakRss: 177 * MIB }, ['peak']],
  [{ after: { ...idle, rss: 113 * MIB } }, ['return']],
  [{ after: { ...idle, accounted: 1 } }, ['return']],
  [{ after: { rss: 160 * MIB, accounted: 50 * MIB, cached: 50 * MIB } }, []],
  [{ download: { failure: 'ended' } }, ['download']],
  [{ bugs: ['Bug: ...'] }, ['no bug']],
])('a result with %j misses %j', (change, missed) => {
  expect(misses({ ...good, ...change })).toEqual(missed);
});
