import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { BandwidthHistory } from '../../src/main/relay/stats/bandwidth-history.ts';
import { ClientStats } from '../../src/main/relay/stats/client-stats.ts';
import { DailyReport } from '../../src/main/relay/stats/daily-report.ts';
import { DirectoryStats } from '../../src/main/relay/stats/directory-stats.ts';
import { ExitStats } from '../../src/main/relay/stats/exit-stats.ts';
import { OnionStats } from '../../src/main/relay/stats/onion-stats.ts';
import { Overload } from '../../src/main/relay/stats/overload.ts';
import { RelayStatistics } from '../../src/main/relay/stats/relay-statistics.ts';
import { Distinct, obfuscate } from '../../src/main/relay/stats/tally.ts';
import { Signal } from '../../src/shared/util/signal.ts';
import { DAY_MS, HOUR_MS, MINUTE_MS, SECOND_MS } from '../../src/shared/util/time.ts';
import { relayWorld, scratchDirectory, withState } from './relay-world.ts';

const geoip = { country: (ip) => (ip.startsWith('192.') ? 'de' : 'us') };

function statisticsOf(world) {
  const side = { bytes: 0, ipv6Bytes: 0 };
  const bandwidth = { read: side, write: side, exhausted: new Signal() };
  const channels = { all: [], changed: new Signal(), upkeep: {} };
  const drops = () => ({ read: 0, written: 0 });
  return new RelayStatistics({ ...world, geoip, bandwidth, channels, drops, rendezvousCells: () => 0 });
}

function historyOf(world) {
  const totals = { Read: 0, Write: 0, IPv6Read: 0, IPv6Write: 0, DirRead: 0, DirWrite: 0 };
  const history = new BandwidthHistory({ ...world, totals: () => totals });
  const move = (seconds, read, written) => {
    for (let second = 0; second < seconds; second++) {
      totals.Read += read;
      totals.Write += written;
      world.clock.advance(SECOND_MS);
    }
  };
  return { history, move };
}

describe('bandwidth history', () => {
  test('observes the best ten seconds of the slower direction, once the day is over', () => {
    const world = withState(relayWorld());
    const { history, move } = historyOf(world);
    move(5, 400_000, 900_000);
    move(20, 1000, 0);
    expect([history.observed, history.extraInfoLines()]).toEqual([0, []]);
    world.clock.jump(DAY_MS);
    move(1, 0, 0);
    expect(history.observed).toBe(200_500);
    expect(history.extraInfoLines().slice(0, 2)).toEqual([
      'write-history 2026-01-02 00:00:00 (86400 s) 4499456',
      'read-history 2026-01-02 00:00:00 (86400 s) 2019328',
    ]);
    world.clock.jump(5 * DAY_MS);
    move(1, 0, 0);
    expect(history.observed).toBe(0);
  });

  test("carries on from tor's state file, and writes the same form back", async () => {
    const directory = scratchDirectory();
    const lines = (kind, today) => [
      `BWHistory${kind}Ends 2026-01-01 06:00:00`,
      `BWHistory${kind}Interval 86400`,
      `BWHistory${kind}Maxima 51200,102400,1024`,
      `BWHistory${kind}Values 1048576,2097152,${today}`,
    ];
    writeFileSync(join(directory, 'state'), `${[...lines('Read', 2048), ...lines('Write', 2048)].join('\n')}\n`);
    const world = withState(relayWorld(), directory);
    const { history, move } = historyOf(world);
    expect(history.observed).toBe(102_400);
    expect(history.extraInfoLines()).toContain('read-history 2025-12-31 06:00:00 (86400 s) 1048576,2097152');
    move(1, 1500, 0);
    await world.state.close();
    expect(readFileSync(join(directory, 'state'), 'utf8')).toContain(lines('Read', 3072).join('\n'));
  });

  test('starts afresh from nonsense, and says so', () => {
    const world = withState(relayWorld());
    world.state.set('BWHistoryReadValues', '1,-2');
    expect(historyOf(world).history.observed).toBe(0);
    expect(world.logged(/warn.*BWHistoryRead/)).toHaveLength(1);
  });
});

test('overload is dated to the hour, and reported for three days', () => {
  const world = relayWorld('BandwidthRate 1 MB\nBandwidthBurst 2 MB');
  const overload = new Overload(world);
  world.clock.advance(90 * MINUTE_MS);
  overload.noteGeneral();
  overload.noteDescriptorsExhausted();
  for (const waitMs of [0, SECOND_MS, MINUTE_MS]) {
    world.clock.advance(waitMs);
    overload.noteRateLimit('write');
  }
  expect(overload.descriptorLines()).toEqual(['overload-general 1 2026-01-01 01:00:00']);
  expect(overload.extraInfoLines()).toEqual([
    'overload-ratelimits 1 2026-01-01 01:00:00 1048576 2097152 0 2',
    'overload-fd-exhausted 1 2026-01-01 01:00:00',
  ]);
  world.clock.advance(72 * HOUR_MS);
  expect([...overload.descriptorLines(), ...overload.extraInfoLines()]).toEqual([]);
});

describe('daily reports', () => {
  test('give rounded counts of distinct clients, outlive a restart, and go stale', async () => {
    const world = relayWorld();
    const path = join(scratchDirectory(), 'stats/bridge-stats');
    const stats = new ClientStats('bridge', geoip, world.memory.accounts.addresses, () => true);
    const report = new DailyReport(world, path, stats);
    for (let n = 0; n < 90; n++) stats.note(`198.51.100.${n % 9}`, 'obfs4');
    stats.note('192.0.2.1');
    expect(report.lines).toEqual([]);
    world.clock.advance(DAY_MS);
    const expected = [
      'bridge-stats-end 2026-01-02 00:00:00 (86400 s)',
      'bridge-ips us=16,de=8',
      'bridge-ip-versions v4=16,v6=0',
      'bridge-ip-transports <OR>=8,obfs4=16',
    ];
    expect([report.lines, world.memory.total]).toEqual([expected, 0]);
    await report.close();
    const restarted = new DailyReport(world, path, stats);
    expect(restarted.lines).toEqual(expected);
    world.clock.jump(26 * HOUR_MS);
    expect(restarted.lines).toEqual([]);
  });

  test('take only their own lines from a file', () => {
    const world = relayWorld();
    const folder = join(scratchDirectory(), 'stats');
    const own = ['entry-stats-end 2026-01-01 00:00:00 (86400 s)', 'entry-ips de=8'];
    mkdirSync(folder);
    writeFileSync(join(folder, 'entry-stats'), ['router-signature', ...own, 'entry-ips \0'].join('\n'));
    const stats = new ClientStats('entry', geoip, world.memory.accounts.addresses, () => true);
    expect(new DailyReport(world, join(folder, 'entry-stats'), stats).lines).toEqual(own);
  });

  test('tor#41192 an abandoned consensus download is counted as begun, and not as ok', () => {
    const stats = new DirectoryStats(geoip, relayWorld().memory.accounts.addresses, () => true);
    const peer = { via: 'begindir', isClient: true, address: '192.0.2.1' };
    const download = (end) => stats.note({ peer, end, consensusOutcome: 'ok', bytesWritten: 5000, durationMs: 500 });
    download('abandoned');
    expect(stats.values()).toEqual([
      '',
      '',
      'served=8,ok=0,not-enough-sigs=0,unavailable=0,not-found=0,not-modified=0,busy=0',
      'complete=0,timeout=0,running=0',
      'complete=0,timeout=4,running=0',
    ]);
    for (let n = 0; n < 17; n++) download('complete');
    expect(stats.values().join(' ')).toMatch(
      /^de=8 de=24 served=24,ok=24,.* complete=20,timeout=4,running=0,min=10000,d1=/,
    );
  });

  test('exit statistics name only the ten busiest ports', () => {
    const stats = new ExitStats(() => true);
    for (let port = 1; port <= 12; port++) stats.noteStream(port, { written: port === 12 ? 1 : 0, read: port * 1000 });
    expect(stats.values()).toEqual([
      '12=1,other=0',
      '3=3,4=4,5=5,6=6,7=7,8=8,9=9,10=10,11=11,12=12,other=3',
      '3=4,4=4,5=4,6=4,7=4,8=4,9=4,10=4,11=4,12=4,other=4',
    ]);
  });

  test('shedding for memory is reported as overload', async () => {
    const world = withState(relayWorld());
    const statistics = statisticsOf(world);
    expect(statistics.overload.descriptorLines()).toEqual([]);
    world.memory.limit = 1000;
    world.memory.accounts.cells.charge(1000);
    world.memory.enforce();
    expect(statistics.overload.descriptorLines()).toEqual(['overload-general 1 2026-01-01 00:00:00']);
    await statistics.close();
  });

  test('a bridge gathers no exit statistics', async () => {
    const world = withState(relayWorld('ExitPortStatistics 1'));
    const statistics = statisticsOf(world);
    expect(statistics.exits.isEnabled()).toBe(true);
    world.reload({ BridgeRelay: true });
    expect(statistics.exits.isEnabled()).toBe(false);
    await statistics.close();
  });

  test('onion statistics cover whole time periods, noon to noon', async () => {
    const world = relayWorld();
    let cells = 0;
    const account = world.memory.accounts.addresses;
    const stats = new OnionStats({ random: () => 0, account, isEnabled: () => true, rendezvousCells: () => cells });
    const report = new DailyReport(world, join(scratchDirectory(), stats.name), stats);
    cells = 1_000_000;
    world.clock.advance(12 * HOUR_MS);
    cells += 3000;
    stats.noteDescriptor('one');
    world.clock.advance(DAY_MS);
    expect(report.lines).toEqual([
      'hidserv-v3-stats-end 2026-01-02 12:00:00 (86400 s)',
      'hidserv-rend-v3-relayed-cells 3072 delta_f=2048 epsilon=0.30 bin_size=1024',
      'hidserv-dir-v3-onions-seen 8 delta_f=8 epsilon=0.30 bin_size=8',
    ]);
    await report.close();
  });

  test('their noise is centred, with the stated scale', () => {
    const { random } = relayWorld();
    const noise = Array.from({ length: 20_000 }, () => Number.parseInt(obfuscate(random, 0, 2048, 1024), 10));
    const mean = (values) => values.reduce((sum, value) => sum + value) / values.length / (2048 / 0.3);
    expect(mean(noise)).toBeCloseTo(0, 1);
    expect(mean(noise.map(Math.abs))).toBeCloseTo(1, 1);
  });

  test('remember a bounded number of clients', () => {
    const distinct = new Distinct(relayWorld().memory.accounts.addresses);
    for (let n = 0; n < 101_000; n++) distinct.add(String(n));
    expect(distinct.size).toBe(100_000);
  });
});
