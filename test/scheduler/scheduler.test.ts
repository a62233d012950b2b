import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { describe, expect, test, vi } from 'vitest';
import { Lane } from '../../src/main/link/lane.ts';
import { createCore } from '../../src/main/node/core.ts';
import { SystemClock } from '../../src/main/runtime/clock.ts';
import { descriptorOf } from '../../src/main/runtime/socket-internals.ts';
import { kistLimit } from '../../src/main/scheduler/write-limits.ts';
import { CellCommand } from '../../src/shared/cells/constants.ts';
import { loadNative } from '../../src/shared/native/load.ts';
import { parseOptions } from '../../src/shared/options/parse.ts';
import { Variable } from '../../src/shared/util/signal.ts';
import { recordingLog } from '../support/recording-log.ts';
import { VirtualClock } from '../support/virtual-clock.ts';

const NONE = Buffer.alloc(0);

/** A scheduler whose sockets all report `figures`, and whose writes are noted as lists of circuit ids. */
function setUp({ torrc = '', clock = new VirtualClock(), native } = {}) {
  const figures = [10, 0, 65_000, 0];
  const system = { socketFigures: (_descriptor, out) => !out.set(figures) };
  const options = new Variable(parseOptions(`ORPort 1\n${torrc}`));
  const core = createCore({ options, clock, log: recordingLog(), native: native ?? { ...loadNative(), system } });
  const writes = [];
  const record = (bytes, done) => {
    writes.push(
      Array.from(
        { length: bytes.length / 514 },
        (_, index) => bytes.readInt32BE(514 * index) * (bytes[514 * index + 4] === CellCommand.DESTROY ? -1 : 1),
      ),
    );
    clock.soon(done);
  };
  const channel = (transport = { descriptor: 3, write: record }) => {
    const lanes = new Map();
    const outbox = core.scheduler.attach({
      transport,
      cellBytes: 514,
      lanes,
      allowance: core.bandwidth.meter('192.0.2.1', true).write,
    });
    const home = {
      pool: core.pool,
      outbox,
      waterMarks: { high: 256, low: 10 },
      removeLane: (lane) => outbox.laneGone(lane),
    };
    const queue = (id, cells) => {
      if (!lanes.has(id)) lanes.set(id, new Lane(home, core.memory.accounts.cells, id, { laneUnblocked() {} }));
      for (let count = 0; count < cells; count++) lanes.get(id).sendBody(CellCommand.RELAY, NONE, 0);
      return lanes.get(id);
    };
    return { outbox, queue };
  };
  return { ...core, options, figures, writes, channel };
}

test.each([
  ['a relay', '', 1],
  ['a client', 'ORPort 0', 2],
])('what %s queues in answer to two reads in one interval', (_, orPort, writesAtOnce) => {
  const { channel, clock, writes, scheduler, options } = setUp();
  if (orPort) options.set(parseOptions(orPort));
  const { queue } = channel();
  for (let reads = 0; reads < 2; reads++) {
    scheduler.batch(() => queue(1, 1));
    clock.advance(0);
  }
  expect(writes).toHaveLength(writesAtOnce);
  clock.advance(5);
  expect(writes).toEqual([[1], [1]]);
});

describe('priority', () => {
  test('a quiet circuit goes before a busy one, and equals take turns', () => {
    const { channel, clock, writes } = setUp();
    const { queue } = channel();
    queue(1, 50);
    clock.advance(10);
    queue(1, 2);
    queue(2, 2);
    queue(3, 2);
    clock.advance(10);
    expect([writes[1].slice(0, 2).sort(), writes[1].slice(2, 4).sort(), writes[1].slice(4)]).toEqual([
      [2, 3],
      [2, 3],
      [1, 1],
    ]);
  });

  test('a circuit sends a run only until its count passes that of another', () => {
    const { channel, clock, writes } = setUp();
    const { queue } = channel();
    queue(1, 9);
    queue(2, 4);
    clock.advance(10);
    for (const id of [1, 2, 3]) queue(id, 8);
    clock.advance(10);
    const counts = { 1: 9, 2: 4, 3: 0 };
    const left = { 1: 8, 2: 8, 3: 8 };
    for (const id of writes[1]) {
      expect(counts[id]++).toBeLessThanOrEqual(
        Math.min(...[1, 2, 3].filter((n) => left[n] > 0 && n !== id).map((n) => counts[n])),
      );
      left[id]--;
    }
    expect(left).toEqual({ 1: 0, 2: 0, 3: 0 });
  });

  test('a count halves with each half-life, also over many hours', () => {
    const { channel, clock, writes } = setUp({ torrc: 'CircuitPriorityHalflife 10' });
    const { queue } = channel();
    for (let hour = 0; hour < 4; hour++) {
      queue(1, 100);
      clock.advance(20_000);
      queue(1, 1);
      queue(2, 30);
      clock.advance(3_600_000);
      expect([25, 26]).toContain(writes.at(-1).indexOf(1));
    }
  });

  test('holds across channels when bandwidth is short', () => {
    const { channel, clock, writes } = setUp({ torrc: 'BandwidthRate 102800\nBandwidthBurst 102800' });
    const [busy, quiet] = [channel(), channel()];
    busy.queue(1, 127);
    clock.advance(1);
    busy.queue(1, 100);
    quiet.queue(2, 60);
    clock.advance(2);
    expect(writes.slice(1).map((ids) => [ids[0], ids.length])).toEqual([
      [2, 60],
      [1, 14],
    ]);
  });

  test("a stock of new circuits on one link does not stop another link's writes at a rate limit", () => {
    const { channel, clock, writes } = setUp({ torrc: 'BandwidthRate 102800\nBandwidthBurst 102800' });
    const [greedy, steady] = [channel(), channel()];
    steady.queue(1, 200);
    clock.advance(1000);
    for (let id = 2; id < 2000; id++) greedy.queue(id, 1);
    clock.advance(100);
    const lane = steady.queue(1, 300);
    clock.advance(150);
    expect(lane.length).toBeLessThan(300);
    writes.length = 0;
    for (let step = 0; step < 20; step++) {
      channel().queue(5000, 1);
      clock.advance(100);
    }
    expect(writes.flat().filter((id) => id === 1).length / writes.flat().length).toBeCloseTo(0.5, 1);
  });

  test('DESTROY has its own queue, takes turns with data, and reserves its id until it has gone', () => {
    const { channel, clock, writes } = setUp();
    const { queue, outbox } = channel();
    queue(1, 4);
    for (const id of [7, 8]) outbox.sendDestroy(id, 1);
    expect(outbox.isDestroying(7)).toBe(true);
    clock.advance(10);
    expect([writes, outbox.isDestroying(7)]).toEqual([[[-7, 1, -8, 1, 1, 1]], false]);
  });
});

describe('the schedulers', () => {
  test("KIST's limit is the free window and a window more, less what is unsent", () => {
    expect(
      [
        [10, 4, 1000, 3000],
        [10, 12, 1000, 0],
        [10, 10, 1000, 20_000],
      ].map((figures) => kistLimit(figures, 1)),
    ).toEqual([13_000, 10_000, 0]);
  });

  test('a channel passes through the four states', () => {
    const { channel, clock, figures } = setUp();
    const finishes = [];
    const { queue, outbox } = channel({ descriptor: 3, write: (_bytes, done) => finishes.push(done) });
    const states = [outbox.state];
    const step = (action) => states.push([action(), outbox.state][1]);
    step(() => queue(1, 1));
    step(() => clock.advance(5));
    step(() => queue(1, 60));
    figures[3] = 10_000_000;
    step(() => finishes[0]());
    step(() => clock.advance(5));
    expect(states).toEqual(['waiting for cells', 'pending', 'idle', 'waiting to write', 'pending', 'waiting to write']);
  });

  test('KIST gives a socket no more than its limit in each interval', () => {
    const { channel, clock, figures, writes } = setUp();
    figures.splice(0, 4, 5, 0, 514, 0);
    const lane = channel().queue(1, 100);
    clock.advance(1);
    expect([writes.flat().length, lane.length]).toEqual([10, 90]);
    clock.advance(2);
    expect(writes.flat().length).toBe(20);
  });

  test('a socket that stays full is asked four times a second, and written to once it drains', () => {
    const { channel, clock, figures, system, writes } = setUp();
    figures[3] = 10_000_000;
    channel().queue(1, 10);
    clock.advance(10_000);
    const asked = vi.spyOn(system, 'socketFigures');
    clock.advance(10_000);
    expect(asked.mock.calls.length).toBeLessThanOrEqual(41);
    figures[3] = 0;
    clock.advance(255);
    expect(writes.flat().length).toBe(10);
  });

  test('a socket is asked again once it has been given two initial windows, however much it had room for', () => {
    const { channel, clock, figures, writes } = setUp();
    const { queue } = channel();
    for (let count = 0; count < 100; count++) {
      queue(1, 1);
      clock.advance(5);
      figures[3] = 10_000_000;
    }
    expect(writes.length).toBeGreaterThan(50);
    expect((writes.length - 1) * 514).toBeLessThanOrEqual(2 * 10 * 1460);
  });

  test("what waits in a thread's ring counts against KIST's limit", () => {
    const { channel, clock, figures } = setUp();
    figures.splice(0, 4, 5, 0, 514, 0);
    const transport = { descriptor: 3, unsentBytes: 6 * 514, write() {} };
    const lane = channel(transport).queue(1, 100);
    clock.advance(0.5);
    expect(lane.length).toBe(96);
  });

  test('tor#40808: an interval of 0 or 1 in the consensus is 2 ms, in which cells gather', () => {
    for (const value of [0, 1]) {
      const { channel, clock, params, scheduler, writes } = setUp();
      params.update(new Map([['KISTSchedRunInterval', value]]));
      const { queue } = channel();
      for (let step = 0; step < 9; step++) {
        queue(1, 1);
        clock.advance(0.5);
      }
      expect([scheduler.name, writes.map((ids) => ids.length)]).toEqual(['KIST', [1, 4, 4]]);
    }
  });

  test('can be switched while cells wait', () => {
    const { channel, clock, figures, options, scheduler, writes, log } = setUp();
    figures[3] = 10_000_000;
    channel().queue(1, 300);
    clock.advance(100);
    expect(writes).toEqual([]);
    options.set(parseOptions('ORPort 1\nSchedulers Vanilla'));
    clock.advance(100);
    expect([scheduler.name, writes.flat().length, log.lines.at(-1)]).toEqual([
      'Vanilla',
      300,
      '[notice] Scheduler type Vanilla has been enabled.',
    ]);
  });

  test('without the kernel KISTLite serves, and KIST alone is an error', () => {
    const native = { ...loadNative(), system: undefined };
    expect(setUp({ native }).scheduler.name).toBe('KISTLite');
    expect(() => setUp({ native, torrc: 'Schedulers KIST' })).toThrow('KIST needs the native kernel');
  });
});

test.skipIf(!loadNative().system)(
  "over a slow reader, KIST holds cells in our queues and Vanilla in the kernel's",
  async () => {
    const unsentWith = async (name) => {
      const readers = [];
      const server = createServer({ pauseOnConnect: true }, (reader) => readers.push(reader)).listen(0, '127.0.0.1');
      await once(server, 'listening');
      const socket = connect(server.address().port, '127.0.0.1');
      await once(socket, 'connect');
      const world = setUp({
        torrc: `Schedulers ${name}\nKISTSockBufSizeFactor 0.25`,
        clock: new SystemClock((error) => expect.unreachable(error)),
        native: loadNative(),
      });
      const { queue, outbox } = world.channel({
        descriptor: descriptorOf(socket),
        write: (bytes, done) => socket.write(bytes, done),
      });
      const lane = queue(1, 40_000);
      const figures = new Int32Array(4);
      const lengths = [];
      await vi.waitUntil(
        () => lengths.push(lane.length) > 5 && lengths.at(-5) === lane.length && outbox.state === 'waiting to write',
        { timeout: 30_000 },
      );
      world.system.socketFigures(descriptorOf(socket), figures);
      const outcome = { unsent: figures[3], queued: lane.length, isSocketFull: socket.writableLength > 0 };
      outbox.close();
      world.close();
      for (const open of [socket, ...readers]) open.destroy();
      server.close();
      return outcome;
    };
    const [kist, vanilla] = [await unsentWith('KIST'), await unsentWith('Vanilla')];
    expect([kist.isSocketFull, vanilla.isSocketFull]).toEqual([false, true]);
    expect(kist.unsent).toBeLessThan(vanilla.unsent / 2);
    expect(kist.queued).toBeGreaterThan(vanilla.queued);
  },
);
