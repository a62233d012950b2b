import { describe, expect } from 'vitest';
import { CellCommand } from '../../src/shared/cells/constants.ts';
import { collect, rawLane, simTest } from '../support/sim-world.ts';

const KB = 1024;
const MB = 1024 * KB;
const CC = { congestionControl: true };
const DOWNLOAD = Buffer.alloc(4 * MB);

/** Streams whose destinations have more to send than can go. `taken` is what the exit has read of it. */
async function startDownloads(world, circuit, count) {
  const streams = Array.from({ length: count }, () =>
    circuit.streams.begin({ host: '198.51.100.1', port: 80, flags: 0 }),
  );
  await world.run(400);
  const sockets = world.sockets.slice(-count);
  for (const socket of sockets) socket.push(DOWNLOAD);
  return { streams, taken: () => sockets.reduce((sum, socket) => sum + DOWNLOAD.length - socket.readableLength, 0) };
}

/** The longest that a byte takes to reach the destination and come back, in steps of 10 ms. */
async function longestRoundTripMs(world, { stream, socket }, count) {
  const reader = collect(stream);
  let longestMs = 0;
  for (let sent = 1; sent <= count; sent++) {
    const startMs = world.clock.monotonicMs();
    stream.write(Buffer.of(1));
    while (socket.bytes.length < sent) await world.run(10);
    socket.push(Buffer.of(1));
    while (reader.bytes().length < sent) await world.run(10);
    longestMs = Math.max(longestMs, world.clock.monotonicMs() - startMs);
    await world.run(100);
  }
  return longestMs;
}

function limit(node, settings) {
  node.options.set({ ...node.options.current, ...settings });
}

simTest(
  'an exit at its BandwidthRate answers a bystander at once, while one circuit makes 300 downloads',
  async (world) => {
    const bystander = await world.connect((await world.build(CC, world.relays, world.addClient())).streams);
    const circuit = await world.build(CC);
    limit(world.exit, { BandwidthRate: MB, BandwidthBurst: MB });
    const { streams, taken } = await startDownloads(world, circuit, 300);
    const readers = streams.map(collect);
    const startMs = world.clock.monotonicMs();
    expect(await longestRoundTripMs(world, bystander, 15)).toBeLessThanOrEqual(80);
    const allowed = MB * (1 + (world.clock.monotonicMs() - startMs) / 1000);
    expect(taken()).toBeLessThan(allowed + 300 * 2 * KB);
    expect(Buffer.concat(readers.map((reader) => reader.bytes())).length).toBeGreaterThan(0.7 * allowed);
    expect(readers.filter((reader) => reader.bytes().length === 0)).toEqual([]);
  },
  { relays: 2 },
);

simTest(
  'a relay at its RelayBandwidthRate carries a quiet circuit at once, beside 100 busy links',
  async (world) => {
    const [relay] = world.relays;
    const quiet = await world.connect((await world.build(CC)).streams);
    const busy = [];
    for (let count = 0; count < 100; count++) busy.push(await rawLane(world, relay, world.addClient()));
    limit(relay, { RelayBandwidthRate: 2 * MB, RelayBandwidthBurst: 64 * KB });
    const cell = Buffer.alloc(514).fill(CellCommand.RELAY, 4, 5);
    const flood = Buffer.concat(Array(200).fill(cell));
    for (const link of world.links.slice(-100)) Object.assign(link.peer, { chunkBytes: 4096 }).peer.write(flood);
    const before = relay.bandwidth.read.bytes;
    const startMs = world.clock.monotonicMs();
    expect(await longestRoundTripMs(world, quiet, 15)).toBeLessThanOrEqual(80);
    const allowed = (2 * MB * (world.clock.monotonicMs() - startMs)) / 1000;
    expect((relay.bandwidth.read.bytes - before) / allowed).toBeCloseTo(1.05, 0.8);
    expect(busy.filter(({ channel }) => channel.state !== 'open')).toEqual([]);
  },
  { relays: 2 },
);

simTest(
  'streams are not read while their circuit has no window',
  async (world) => {
    const circuit = await world.build();
    const { streams, taken } = await startDownloads(world, circuit, 100);
    world.links[0].isStalled = true;
    await world.run(200);
    const delivered = streams.reduce((sum, { buffered }) => sum + buffered, 0);
    const first = taken();
    expect(delivered).toBeGreaterThan(400 * KB);
    expect(first - delivered).toBeLessThan(61 * KB * 5 + 100 * 2 * KB);
    await world.run(1000);
    expect(taken()).toBe(first);
  },
  { relays: 2 },
);

describe('ids that all fall into one bucket of a Map', () => {
  /** The inverse of the hash that V8 gives an integer, which has no seed. */
  function unhash(hash) {
    const unshift = (value, bits) => {
      let result = value;
      for (let known = bits; known < 32; known += bits) result = value ^ (result >>> bits);
      return result;
    };
    const divide = (value, odd) => {
      let inverse = odd;
      for (let round = 0; round < 4; round++) inverse = Math.imul(inverse, 2 - Math.imul(odd, inverse));
      return Math.imul(value, inverse);
    };
    return divide(unshift(divide(unshift(divide(unshift(hash, 16), 2057), 4), 5), 12) + 1, 32_767);
  }

  simTest('cost a link no more probes than any others', async (world) => {
    const { channel } = await rawLane(world);
    const [served] = world.relays[0].channels.all;
    const ids = Array.from({ length: 30_000 }, (_, at) => unhash((at + 1) << 15));
    const owner = { laneLost() {} };
    for (const id of ids) served.acceptLane(id, owner);
    const probes = ids.map((id) => served.lanes.probes(id));
    expect(served.lanes.size).toBe(30_000);
    expect(probes.reduce((sum, count) => sum + count) / ids.length).toBeLessThan(2);
    expect(Math.max(...probes)).toBeLessThan(150);
    channel.close();
  });
});
