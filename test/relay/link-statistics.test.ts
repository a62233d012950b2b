import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { describe, expect, onTestFinished, test } from 'vitest';
import { findProgram } from '../../src/main/lab/programs.ts';
import { Lane } from '../../src/main/link/lane.ts';
import { CellStats } from '../../src/main/relay/stats/cell-stats.ts';
import { DirectionStats } from '../../src/main/relay/stats/direction-stats.ts';
import { PaddingStats } from '../../src/main/relay/stats/padding-stats.ts';
import { RelayStatistics } from '../../src/main/relay/stats/relay-statistics.ts';
import { NO_BYTES } from '../../src/shared/bytes/encoding.ts';
import { RelayCommand } from '../../src/shared/cells/constants.ts';
import { DAY_MS, SECOND_MS } from '../../src/shared/util/time.ts';
import { simTest } from '../support/sim-world.ts';
import { describeUnlessMissing } from '../support/tools.ts';
import { VirtualClock } from '../support/virtual-clock.ts';
import { relayWorld, withState } from './relay-world.ts';

const END = '2026-01-02 00:00:00 (86400 s)';

/** A relay's statistics, whose day ends when the test says so: a whole one on the links' clock would take too long. */
function watch(world, relay) {
  const days = new VirtualClock();
  const clock = {
    wallMs: () => days.wallMs(),
    monotonicMs: () => world.clock.monotonicMs(),
    after: (ms, action) => days.after(ms, action),
    every: (ms, action) => (ms === DAY_MS ? days : world.clock).every(ms, action),
  };
  const { state, dataDirectory } = withState(relayWorld());
  const { counts, padding } = relay.circuits;
  const statistics = new RelayStatistics({
    ...relay,
    clock,
    state,
    dataDirectory,
    geoip: { digest() {} },
    rendezvousCells: () => 0,
    drops: () => ({ read: counts.dropsReceived, written: padding.counts.cellsSent }),
  });
  onTestFinished(() => statistics.close());
  const endDay = (pattern) => {
    days.advance(DAY_MS);
    return statistics.extraInfoLines().filter((line) => pattern.test(line));
  };
  return { endDay, close: () => statistics.close() };
}

function sendDrops(circuit, count) {
  for (let sent = 0; sent < count; sent++) circuit.send(RelayCommand.DROP, NO_BYTES);
}

describe('cell statistics', () => {
  simTest(
    'time the cells that a relayed circuit sends, and not those that it drops',
    async (world) => {
      const [guard] = world.relays;
      const { endDay, close } = watch(world, guard);
      const circuit = await world.build({}, world.relays.slice(0, 2));
      const onward = world.links.find(({ from }) => from === guard.host);
      const stall = async (cells, ms) => {
        onward.isStalled = true;
        // The first is taken for the write that stalls.
        sendDrops(circuit, 1);
        await world.run(20);
        sendDrops(circuit, cells);
        await world.run(ms);
      };
      await stall(96, 10 * SECOND_MS);
      onward.isStalled = false;
      onward.flush();
      await world.run(20);
      await stall(500, 10 * SECOND_MS);
      circuit.close();
      await world.run(20);
      const rest = (zero) => `,${zero}`.repeat(9);
      // With CREATED2, CREATE2 and EXTENDED2 there were 101. Of those 96 waited 10 s, in a life of 20 s and two queues.
      expect(endDay(/^cell-/)).toEqual([
        `cell-stats-end ${END}`,
        `cell-processed-cells 101${rest(0)}`,
        expect.stringMatching(/^cell-queued-cells 23\.\d\d(,0\.00){9}$/),
        expect.stringMatching(/^cell-time-in-queue 950\d(,0){9}$/),
        'cell-circuits-per-decile 1',
      ]);
      await close();
    },
    { torrc: 'CellStatistics 1' },
  );

  simTest('are not gathered by default, and then the lanes are plain ones', async (world) => {
    const [guard] = world.relays;
    const { endDay, close } = watch(world, guard);
    await world.build();
    const lanes = [...guard.channels.all].flatMap((channel) => [...channel.lanes.values()]);
    expect(lanes.map((lane) => lane.constructor)).toEqual([Lane, Lane]);
    expect(endDay(/^(cell-|conn-)/)).toEqual([]);
    await close();
  });

  test('are means by deciles, loudest first, and an open circuit counts towards each day for its part', () => {
    const { clock, memory } = relayWorld();
    const stats = new CellStats(clock, memory.accounts.circuits, () => true);
    const hooks = [];
    const times = Array.from({ length: 25 }, () => stats.timesOf({ onClosed: (hook) => hooks.push(hook) }));
    // Fifteen are alike, and the quietest decile gets two of them.
    for (const [at, one] of times.entries()) one.cells = at < 10 ? 1000 * (at + 1) : 4;
    for (const one of times) one.waitedMs = 50 * one.cells;
    clock.advance(100 * SECOND_MS);
    for (const hook of hooks.splice(1)) hook();
    expect(stats.values()).toEqual([
      '9000,6500,4000,1500,4,4,4,4,4,4',
      '2.25,1.63,1.00,0.38,0.00,0.00,0.00,0.00,0.00,0.00',
      '50,50,50,50,50,50,50,50,50,50',
      '3',
    ]);
    stats.reset();
    times[0].cells += 7;
    hooks[0]();
    expect([stats.values()[0], memory.total]).toEqual(['7,0,0,0,0,0,0,0,0,0', 0]);
  });
});

describe('connection direction', () => {
  simTest(
    'counts each link that moved anything, every ten seconds and as it closes',
    async (world) => {
      const [guard] = world.relays;
      const circuit = await world.build({}, world.relays.slice(0, 2));
      const { endDay, close } = watch(world, guard);
      for (const { padding } of [...world.client.channels.all, ...guard.channels.all]) padding.isEnabled = false;
      const move = async (outward, inward, ms = 10 * SECOND_MS) => {
        // The client would close a circuit on which DROP came back, so that way is sent link padding.
        sendDrops(circuit, outward);
        for (const channel of guard.channels.all)
          for (let sent = 0; sent < inward && channel.isClient; sent++) channel.sendPadding();
        await world.run(ms);
      };
      // The client's link, then the onward one. 20 KiB is just under 40 cells.
      await move(39, 0); // below, below
      await move(0, 0);
      await move(40, 4); // read, write
      await move(39, 4); // both, below
      await move(0, 50, 100); // write
      world.client.channels.closeAll();
      await world.run(20);
      expect(endDay(/conn-/)).toEqual([`conn-bi-direct ${END} 3,1,2,1`, `ipv6-conn-bi-direct ${END} 0,0,0,0`]);
      await close();
    },
    { torrc: 'ConnDirectionStatistics 1' },
  );

  test('counts IPv6 links twice, and nothing that moved while it was off', () => {
    const clock = new VirtualClock();
    const link = { remote: { host: '2001:db8::1' }, bytesRead: 1e6, bytesWritten: 0 };
    let isEnabled = false;
    const stats = new DirectionStats(clock, { all: [link] }, () => isEnabled);
    clock.advance(10 * SECOND_MS);
    isEnabled = true;
    clock.advance(10 * SECOND_MS);
    link.bytesWritten += 1e5;
    clock.advance(10 * SECOND_MS);
    expect(stats.values()).toEqual(['0,0,1,0', '0,0,1,0']);
  });
});

describe('padding counts', () => {
  simTest('are published by default, from open and closed links, for each day that had cells', async (world) => {
    const [guard] = world.relays;
    const { endDay, close } = watch(world, guard);
    expect(endDay(/^padding/)).toEqual([]);
    sendDrops(await world.build({}, [guard]), 1);
    const circuit = await world.build();
    await world.run(60 * SECOND_MS);
    for (let burst = 0; burst < 11; burst++) {
      sendDrops(circuit, 1000);
      await world.run(20);
    }
    const links = [...guard.channels.all];
    const sum = (field) => links.reduce((total, { padding }) => total + padding[field], 0);
    expect([sum('cellsRead'), sum('cellsWritten')]).toEqual([
      guard.channels.counts.paddingReceived,
      guard.channels.upkeep.counts.paddingSent,
    ]);
    world.client.channels.closeAll();
    await world.run(20);
    expect(endDay(/^padding/)).toEqual([
      'padding-counts 2026-01-03 00:00:00 (86400 s) bin-size=10000 write-drop=0 write-pad=10000 write-total=20000 ' +
        'read-drop=10000 read-pad=10000 read-total=20000 enabled-read-pad=10000 enabled-read-total=20000 ' +
        'enabled-write-pad=10000 enabled-write-total=20000 max-chanpad-timers=1',
    ]);
    expect(endDay(/^padding/)).toEqual([]);
    await close();
  });

  test('leave a link whose peer has stopped padding out of the enabled counts', () => {
    const link = (isEnabled) => {
      const padding = { isEnabled, cellsRead: 10_000, cellsWritten: 20_000 };
      return { version: 5, idBytes: 4, bytesRead: 514 * 30_000, bytesWritten: 514 * 40_000, padding };
    };
    const channels = { all: [link(true), link(false)], upkeep: { mostPaddingTimers: 7 } };
    expect(new PaddingStats({ channels, drops: () => ({ read: 0, written: 1 }) }).values()).toEqual([
      'bin-size=10000 write-drop=10000 write-pad=40000 write-total=80000 read-drop=0 read-pad=20000 read-total=60000 ' +
        'enabled-read-pad=10000 enabled-read-total=30000 enabled-write-pad=20000 enabled-write-total=40000 ' +
        'max-chanpad-timers=7',
    ]);
  });
});

const PYTHON = '/usr/bin/python3';
const lacking = [!findProgram('tor') && 'tor', spawnSync(PYTHON, ['-c', 'import stem']).status !== 0 && 'python3-stem'];

describeUnlessMissing(lacking.filter(Boolean).join(', '), 'the published lines', () => {
  const STEM = `
import json, sys
from stem.descriptor.extrainfo_descriptor import RelayExtraInfoDescriptor
info = RelayExtraInfoDescriptor.create(dict(line.split(' ', 1) for line in sys.argv[1:]), validate=True)
names = [name for name in info.ATTRIBUTES if name.startswith(('cell_', 'conn_bi', 'padding_'))]
print(json.dumps({name: getattr(info, name) for name in names}, default=str))`;

  /** tor writes these only after a day, so its printf formats are read from the program itself. */
  function formatsOfTor() {
    const program = readFileSync(findProgram('tor'));
    const formatOf = (keyword) => {
      const start = program.indexOf(`${keyword} %s (%d s)`);
      return program.toString('latin1', start, program.indexOf(0, start));
    };
    const text = ['cell-stats-end', 'conn-bi-direct', 'padding-counts'].map(formatOf).join('');
    const pattern = (format) =>
      format
        .replace('%s (%d s)', '\\d{4}-\\d\\d-\\d\\d \\d\\d:\\d\\d:\\d\\d \\(86400 s\\)')
        .replace(/(?<=queued-cells )%s/, '\\d+\\.\\d\\d(,\\d+\\.\\d\\d){9}')
        .replace('%s', '\\d+(,\\d+){9}')
        .replace(/%l*[du]/g, '\\d+');
    return text
      .trim()
      .split('\n')
      .map((format) => expect.stringMatching(new RegExp(`^${pattern(format)}$`)));
  }

  simTest(
    "have tor's formats, and stem reads the same figures from them",
    async (world) => {
      const { endDay, close } = watch(world, world.relays[0]);
      sendDrops(await world.build({}, world.relays.slice(0, 2)), 50);
      await world.run(10 * SECOND_MS);
      const lines = endDay(/^(cell-|padding-|(ipv6-)?conn-bi)/);
      await close();
      expect(lines).toEqual(formatsOfTor());

      const { stdout, stderr } = spawnSync(PYTHON, ['-c', STEM, ...lines], { encoding: 'utf8' });
      expect(stdout, stderr).not.toBe('');
      const figures = (index) => lines[index].split(' ').at(-1).split(',').map(Number);
      const [below, read, write, both] = figures(5);
      const counts = Array.from(lines[7].matchAll(/([\w-]+)=(\d+)/g), ([, name, count]) => [name, Number(count)]);
      const end = expect.stringMatching(/^2026-01-02 00:00:00/);
      expect([figures(1)[0], read, write].every((figure) => figure > 0)).toBe(true);
      expect(JSON.parse(stdout)).toEqual({
        cell_stats_end: end,
        cell_stats_interval: 86_400,
        cell_processed_cells: figures(1),
        cell_queued_cells: figures(2),
        cell_time_in_queue: figures(3),
        cell_circuits_per_decile: 1,
        conn_bi_direct_end: end,
        conn_bi_direct_interval: 86_400,
        conn_bi_direct_below: below,
        conn_bi_direct_read: read,
        conn_bi_direct_write: write,
        conn_bi_direct_both: both,
        padding_counts_end: end,
        padding_counts_interval: 86_400,
        padding_counts: Object.fromEntries(counts),
      });
    },
    { torrc: 'CellStatistics 1\nConnDirectionStatistics 1' },
  );
});
