import { expect, test, vi } from 'vitest';
import { parseDigestList } from '../../src/main/directory/digests.ts';
import { Protocols } from '../../src/shared/documents/protocols.ts';
import { directoryHandlers } from '../../src/workers/directory.ts';

// What the hunt for cost has found, as counts.

test('a download is given up after a hundred faults, and a cache file is not', () => {
  const bytes = Buffer.from('router\n'.repeat(300));
  const faultsOf = (download) => directoryHandlers.indexDescriptors({ kind: 'server', bytes, download }).faults.length;
  expect([faultsOf({ digests: [] }), faultsOf(undefined)]).toEqual([100, 300]);
});

test('the empty entries of a list of digests are not decoded', () => {
  const decode = vi.spyOn(Buffer, 'from');
  const digests = parseDigestList('server', `${'+'.repeat(40_000)}${'61'.repeat(20)}+${'61'.repeat(21)}`);
  const decoded = decode.mock.calls.length;
  decode.mockRestore();
  expect([digests, decoded]).toEqual([['a'.repeat(20)], 2]);
});

test('ranges of subprotocol versions keep their ends', () => {
  const protocols = new Protocols('A=0,31-32,63 B=0-63 A=5');
  expect(protocols.missing(new Protocols('A=0-6,30-33,62-63 B=0-63'))).toBe('A=1,2,3,4,6,30,33,62');
});
