import { expect, test } from 'vitest';
import { parseBandwidth, parseLatency } from '../../src/main/cli/line-flags.ts';

const MIB = 2 ** 20;

test('a latency is in milliseconds', () => {
  expect(['0', '25', '0.5', '25ms', '1000 msec'].map(parseLatency)).toEqual([0, 25, 0.5, 25, 1000]);
});

test.each(['', ' ', '-1', '1001', '1s', '1e2', '0x10', '2,5', 'NaN'])('%j is no latency', (text) => {
  expect(() => parseLatency(text)).toThrow('milliseconds from 0 to 1000');
});

test.each(['1048576', '1MB', '1mb', '1 MBytes', '1MiB/s', '1MBps', '8MBits', '8mbit/s', '8Mbps', '1024KB', '1M'])(
  '%j is a mebibyte a second',
  (text) => expect(parseBandwidth(text)).toBe(MIB),
);

test.each([
  ['10', 'without a unit counts bytes'],
  ['0', 'at least 16KBytes'],
  ['10Mb', 'bits or bytes'],
  ['10 mb/s', 'bits or bytes'],
  ['-1MB', 'does not start with a number'],
  ['', 'does not start with a number'],
  ['5 furlongs', 'is not a unit'],
  ['1,5MB', 'decimal point'],
])('%j is no bandwidth', (text, cause) => expect(() => parseBandwidth(text)).toThrow(cause));
