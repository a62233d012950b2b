import { expect } from 'vitest';
import { NO_BYTES } from '../../src/shared/bytes/encoding.ts';
import { CellCommand, RelayCommand } from '../../src/shared/cells/constants.ts';
import { encodeConfluxSwitch } from '../../src/shared/cells/flow-messages.ts';
import { encodeResolve } from '../../src/shared/cells/stream-messages.ts';
import { simTest } from '../support/sim-world.ts';
import { buildMany, KIB, MIB, newcomerIsServed, openLinks, SITE, User } from './crowd.ts';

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

/** How many `things` have happened by the end of the turn in which the first does. */
function countFirstTurn(world) {
  const tally = { all: 0, inFirstTurn: undefined };
  tally.note = () => tally.all++ === 0 && world.clock.soon(() => Object.assign(tally, { inFirstTurn: tally.all }));
  return tally;
}

simTest(
  "one peer's costly cells on many links wait for later turns, and another's do not wait for them",
  async (world) => {
    const [guard] = world.relays;
    const links = openLinks(world, guard, 40, GREEDY);
    const [modest] = openLinks(world, guard, 1, '203.0.113.2');
    const now = world.clock.monotonicMs.bind(world.clock);
    const served = [];
    world.clock.monotonicMs = () => now() + served.length * 0.2;
    guard.defences.admitCreate = (host) => served.push(host);
    for (const link of links) link.create(62);
    modest.create(20);
    await world.run(50);
    expect(served.lastIndexOf(modest.channel.remote.host)).toBeLessThan(4 * 31);
    expect([...links, modest].map(({ channel }) => channel.lanes.size)).toEqual([...links.map(() => 62), 20]);
  },
);

simTest('a link that closes while its cells wait leaves nothing behind', async (world) => {
  const [guard] = world.relays;
  const links = openLinks(world, guard, 5, GREEDY);
  const now = world.clock.monotonicMs.bind(world.clock);
  let served = 0;
  world.clock.monotonicMs = () => now() + served;
  guard.defences.admitCreate = () => {
    if (++served === 40) for (const { channel } of links) channel.close();
    return false;
  };
  for (const link of links) link.create(31);
  await world.run(50);
  expect([served, guard.memory.accounts.links.bytes]).toEqual([40, 0]);
});

simTest('cells that waited for their turn are handled before the end that came after them', async (world) => {
  const [guard] = world.relays;
  const links = openLinks(world, guard, 3, GREEDY);
  const now = world.clock.monotonicMs.bind(world.clock);
  let served = 0;
  world.clock.monotonicMs = () => now() + served;
  guard.defences.admitCreate = () => ++served < 0;
  for (const link of links) {
    link.create(31);
    link.destroy();
  }
  await world.run(50);
  expect([served, guard.channels.size]).toEqual([93, 0]);
});

simTest('the circuits of a lost link are closed some hundreds in each turn', async (world) => {
  const [guard] = world.relays;
  const [link] = openLinks(world, guard, 1, GREEDY, { circuits: 2000 });
  const tally = countFirstTurn(world);
  for (const { owner } of link.channel.lanes.values()) owner.onClosed(tally.note);
  link.channel.close();
  expect(tally.all).toBe(512);
  await world.run(1);
  expect([tally.all, guard.memory.accounts.circuits.bytes]).toEqual([2000, 0]);
});

simTest("the sockets of a circuit's streams are closed some dozens in each turn", async (world) => {
  const circuit = await world.build({ congestionControl: true });
  for (let count = 0; count < 400; count++) circuit.streams.begin(SITE);
  await world.run(200);
  const tally = countFirstTurn(world);
  for (const socket of world.sockets) socket.destroySoon = () => [tally.note(), socket.destroy()];
  circuit.close();
  await world.run(100);
  expect([tally.inFirstTurn <= 128, tally.all]).toEqual([true, 400]);
});

simTest('circuits that end on a stalled link between relays do not make it the first to be shed', async (world) => {
  const [guard, middle] = world.relays;
  const circuits = await buildMany(world, world.client, 1100, [guard.target, middle.target]);
  const between = world.links.find(({ from }) => from === guard.host);
  const channel = [...guard.channels.all].find(({ peer }) => peer);
  stopReading({ peer: between });
  for (const circuit of circuits) circuit.close();
  await world.run(1000);
  expect(channel.outbox.destroysWaiting).toBeGreaterThan(1024);
  expect(channel.oldestDataMs()).toBeGreaterThan(world.clock.monotonicMs());
});

simTest('a circuit whose create cell never left needs no DESTROY', async (world) => {
  const [guard, middle] = world.relays;
  await world.build({}, [guard, middle]);
  const channel = [...guard.channels.all].find(({ peer }) => peer);
  stopReading({ peer: world.links.find(({ from }) => from === guard.host) });
  const circuits = await buildMany(world, world.client, 100, [guard.target]);
  for (const circuit of circuits) circuit.extend(middle.target, {}).catch(() => {});
  await world.run(50);
  const unsent = [...channel.lanes.values()].filter(({ length }) => length > 0).length;
  for (const circuit of circuits) circuit.close();
  await world.run(50);
  expect([unsent > 0, channel.outbox.destroysWaiting]).toEqual([true, 100 - unsent]);
});

simTest(
  'when the source ports toward a destination run out, whoever holds most of them gives one up',
  async (world) => {
    const PORTS = 40;
    const connect = world.exit.outbound.connect;
    world.exit.outbound.sourcePortCount = PORTS;
    world.exit.outbound.connect = (to) => {
      const taken = world.sockets.filter((socket) => !socket.destroyed && socket.hasPort).length;
      world.connectError = taken < PORTS ? null : 'EADDRNOTAVAIL';
      const socket = Object.assign(connect(to), { hasPort: taken < PORTS });
      return Object.assign(socket, { resetAndDestroy: () => socket.destroy() });
    };
    const [greedy, modest] = [await world.build(), await world.build()];
    const open = (circuit, count) => Array.from({ length: count }, () => circuit.streams.begin(SITE));
    const alive = (streams) => streams.filter(({ isConnected, ended }) => isConnected && !ended).length;
    const many = open(greedy, PORTS + 10);
    await world.run(100);
    const few = open(modest, 5);
    await world.run(100);
    many.push(...open(greedy, 10));
    await world.run(100);
    expect([alive(many), alive(few)]).toEqual([PORTS - 5, 5]);
    // The range is wider now, and the rest of it is taken by connections that have closed.
    world.exit.outbound.sourcePortCount = 2 * PORTS;
    few.push(...open(modest, 5));
    await world.run(100);
    expect([alive(many), alive(few)]).toEqual([PORTS - 5, 5]);
  },
);

simTest('directory requests are taken some dozens in each turn, though their work comes later', async (world) => {
  const [guard] = world.relays;
  const circuit = await world.build({}, [guard]);
  const tally = countFirstTurn(world);
  guard.dirStreams.push = tally.note;
  for (let count = 0; count < 120; count++) circuit.streams.beginDir();
  await world.run(100);
  expect([tally.inFirstTurn, tally.all]).toEqual([31, 120]);
});
