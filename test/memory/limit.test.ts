import { execFileSync } from 'node:child_process';
import { totalmem } from 'node:os';
import { expect, onTestFinished, test } from 'vitest';
import { ADDON_LINK_BYTES } from '../../src/main/link/addon-transport.ts';
import { createCore } from '../../src/main/node/core.ts';
import { statedCapacity } from '../../src/main/relay/circuits/stated-capacity.ts';
import { memoryBudgets, peakBytes } from '../../src/main/runtime/memory-budgets.ts';
import { availableMemory } from '../../src/main/runtime/memory-limit.ts';
import { loadNative } from '../../src/shared/native/load.ts';
import { parseOptions } from '../../src/shared/options/parse.ts';
import { SLAB_BYTES, SLAB_SLOTS } from '../../src/shared/pool/layout.ts';
import { Variable } from '../../src/shared/util/signal.ts';
import { projectPath, scratch } from '../config/helpers.ts';
import { recordingLog } from '../support/recording-log.ts';
import { describeUnlessMissing } from '../support/tools.ts';
import { VirtualClock } from '../support/virtual-clock.ts';

const [MIB, GIB] = [2 ** 20, 2 ** 30];

function startCore(torrc) {
  const [clock, options] = [new VirtualClock(), new Variable(parseOptions(torrc))];
  const core = createCore({ options, clock, log: recordingLog(clock), native: loadNative() });
  onTestFinished(core.close);
  return { ...core, clock, options };
}

const DEFAULTS = parseOptions('');

test.each([0.5, 1, 2, 4, 7.9, 8, 16, 256])('on a host of %d GiB the default budgets and the idle size fit', (gib) => {
  const budgets = memoryBudgets(DEFAULTS, gib * GIB, Math.min(4 * gib, 8));
  expect(peakBytes(budgets)).toBeLessThanOrEqual(gib * GIB);
  expect(Math.min(budgets.queues, budgets.connections)).toBeGreaterThanOrEqual(64 * MIB);
});

test.each(['', 'MaxMemInQueues 256 MB', 'MaxMemInQueues 768 MB'])(
  'with %j a host of 1 GiB holds 10,000 links and 50,000 circuits, with two link threads',
  (torrc) => {
    const { connections } = memoryBudgets(parseOptions(torrc), GIB, 2);
    const { links, circuits } = statedCapacity({ memory: connections, sockets: 65_536 }, ADDON_LINK_BYTES);
    expect([links >= 10_000, circuits >= 50_000]).toEqual([true, true]);
  },
);

test('queues get what a setting for connections leaves, up to what tor would take', () => {
  const queuesWith = (torrc, bytes) => memoryBudgets(parseOptions(torrc), bytes, 0).queues / MIB;
  expect(queuesWith('MaxMemInConnections 600 MB', GIB)).toBe(86);
  expect(queuesWith('MaxMemInConnections 1 MB', 10 * GIB)).toBe(4096);
});

test.each([
  ['v2', '0::/a/b\n', { 'a/b/memory.max': '300000000\n', 'a/memory.max': 'max\n' }, 3e8],
  ['v2, on a parent', '0::/a/b\n', { 'a/b/memory.max': 'max\n', 'a/memory.high': '200000000\n' }, 2e8],
  ['v2, in a container', '0::/\n', { 'memory.max': '100000000\n' }, 1e8],
  ['v1', '4:memory:/a\n1:cpu:/b\n0::/\n', { 'memory/a/memory.limit_in_bytes': '400000000\n' }, 4e8],
  ['v1, in a container', '4:cpu,memory:/docker/1\n', { 'memory/memory.limit_in_bytes': '500000000\n' }, 5e8],
  ['v1, unlimited', '4:memory:/\n', { 'memory/memory.limit_in_bytes': '9223372036854771712\n' }, totalmem()],
  ['none', '', {}, totalmem()],
])('reads the limit of a control group: %s', (_, membership, files, bytes) => {
  const limits = Object.entries(files).map(([name, text]) => [`sys/fs/cgroup/${name}`, text]);
  expect(availableMemory(scratch({ 'proc/self/cgroup': membership, ...Object.fromEntries(limits) })())).toBe(bytes);
});

test('the limit follows a reload, and a lower one sheds at once', () => {
  const { memory, options, clock } = startCore('');
  expect(memory.limit).toBe(memoryBudgets(DEFAULTS, availableMemory(), 0).queues);
  memory.accounts.cells.charge(100 * MIB);
  memory.addHolders(() => [{ oldestDataMs: () => 0, shed: () => memory.accounts.cells.release(100 * MIB) }]);
  options.set(parseOptions('MaxMemInQueues 64 MB'));
  clock.advance(0);
  expect([memory.limit, memory.total]).toEqual([64 * MIB, 0]);
});

test('empty slabs are given back, and the spare ones too while under pressure', () => {
  const { memory, pool, clock } = startCore('MaxMemInQueues 64 MB');
  const slabsAfterPeak = () => {
    for (const slot of Array.from({ length: 20 * SLAB_SLOTS }, () => pool.allocate())) pool.release(slot);
    clock.advance(5000);
    return pool.reservedBytes / SLAB_BYTES;
  };
  expect(slabsAfterPeak()).toBe(8);
  memory.accounts.cells.charge(50 * MIB);
  expect(slabsAfterPeak()).toBe(1);
  memory.accounts.cells.release(50 * MIB);
  clock.advance(31 * 60_000);
  expect(slabsAfterPeak()).toBe(8);
});

describeUnlessMissing(!loadNative().system && 'the C kernel', "V8's heap", () => {
  const inProcess = (script, ...flags) => {
    const preamble = `
      import { getHeapSpaceStatistics, getHeapStatistics } from 'node:v8';
      import { ProcessHeap } from '${projectPath('dist/main/operator/process/heap.js')}';
      import { loadNative } from '${projectPath('dist/shared/native/load.js')}';
      const heap = new ProcessHeap(loadNative().system);
      const limit = () => getHeapStatistics().heap_size_limit / 2 ** 20;
      const young = () => getHeapSpaceStatistics().find(({ space_name }) => space_name === 'new_space').space_size;`;
    return JSON.parse(execFileSync(process.execPath, [...flags, '--input-type=module', '-e', preamble + script]));
  };

  test('has a limit that goes down and up with MaxMemInQueues', () => {
    const [high, low, raised] = inProcess(`
      heap.fit(512 * 2 ** 20);
      const high = limit();
      heap.fit(64 * 2 ** 20);
      const low = limit();
      heap.fit(1024 * 2 ** 20);
      const kept = Array.from({ length: 60 }, () => new Array(2 ** 20).fill(0.5));
      console.log(JSON.stringify([high, low, limit(), kept.length]));`);
    expect([high - low, raised - low]).toEqual([512 - 64, 1024 - 64]);
  });

  test('is left alone if the operator has sized it', () => {
    const script = 'const before = limit(); heap.fit(64 * 2 ** 20); console.log(limit() - before);';
    expect(inProcess(script, '--max-old-space-size=1000')).toBe(0);
  });

  test('keeps its young generation small, however high the limit', () => {
    const youngBytes = inProcess(`
      const kept = new Array(100_000);
      for (let index = 0; index < 2e6; index++) {
        if (index % 1000 === 0) heap.fit(8192 * 2 ** 20);
        kept[index % kept.length] = { index };
      }
      console.log(young());`);
    expect(youngBytes).toBeLessThanOrEqual(8 * MIB);
  });
});
