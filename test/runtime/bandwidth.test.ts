import { describe, expect, test } from 'vitest';
import { Bandwidth } from '../../src/main/runtime/bandwidth.ts';
import { NetworkParams } from '../../src/main/runtime/params.ts';
import { Signal } from '../../src/shared/util/signal.ts';
import { VirtualClock } from '../support/virtual-clock.ts';

const KB = 1024;
const MB = 1024 * KB;
const PEER = '192.0.2.1';

function setUp(settings) {
  const clock = new VirtualClock();
  const current = {
    BandwidthRate: 1024 * MB,
    BandwidthBurst: 1024 * MB,
    RelayBandwidthRate: 0,
    RelayBandwidthBurst: 0,
    PerConnBWRate: 0,
    PerConnBWBurst: 0,
    CountPrivateBandwidth: false,
    ...settings,
  };
  const bandwidth = new Bandwidth({ clock, options: { current, changed: new Signal() }, params: new NetworkParams() });
  /** Always has more to read. With `readBytes` it reads that much whatever its turn, as Node's TLS does. */
  const busy = (allowance, readBytes) => {
    const reader = { bytes: 0 };
    const read = () => {
      for (let turn = allowance.turn(clock.monotonicMs()); turn > 0; turn = allowance.turn(clock.monotonicMs())) {
        reader.bytes += readBytes ?? turn;
        allowance.spend(clock.monotonicMs(), readBytes ?? turn);
      }
      allowance.wait(read);
    };
    read();
    return reader;
  };
  /** Reads a cell every 100 ms for so long, and returns its longest wait. */
  const quiet = (allowance, durationMs) => {
    let longestMs = 0;
    for (const endMs = clock.monotonicMs() + durationMs; clock.monotonicMs() < endMs; clock.advance(100)) {
      const sinceMs = clock.monotonicMs();
      let hasTurn = allowance.turn(sinceMs) > 0;
      if (!hasTurn) allowance.wait(() => (hasTurn = true));
      while (!hasTurn) clock.advance(1);
      expect(allowance.turn(clock.monotonicMs())).toBeGreaterThanOrEqual(536);
      allowance.spend(clock.monotonicMs(), 536);
      longestMs = Math.max(longestMs, clock.monotonicMs() - sinceMs);
    }
    return longestMs;
  };
  const link = () => bandwidth.meter(PEER, true).read;
  const socket = (owner) => bandwidth.meter(PEER, false, owner).read;
  return { clock, bandwidth, busy, quiet, link, socket };
}

const many = (count, make) => Array.from({ length: count }, make);
const total = (readers) => readers.reduce((sum, { bytes }) => sum + bytes, 0);

describe('at a rate limit', () => {
  test.each([
    ['keep to their turns', undefined],
    ['read 64 KiB whatever their turn', 64 * KB],
  ])('a quiet link goes ahead of 100 busy ones that %s, and those share the rate', (_, readBytes) => {
    const { clock, bandwidth, busy, quiet, link } = setUp({ RelayBandwidthRate: 2 * MB });
    const readers = many(100, () => busy(link(), readBytes));
    clock.advance(500);
    expect(quiet(link(), 29_500)).toBeLessThanOrEqual(readBytes ? 100 : 20);
    const allowed = 2 * MB * (1 + clock.monotonicMs() / 1000);
    expect(total(readers)).toBeLessThanOrEqual(allowed + 100 * (readBytes ?? 0));
    expect(total(readers)).toBeGreaterThan(0.98 * allowed);
    expect(Math.min(...readers.map(({ bytes }) => bytes))).toBeGreaterThan((0.7 * allowed) / 100);
    expect(bandwidth.read.exhaustions).toBeGreaterThan(0);
  });

  test('a quiet link does not wait for 100 newcomers to move as much as it has', () => {
    const { busy, quiet, link } = setUp({ RelayBandwidthRate: 2 * MB, RelayBandwidthBurst: 64 * KB });
    const allowance = link();
    quiet(allowance, 5000);
    many(100, () => busy(link()));
    expect(quiet(allowance, 2000)).toBeLessThanOrEqual(120);
  });

  test('a link that has been busy is not starved by links that keep coming new', () => {
    const { clock, busy, quiet, link } = setUp({ RelayBandwidthRate: MB, RelayBandwidthBurst: 64 * KB });
    const betweenRelays = link();
    busy(betweenRelays);
    clock.advance(5000);
    betweenRelays.cancelWait();
    let crowd = [];
    clock.every(200, () => {
      for (const allowance of crowd) allowance.cancelWait();
      crowd = many(30, link);
      for (const allowance of crowd) busy(allowance);
    });
    clock.advance(200);
    expect(quiet(betweenRelays, 3000)).toBeLessThanOrEqual(200);
  });

  test('whoever moves bytes without tokens owes them, and nobody else does', () => {
    const { clock, bandwidth, busy, quiet, link } = setUp({ RelayBandwidthRate: MB });
    const debtor = link();
    expect(debtor.spend(0, 6 * MB)).toBe(false);
    expect(bandwidth.read.relayed.available(0)).toBe(0);
    const reader = busy(debtor);
    expect(quiet(link(), 4500)).toBeLessThanOrEqual(10);
    expect(reader.bytes).toBe(0);
    clock.advance(1000);
    expect(reader.bytes).toBeGreaterThan(0);
  });

  test('one link gets as much as 300 circuits’ sockets, and one circuit’s 300 sockets as much as another’s one', () => {
    const { clock, busy, link, socket } = setUp({ BandwidthRate: MB, BandwidthBurst: 64 * KB });
    const sockets = many(300, () => busy(socket({})));
    const reader = busy(link());
    clock.advance(20_000);
    expect(reader.bytes / total(sockets)).toBeCloseTo(1, 1);

    const other = setUp({ BandwidthRate: MB, BandwidthBurst: 64 * KB });
    const circuit = {};
    const greedy = many(300, () => other.busy(other.socket(circuit)));
    const modest = other.busy(other.socket({}));
    other.clock.advance(20_000);
    expect(modest.bytes / total(greedy)).toBeCloseTo(1, 1);
  });

  test('links that the scheduler writes together get as much as the sockets do, and pay what they owe', () => {
    const { clock, busy, link, socket } = setUp({ BandwidthRate: 80 * KB, BandwidthBurst: 8 * KB });
    const sockets = many(20, () => busy(socket({})));
    const links = many(2, () => ({ allowance: link(), bytes: 0 }));
    links[0].allowance.spend(0, 4 * KB);
    for (const one of links) {
      const write = () => {
        while (one.allowance.spend(clock.monotonicMs(), 0)) {
          one.allowance.spend(clock.monotonicMs(), 514);
          one.bytes += 514;
        }
        one.allowance.waitTogether(write);
      };
      write();
    }
    clock.advance(20_000);
    expect(total(links) / total(sockets)).toBeCloseTo(1, 1);
    expect(links[0].bytes).toBeGreaterThan(100 * KB);
  });

  test('links that wait for RelayBandwidthRate do not slow sockets to which it does not apply', () => {
    const { clock, busy, link, socket } = setUp({ RelayBandwidthRate: MB });
    busy(link());
    clock.advance(100);
    expect(socket({}).available(100)).toBeGreaterThan(1000 * MB);
  });

  test('PerConnBWRate holds back its own link alone', () => {
    const { clock, bandwidth, busy, link } = setUp({ PerConnBWRate: 100 * KB, PerConnBWBurst: 100 * KB });
    const meter = bandwidth.meter(PEER, true);
    bandwidth.limitConnection(meter, true);
    const reader = busy(meter.read);
    clock.advance(10_000);
    expect(reader.bytes / (1100 * KB)).toBeCloseTo(1, 2);
    expect(link().isShort(10_000)).toBe(false);
    expect(bandwidth.read.exhaustions).toBe(0);
    meter.read.cancelWait();
    expect(clock.pendingTimers).toBe(0);
  });

  test('a turn that is not used goes to the others, and no timer outlives the waiting', () => {
    const { clock, bandwidth, link } = setUp({ RelayBandwidthRate: 100 * KB });
    const allowance = link();
    allowance.spend(0, 100 * KB);
    allowance.wait(() => {});
    clock.advance(500);
    expect(clock.pendingTimers).toBe(0);
    expect(bandwidth.read.relayed.available(500)).toBeCloseTo(50 * KB);
  });
});

test('tokens that are lent and returned count as no traffic, and stay within reach while others wait', () => {
  const { clock, bandwidth, busy, link } = setUp({ RelayBandwidthRate: 2 * MB });
  const allowance = link();
  expect(allowance.isShort(0)).toBe(false);
  allowance.reserve(0, 1.5 * MB);
  expect([allowance.available(0), allowance.isShort(0), bandwidth.read.bytes]).toEqual([MB / 2, true, 0]);
  allowance.refund(1.5 * MB - 8 * KB);
  expect(allowance.available(0)).toBe(2 * MB - 8 * KB);
  busy(link());
  clock.advance(95);
  allowance.refund(8 * KB);
  expect(allowance.spend(95, KB)).toBe(true);
  expect(allowance.turn(95)).toBe(7 * KB);
});
