import { setTimeout as delay } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { FlowStats } from '../../src/main/circuit/flow-stats.ts';
import { readTuning } from '../../src/main/circuit/tuning.ts';
import { Vegas } from '../../src/main/circuit/vegas.ts';
import { PUBLIC_PARAMS } from '../../src/main/lab/rehearsal/public-params.ts';
import { NetworkParams } from '../../src/main/runtime/params.ts';
import { describeWithTor, download, MIB, useNetwork } from '../support/tor.ts';

/** Each of a circuit's three links crosses one such line, which makes a round trip of 150 ms. */
const LINE = { delayMs: 25 };
const EXITS = ['ramsonExit', 'torExit'];
/** Low enough to be the bottleneck on a busy host too. */
const LIMIT = MIB / 2;
const WARM_UP_MS = 10_000;
const SAMPLE_MS = 500;

const mean = (values) => values.reduce((sum, value) => sum + value, 0) / values.length;

describeWithTor('with a round trip of 150 ms', () => {
  const world = useNetwork({
    consensusParams: PUBLIC_PARAMS,
    votingIntervalSeconds: 60,
    relays: {
      guard: { program: 'tor', line: LINE },
      middle: { program: 'tor', line: LINE, torrc: ['CountPrivateBandwidth 1'] },
      ramsonExit: { program: 'ramson', line: LINE, isExit: true, isObserved: true },
      torExit: { program: 'tor', line: LINE, isExit: true, torrc: ['Log [circ]info notice stdout'] },
    },
    clients: { client: { program: 'tor', torrc: ['LearnCircuitBuildTimeout 0'] } },
  });

  const gauge = async (exit, state, action) =>
    (await world.node(exit).metrics()).sum('tor_relay_congestion_control', { state, action });

  /** Starts an endless download, and follows what its exit says of the path. */
  async function startFlow(exit) {
    const circuit = await world.node('client').buildCircuit(['guard', 'middle', exit].map(world.node));
    const socket = await circuit.dial(world.server);
    const flow = { bytes: 0, stop: () => circuit.close() };
    download(socket, 2 ** 40, (bytes) => (flow.bytes += bytes)).catch((error) => (flow.error = error));
    return flow;
  }

  /** Each exit's rate in MiB/s, and the means of its own estimates in cells. */
  async function measure(exits, seconds) {
    const flows = await Promise.all(exits.map(startFlow));
    await delay(WARM_UP_MS);
    const before = flows.map(({ bytes }) => bytes);
    const startMs = performance.now();
    const samples = exits.map(() => ({ queue: [], bdp: [] }));
    while (performance.now() - startMs < seconds * 1000) {
      await delay(SAMPLE_MS);
      for (const [at, exit] of exits.entries())
        for (const name of ['queue', 'bdp']) samples[at][name].push(await gauge(exit, 'cc_estimates', name));
    }
    const elapsed = (performance.now() - startMs) / 1000;
    const results = flows.map(({ bytes, error }, at) => {
      if (error) throw error;
      const { queue, bdp } = samples[at];
      return { exit: exits[at], rate: (bytes - before[at]) / MIB / elapsed, queue: mean(queue), bdp: mean(bdp) };
    });
    await Promise.all(flows.map((flow) => flow.stop()));
    for (const { exit, rate, queue, bdp } of results)
      console.log(`${exit}: ${rate.toFixed(2)} MiB/s, queue ${queue.toFixed(0)}, BDP ${bdp.toFixed(0)}`);
    return results;
  }

  /** The sum of the rates must be near the limit, or that was not the bottleneck. */
  async function expectEvenShares(least) {
    const [ours, theirs] = await measure(EXITS, 40);
    const total = ours.rate + theirs.rate;
    expect(total).toBeGreaterThan((least * LIMIT) / MIB);
    expect(total).toBeLessThan((1.1 * LIMIT) / MIB);
    expect(ours.rate / total).toBeGreaterThanOrEqual(0.4);
    expect(ours.rate / total).toBeLessThanOrEqual(0.6);
    expect(ours.queue / theirs.queue).toBeGreaterThan(0.75);
    expect(ours.queue / theirs.queue).toBeLessThan(1 / 0.75);
  }

  test('two exits share a rate-limited middle evenly', async () => {
    const controller = await world.node('middle').controller();
    await controller.command(`SETCONF BandwidthRate=${LIMIT} BandwidthBurst=${LIMIT}`);
    onTestFinished(() => controller.command('RESETCONF BandwidthRate BandwidthBurst'));
    // C tor passes on about three quarters of its rate, as sbws also finds of it.
    await expectEvenShares(0.7);
  });

  // A relay takes turns between circuits. Here nothing but the two windows decides the shares.
  test('two exits share one slow line evenly', async () => {
    world.network.reshapeLine('guard', { ...LINE, bytesPerSecond: LIMIT });
    onTestFinished(() => world.network.reshapeLine('guard', LINE));
    await expectEvenShares(0.8);
  });

  // Slow start ends at the first RTT that stands out, so on an open path a little jitter decides the window.
  test("on an open path, given C tor's own round trips, our Vegas makes C tor's windows", async () => {
    const { log } = world.node('torExit').daemon;
    for (let round = 0; round < 3; round++) {
      await measure(['ramsonExit'], 10);
      const from = log.length;
      await measure(['torExit'], 10);
      const windows = replay(log.slice(from));
      const ratio = mean(windows.map(({ ours, theirs }) => ours / theirs));
      console.log(`Over ${windows.length} SENDMEs our window was ${ratio.toFixed(3)} times C tor's`);
      expect(windows.length).toBeGreaterThan(500);
      // tor logs whole milliseconds, so the two can leave slow start a few SENDMEs apart.
      expect(Math.abs(ratio - 1)).toBeLessThan(0.1);
    }
  });
});

/** Feeds our Vegas what tor logged of one circuit, and gives both windows at each step after slow start. */
function replay(log) {
  const tuning = readTuning(new NetworkParams());
  const vegas = new Vegas(31, tuning, tuning.exit, new FlowStats());
  const windows = [];
  for (const line of log) {
    const [, rttMs] = /SENDME RTT: \d+, (\d+),/.exec(line) ?? [];
    if (rttMs) vegas.acknowledged(Number(rttMs) + 0.5, vegas.window, false);
    const [, theirs] = /TOR_VEGAS RTT: .* CWND: (\d+),/.exec(line) ?? [];
    if (theirs) windows.push({ ours: vegas.window, theirs: Number(theirs) });
  }
  return windows;
}
