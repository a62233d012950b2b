import { expect, test, vi } from 'vitest';
import { Lookups } from '../../src/main/relay/dns/lookups.ts';
import { OnionQueue } from '../../src/main/relay/onion-queue.ts';
import { sleep } from '../../src/main/runtime/clock.ts';
import { between } from '../../src/shared/util/random.ts';
import { Variable } from '../../src/shared/util/signal.ts';
import { handshakeHandlers } from '../../src/workers/handshakes.ts';
import { propertyRuns, seededRandom } from '../support/seeded.ts';
import { SimWorld } from '../support/sim-world.ts';
import { MIB, SITE, User } from './crowd.ts';
import { GreedyPeer, MOVES } from './greedy-peer.ts';

// Ids, time-outs and hash secrets follow the seed too, so that a failure can be had again.
const chance = vi.hoisted(() => ({ random: Math.random }));
vi.mock('node:crypto', async (original) => ({
  ...(await original()),
  randomInt: (low, high) =>
    (high === undefined ? 0 : low) + Math.floor(chance.random() * (high === undefined ? low : high - low)),
}));

const LIMITS = { memory: 2 * MIB, sockets: 120 };
const QUEUE_BYTES = 2 * MIB;
const HANDSHAKE_MS = 0.25;
const SETTINGS = [
  { torrc: '', longestWaitMs: 100 },
  { torrc: 'BandwidthRate 1 MB\nBandwidthBurst 1 MB', longestWaitMs: 500 },
];
const { seed, numRuns } = propertyRuns(SETTINGS.length);

/** The product's own queue, in front of one worker that takes virtual time. */
function queueHandshakes(relay) {
  const runUrgent = async (_kind, input) => {
    const busyMs = input.count * HANDSHAKE_MS;
    await sleep(relay.clock, busyMs);
    return { ...handshakeHandlers.answerHandshakes(input), busyMs };
  };
  const options = new Variable({ MaxOnionQueueDelay: 50 });
  const queue = new OnionQueue({ ...relay, options, keys: relay, workers: { size: 1, runUrgent } });
  relay.onionQueue.submit = (...request) => queue.submit(...request);
  return () => queue.close();
}

/** The product's own table of look-ups, in front of a name server that answers one name only. */
function queueLookups({ log, memory, clock, resolver }) {
  const lookups = new Lookups(log, memory);
  const { promise: closed, close } = closable();
  resolver.resolve = (name, { peer, circuit }) =>
    lookups.wait(name, [peer, circuit], () =>
      name === 'site.test' ? sleep(clock, 5).then(() => ({ ipv4: SITE.host, ttl: 60 })) : closed,
    );
  return () => close('transient');
}

function closable() {
  const result = {};
  result.promise = new Promise((close) => Object.assign(result, { close }));
  return result;
}

function shuffled(random, items) {
  const left = [...items];
  return items.map(() => left.splice(between(random, 0, left.length), 1)[0]);
}

test.each(Array.from({ length: numRuns }, (_, run) => run))(
  'modest users are served whatever one greedy peer does, run %d',
  async (run) => {
    const random = seededRandom(seed + 1000 * run);
    chance.random = seededRandom(seed + 1000 * run + 1);
    const { torrc, longestWaitMs } = SETTINGS[run % SETTINGS.length];
    const world = new SimWorld({ torrc });
    const stops = [...world.relays.map(queueHandshakes), queueLookups(world.exit)];
    for (const { memory } of world.relays) {
      Object.assign(memory.capacity.limits, LIMITS);
      memory.limit = QUEUE_BYTES;
    }
    const [chatty, silent] = [await User.arrive(world), await User.arrive(world)];
    const peer = new GreedyPeer(world, random);
    const played = [];
    for (const [name, move] of shuffled(random, Object.entries(MOVES))) {
      played.push(name);
      const after = `after ${played.join('; ')}`;
      await move(peer);
      expect(await chatty.isServed(longestWaitMs), `a user's wait ${after}`).toBe(true);
      const newcomer = await User.arrive(world, { host: 'site.test' }).catch((error) =>
        expect.fail(`${error} ${after}`),
      );
      expect(await newcomer.isServed(longestWaitMs), `a newcomer (${newcomer.stream.ended?.reason}) ${after}`).toBe(
        true,
      );
      newcomer.client.close();
      expect(silent.stream.ended, `a silent user ${after}`).toBeUndefined();
      for (const { memory } of world.relays) {
        memory.enforce();
        expect(memory.total).toBeLessThanOrEqual(QUEUE_BYTES);
        for (const [resource, most] of Object.entries(LIMITS))
          expect(memory.capacity.used(resource)).toBeLessThanOrEqual(most);
      }
    }
    expect(await silent.isServed(longestWaitMs)).toBe(true);
    // Or the moves have become too small to show anything.
    for (const relay of [world.relays[0], world.exit])
      expect(relay.memory.capacity.evictions.memory).toBeGreaterThan(0);
    for (const stop of stops) stop();
    await world.close();
  },
);
