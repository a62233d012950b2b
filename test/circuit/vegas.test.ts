import { describe, expect, test } from 'vitest';
import { CircuitWindow } from '../../src/main/circuit/circuit-window.ts';
import { FlowStats } from '../../src/main/circuit/flow-stats.ts';
import { readTuning } from '../../src/main/circuit/tuning.ts';
import { Vegas } from '../../src/main/circuit/vegas.ts';
import { NetworkParams } from '../../src/main/runtime/params.ts';
import { seededRandom } from '../support/seeded.ts';
import { collect, simTest } from '../support/sim-world.ts';
import { VirtualClock } from '../support/virtual-clock.ts';

// Proposal 324, sections 2.1 and 3.3. The figures are worked from its rules with the default parameters:
// alpha 186, beta 248, gamma 186, delta 310, a first and least window of 124, and a SENDME for each 31 cells.

const INCREMENT = 31;

function vegasWith(params = {}, path = 'exit') {
  const network = new NetworkParams();
  network.update(new Map(Object.entries(params)));
  const tuning = readTuning(network);
  const stats = new FlowStats();
  const vegas = new Vegas(INCREMENT, tuning, tuning[path], stats);
  /** Gives the window after each of that many SENDMEs. */
  const ack = (rttMs, { times = 1, isBlocked = false, inFlight = undefined } = {}) =>
    Array.from({ length: times }, () => {
      vegas.acknowledged(rttMs, inFlight ?? vegas.window, isBlocked);
      return vegas.window;
    });
  return { vegas, stats, ack };
}

/** Out of slow start with exactly this window, and 100 ms as its least and its smoothed RTT. */
function steadyAt(window, params = {}) {
  const subject = vegasWith({ ...params, cc_cwnd_init: window, cc_ss_max: window });
  subject.ack(100);
  expect([subject.vegas.window, subject.stats.counts['cc_circuits.circs_exited_ss']]).toEqual([window, 1]);
  return subject;
}

/** The sample that brings a two-count average from 100 ms to where this many cells of the window seem queued. */
const rttFor = (queued, window) => (3 * ((100 * window) / (window - queued + 0.5)) - 100) / 2;

describe('slow start', () => {
  test('adds 31 cells for each SENDME up to the cap, and then less and less, as RFC 3742 does', () => {
    const windows = vegasWith().ack(100, { times: 20 });
    expect(windows.slice(0, 3)).toEqual([155, 186, 217]);
    expect(windows.slice(14)).toEqual([589, 620, 635, 650, 664, 678]);
  });

  test('an onion circuit has its own cap and gamma', () => {
    const { ack } = vegasWith({}, 'onion');
    expect(ack(100, { times: 13 }).slice(10)).toEqual([465, 496, 511]);
    expect(ack(rttFor(247, 511))).toEqual([525]);
  });

  test('cc_cwnd_inc_pct_ss scales the step', () => {
    expect(vegasWith({ cc_cwnd_inc_pct_ss: 50 }).ack(100, { times: 2 })).toEqual([140, 156]);
  });

  test.each([
    [185, 527, 0],
    [186, 496, 1],
    [300, 382, 1],
  ])('with %i of 496 cells queued, the window becomes %i', (queued, window, exits) => {
    const { ack, stats } = vegasWith();
    ack(100, { times: 12 });
    expect([...ack(rttFor(queued, 496)), stats.counts['cc_circuits.circs_exited_ss']]).toEqual([window, exits]);
  });

  test('a blocked link ends it at once, at the BDP and gamma', () => {
    const { ack } = vegasWith();
    expect([...ack(100, { isBlocked: true }), ...ack(100)]).toEqual([310, 311]);
  });

  test('it ends at cc_ss_max', () => {
    const windows = vegasWith().ack(100, { times: 1400 });
    const end = windows.indexOf(5000);
    expect(windows.slice(end - 1, end + 7)).toEqual([expect.any(Number), 5000, 5000, 5000, 5000, 5000, 5001, 5001]);
  });

  test('it ends when the steady state would grow as fast', () => {
    const { ack, stats } = vegasWith({ cc_sscap_exit: 100, cc_cwnd_inc: 2 });
    ack(100);
    expect(stats.counts['cc_limits.below_ss_inc_floor']).toBe(1);
  });
});

describe('the steady state', () => {
  test.each([
    [0, 901],
    [185, 901],
    [186, 900],
    [248, 900],
    [249, 899],
    [310, 899],
    [311, 898],
    [500, 709],
  ])('with %i of 900 cells queued, the window becomes %i', (queued, window) => {
    expect(steadyAt(900).ack(rttFor(queued, 900))).toEqual([window]);
  });

  test('it moves the window by cc_cwnd_inc, cc_cwnd_inc_rate times in each window', () => {
    expect(steadyAt(2883).ack(100, { times: 7 })).toEqual([2883, 2883, 2884, 2884, 2884, 2885, 2885]);
    const once = steadyAt(620, { cc_cwnd_inc: 31, cc_cwnd_inc_rate: 1 }).ack(100, { times: 41 });
    expect([18, 19, 39, 40].map((at) => once[at])).toEqual([620, 651, 651, 682]);
  });

  test('a link that blocks or unblocks is acted on at once, and one that stays blocked at the usual pace', () => {
    const { ack } = steadyAt(2883);
    expect(ack(100, { times: 4, isBlocked: true })).toEqual([2882, 2882, 2882, 2881]);
    expect(ack(100)).toEqual([2882]);
  });

  test('the window stays between cc_cwnd_min and cc_cwnd_max', () => {
    expect(steadyAt(500, { cc_cwnd_max: 502 }).ack(100, { times: 4 })).toEqual([501, 502, 502, 502]);
    expect(steadyAt(500).ack(100, { times: 400, isBlocked: true }).at(-1)).toBe(124);
  });
});

describe('a window that is not in use', () => {
  test.each([
    ['slow start', () => vegasWith({ cc_cwnd_init: 500 }), 531],
    ['the steady state', () => steadyAt(500), 501],
  ])('in %s, grows only if it is within four SENDMEs of full', (_, start, grown) => {
    expect([375, 376].flatMap((inFlight) => start().ack(100, { inFlight }))).toEqual([500, grown]);
  });

  test('counts as full until it falls below a quarter', () => {
    const { ack } = steadyAt(800);
    expect([800, 201, 200, 600].flatMap((inFlight) => ack(100, { inFlight }))).toEqual([801, 802, 802, 802]);
  });

  test.each([
    [1, 'window', 520],
    [0, 'update', 505],
  ])('or, with cc_cwnd_full_per_cwnd=%i, until the next %s', (cc_cwnd_full_per_cwnd, _, last) => {
    const { ack } = steadyAt(504, { cc_cwnd_full_per_cwnd });
    ack(100);
    expect(ack(100, { times: 100, inFlight: 300 }).at(-1)).toBe(last);
  });

  test('still shrinks', () => {
    expect(steadyAt(900).ack(rttFor(500, 900), { inFlight: 31 })).toEqual([709]);
  });
});

describe('the RTT', () => {
  test.each([
    ['2 in slow start', () => vegasWith(), 300],
    ['at least 2 after it', () => steadyAt(900), 300],
    ['half the SENDMEs between updates', () => steadyAt(9610), 200],
    ['at most cc_ewma_max', () => steadyAt(9610, { cc_ewma_max: 3 }), 250],
  ])('is averaged over a count of %s', (_, start, rttMs) => {
    const { vegas, ack } = start();
    ack(100);
    ack(400);
    expect(vegas.rttMs).toBe(rttMs);
  });

  test('its minimum is that of the average, so one lucky sample lowers it only in part', () => {
    const { ack } = steadyAt(900);
    // The average falls to 60 ms and returns to 100, at which 540 cells are in flight. At 40 ms it would be 360.
    expect([...ack(40), ...ack(120)]).toEqual([901, 540 + 310 - 1]);
  });

  test('at the least window, the minimum rises to the average, so that the window can grow again', () => {
    const { ack, stats } = steadyAt(500);
    ack(100, { times: 376, isBlocked: true });
    const after = ack(1000, { times: 300 }).at(-1);
    expect(stats.counts['starvation.rtt_reset']).toBeGreaterThan(0);
    expect(after).toBeGreaterThan(400);
  });

  test.each([0, 500_001])('a sample of %i ms is a stalled or jumped clock, and changes nothing', (rttMs) => {
    const { vegas, ack, stats } = steadyAt(900);
    expect([...ack(rttMs), vegas.rttMs, stats.counts['clock_stalls.rtt_skipped']]).toEqual([900, 100, 1]);
  });
});

describe('on a path with a round trip of 150 ms', () => {
  /** Senders that always have data, behind one first-come queue. Gives each one's cells a second, and the queue's length. */
  function run(startsMs, cellsPerSecond, { jitterMs = 0, seconds = 40 } = {}) {
    const clock = new VirtualClock();
    const random = seededRandom(1);
    const serviceMs = (1000 * INCREMENT) / cellsPerSecond;
    const queues = [];
    let freeAtMs = 0;
    const senders = startsMs.map((startMs) => {
      const window = new CircuitWindow(INCREMENT, vegasWith().vegas);
      const sender = { acknowledged: 0, lastArrivalMs: 0 };
      const send = () => {
        const nowMs = clock.monotonicMs();
        while (window.hasRoom) {
          if (!window.sent()) continue;
          window.expect(Buffer.of(), nowMs);
          freeAtMs = Math.max(freeAtMs, nowMs) + serviceMs;
          queues.push(((freeAtMs - nowMs) * cellsPerSecond) / 1000);
          sender.lastArrivalMs = Math.max(sender.lastArrivalMs, freeAtMs + 150 + jitterMs * random() ** 8);
          clock.after(sender.lastArrivalMs - nowMs, () => {
            window.acknowledged(undefined, clock.monotonicMs(), false);
            sender.acknowledged += INCREMENT;
            send();
          });
        }
      };
      clock.after(startMs, send);
      return sender;
    });
    clock.advance(seconds * 500);
    for (const sender of senders) sender.acknowledged = 0;
    queues.length = 0;
    clock.advance(seconds * 500);
    const queue = queues.reduce((sum, length) => sum + length) / queues.length;
    return { rates: senders.map(({ acknowledged }) => acknowledged / (seconds / 2)), queue };
  }

  test.each([1000, 4000, 16_000])('one circuit fills %i cells a second, and queues between alpha and delta', (rate) => {
    const { rates, queue } = run([0], rate);
    expect(rates[0] / rate).toBeCloseTo(1, 2);
    expect(queue).toBeGreaterThan(186);
    expect(queue).toBeLessThan(310);
  });

  test('two circuits that start together get half each', () => {
    const { rates } = run([0, 10], 4000);
    for (const rate of rates) expect(Math.abs(rate / 4000 - 0.5)).toBeLessThan(0.1);
  });

  test('with no bottleneck, late SENDMEs alone hold the window down', () => {
    const [calm, jittery] = [0, 100].map((jitterMs) => run([0], 1e6, { jitterMs, seconds: 10 }).rates[0]);
    expect(calm / jittery).toBeGreaterThan(1.7);
  });
});

simTest('an exit measures the real round trip, and its window grows only while it has data to send', async (world) => {
  const circuit = await world.build({ congestionControl: true });
  const { stream, socket } = await world.connect(circuit.streams);
  collect(stream);
  for (const link of world.links) link.delayMs = link.peer.delayMs = 25;
  const [{ hop }] = world.exit.circuits.all;
  const { vegas } = hop.window;
  for (let tick = 0; tick < 40; tick++) {
    socket.push(Buffer.alloc(10_000));
    await world.run(100);
  }
  expect(vegas.rttMs).toBeGreaterThanOrEqual(150);
  expect(vegas.rttMs).toBeLessThan(165);
  // Up to here, four SENDMEs of slack make any window count as full.
  expect(vegas.window).toBeLessThanOrEqual(7 * INCREMENT);
  socket.push(Buffer.alloc(1_000_000));
  await world.run(2000);
  expect(vegas.window).toBeGreaterThan(600);
});
