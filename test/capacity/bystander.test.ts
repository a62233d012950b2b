import { expect } from 'vitest';
import { NO_BYTES } from '../../src/shared/bytes/encoding.ts';
import { CellCommand, RelayCommand } from '../../src/shared/cells/constants.ts';
import { encodeConfluxSwitch } from '../../src/shared/cells/flow-messages.ts';
import { encodeResolve } from '../../src/shared/cells/stream-messages.ts';
import { simTest } from '../support/sim-world.ts';
import { KIB, MIB, newcomerIsServed, openLinks, User } from './crowd.ts';

const GREEDY = '203.0.113.1';

/** From now on its socket is full, so KIST gives it nothing. */
function stopReading(link) {
  link.peer.unsentBytes = 2 ** 31;
}

/** Each is answered with a DESTROY. */
function createBadly(link, count) {
  link.create(count, CellCommand.CREATE2, Buffer.of(0, 99, 0, 0));
}

simTest('DESTROYs that a peer has let pile up do not go ahead of other links at a rate limit', async (world) => {
  const [guard] = world.relays;
  const user = await User.arrive(world);
  const [link] = openLinks(world, guard, 1, GREEDY);
  stopReading(link);
  createBadly(link, 600);
  await world.run(50);
  guard.options.set({ ...guard.options.current, BandwidthRate: 100 * KIB, BandwidthBurst: 100 * KIB });
  link.peer.unsentBytes = 0;
  await world.run(200);
  for (let count = 0; count < 5; count++) {
    await world.run(13);
    expect(await user.isServed()).toBe(true);
  }
  expect(link.channel.outbox.destroysWaiting).toBeGreaterThan(100);
  await world.run(2500);
  expect(link.channel.outbox.destroysWaiting).toBe(0);
});

simTest("DESTROYs spread over many links are shed with those links, and not others' circuits", async (world) => {
  const [guard] = world.relays;
  guard.memory.limit = MIB / 8;
  const user = await User.arrive(world);
  const links = openLinks(world, guard, 30, GREEDY);
  for (const link of links) {
    stopReading(link);
    createBadly(link, 100);
    await world.run(5);
  }
  expect([await user.isServed(), await newcomerIsServed(world)]).toEqual([true, true]);
  expect([guard.memory.total < guard.memory.limit, links[0].isOpen]).toEqual([true, false]);
});

simTest(
  'requests that waited behind a conflux gap are served a few in each turn, and sets take turns',
  async (world) => {
    const sets = [];
    for (const count of [1000, 1]) {
      const { legs } = await world.buildSet();
      legs[0].send(RelayCommand.CONFLUX_SWITCH, encodeConfluxSwitch(1));
      for (let id = 1; id <= count; id++) legs[0].lastHop.send(RelayCommand.RESOLVE, id, encodeResolve(`of.${count}`));
      sets.push(legs);
      await world.run();
    }
    const names = [];
    let inFirstTurn = Number.POSITIVE_INFINITY;
    world.exit.resolver.resolve = (name) => {
      if (names.push(name) === 1) world.clock.soon(() => (inFirstTurn = names.length));
      return new Promise(() => {});
    };
    for (const legs of sets) legs[1].lastHop.send(RelayCommand.DATA, 9999, NO_BYTES);
    await world.run();
    expect(names.length).toBe(1001);
    expect(inFirstTurn).toBeLessThan(300);
    expect(names.indexOf('of.1')).toBeLessThan(500);
  },
);

simTest('needless links to a listed relay count against the client who had them dialled', async (world) => {
  const [guard, middle] = world.relays;
  const { peers } = guard.memory.capacity;
  const proxy = { host: '203.0.113.9', channels: middle.channels, target: middle.target };
  const circuits = [];
  for (let count = 0; count < 10; count++) circuits.push(await world.build({}, [guard]));
  world.relays.push(proxy);
  const through = (port) => ({ ...middle.target, orPorts: [{ host: proxy.host, port }] });
  await world.finish(Promise.all(circuits.map((circuit, index) => circuit.extend(through(1 + index)))));
  const sockets = () => [peers.at(world.client.host), peers.relay(middle.target.rsaId)].map((one) => one.sockets.total);
  expect(sockets()).toEqual([10, 0]);
  world.clock.advance(61_000);
  expect(sockets()).toEqual([10, 0]);
});

simTest("stuck writes are shed before others' circuits, though a cell waits behind each", async (world) => {
  const [guard] = world.relays;
  const user = await User.arrive(world);
  const links = openLinks(world, guard, 10, GREEDY);
  for (const link of links) {
    Object.assign(link.peer, { isStalled: true, chunkBytes: 64 * KIB });
    link.create(127);
  }
  await world.run(20);
  for (const link of links) link.create(1);
  await world.run(1000);
  guard.memory.limit = guard.memory.total + 100;
  expect([await user.isServed(), links.some(({ isOpen }) => !isOpen)]).toEqual([true, true]);
});
