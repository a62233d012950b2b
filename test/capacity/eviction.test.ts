import { Duplex } from 'node:stream';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { describe, expect } from 'vitest';
import { newCounts } from '../../src/main/relay/onion-roles/counts.ts';
import { RendezvousPointRole } from '../../src/main/relay/onion-roles/rendezvous-point.ts';
import { NO_BYTES } from '../../src/shared/bytes/encoding.ts';
import { DestroyReason, EndReason, RelayCommand } from '../../src/shared/cells/constants.ts';
import { encodeExtend2 } from '../../src/shared/cells/create-cells.ts';
import { encodeConfluxSwitch } from '../../src/shared/cells/flow-messages.ts';
import { MINUTE_MS } from '../../src/shared/util/time.ts';
import { simTest } from '../support/sim-world.ts';
import { blackHole, buildMany, KIB, MIB, manyAddresses, newcomerIsServed, openLinks, SITE, User } from './crowd.ts';

const GREEDY = '203.0.113.1';
const countOpen = (links) => links.filter((link) => link.isOpen).length;
const countLive = (things) => things.filter(({ ended, ending }) => !ended && !ending).length;
const fastTarget = ({ target }) => ({ ...target, ntorKey: undefined });
const beginMany = (circuit, count) => Array.from({ length: count }, () => circuit.streams.begin(SITE));

function limit({ memory: { capacity } }, limits) {
  Object.assign(capacity.limits, limits);
  return capacity;
}

describe('links', () => {
  simTest(
    '7,000 idle links do not count against MaxMemInQueues',
    async (world) => {
      const [guard] = world.relays;
      const links = openLinks(world, guard, 7000, manyAddresses);
      expect([countOpen(links), guard.memory.total, await newcomerIsServed(world)]).toEqual([7000, 0, true]);
    },
    { torrc: 'MaxMemInQueues 256 MB\nMaxMemInConnections 430 MB' },
  );

  simTest(
    'links whose buffers have grown give way, with or without a circuit',
    async (world) => {
      const [guard] = world.relays;
      const user = await User.arrive(world);
      const links = [0, 1].flatMap((circuits) =>
        openLinks(world, guard, 250, (index) => manyAddresses(2 * index + circuits), { circuits }),
      );
      for (const { peer } of links) peer.grow(138 * KIB);
      expect([await newcomerIsServed(world), await user.isServed()]).toEqual([true, true]);
      expect(guard.memory.capacity.used('memory')).toBeLessThanOrEqual(32 * MIB);
      expect(countOpen(links)).toBeGreaterThan(150);
    },
    { torrc: 'MaxMemInQueues 768 MB\nMaxMemInConnections 32 MB' },
  );

  simTest("links with no circuit go first, a listed relay's last of them, and circuits after", async (world) => {
    const [guard, middle] = world.relays;
    const listed = await world.finish(new Promise((resolve) => middle.channels.request(guard.target, resolve)));
    const [idle] = openLinks(world, guard, 1, '203.0.113.2');
    const [busy] = openLinks(world, guard, 1, GREEDY, { circuits: 100 });
    await world.run(11_000);
    const seen = [];
    for (const _ of [1, 2, 3]) {
      limit(guard, { memory: guard.memory.capacity.used('memory') - 1 }).enforce();
      await world.run(10);
      seen.push([idle.isOpen, listed.state, busy.channel.lanes.size]);
    }
    expect(seen).toEqual([
      [false, 'open', 100],
      [false, 'closed', 100],
      [false, 'closed', 99],
    ]);
  });

  for (const [name, host, setting] of [
    ['one address', GREEDY, {}],
    ['one address, that never finish their handshakes', GREEDY, { isSilent: true }],
    ['one IPv6 /48, with a circuit each', (index) => `2001:db8:1:${(index + 1).toString(16)}::1`, { circuits: 1 }],
    ['many addresses, with a circuit each', manyAddresses, { circuits: 1 }],
    ["the user's own address", '192.0.2.104', { circuits: 1 }],
  ]) {
    for (const limits of [{ memory: 4 * MIB }, { sockets: 70 }]) {
      simTest(`a flood of links from ${name} takes its own ${Object.keys(limits)}`, async (world) => {
        const [guard] = world.relays;
        const capacity = limit(guard, limits);
        const user = await User.arrive(world);
        const links = [];
        for (let round = 0; round < 3; round++) {
          const from = typeof host === 'string' ? host : (index) => host(links.length + index);
          links.push(...openLinks(world, guard, 40, from, setting));
        }
        expect([user.client.host, await user.isServed()]).toEqual(['192.0.2.104', true]);
        expect([await newcomerIsServed(world), links[0].channel.state]).toEqual([true, 'closed']);
        for (const [resource, most] of Object.entries(limits))
          expect(capacity.used(resource)).toBeLessThanOrEqual(most);
      });
    }
  }

  simTest('a listed relay gets in, and a dial of our own goes out, however full we are', async (world) => {
    const [guard, middle, exit] = world.relays;
    limit(guard, { memory: 2 * MIB });
    openLinks(world, guard, 8, GREEDY, { circuits: 100 });
    const circuits = [await world.build({}, [guard], middle), await world.build({}, [exit], guard)];
    openLinks(world, guard, 80, manyAddresses, { circuits: 2 });
    await world.run(100);
    expect(circuits.map(({ channel }) => channel.state)).toEqual(['open', 'open']);
    expect(circuits[1].ending).toBeUndefined();
  });

  simTest('connections to other ports give way by the same rule', async ({ exit, clock }) => {
    const capacity = limit(exit, { sockets: 10 });
    const connect = (host) => {
      clock.advance(1);
      const socket = Object.assign(new Duplex(), { bytesRead: 0, bytesWritten: 0 });
      capacity.adopt(socket, host, exit.memory.accounts.streams, KIB);
      return socket;
    };
    const sockets = ['203.0.113.2', ...Array(30).fill(GREEDY), '203.0.113.3'].map(connect);
    const open = sockets.flatMap(({ destroyed }, index) => (destroyed ? [] : [index]));
    expect(open).toEqual([0, 23, 24, 25, 26, 27, 28, 29, 30, 31]);
    for (const socket of sockets) socket.destroy();
  });
});

describe('circuits', () => {
  simTest(
    "8 links full of idle circuits give way to five newcomers, and to one at the flood's own address",
    async (world) => {
      const [guard] = world.relays;
      const exhausted = [];
      guard.memory.capacity.exhausted.on((resource) => exhausted.push(resource));
      const user = await User.arrive(world);
      const neighbour = world.addClient();
      const links = openLinks(world, guard, 8, neighbour.host, { circuits: 250 });
      for (const client of [...Array(5), neighbour]) {
        for (const link of links) link.create(20);
        expect(await newcomerIsServed(world, client)).toBe(true);
      }
      expect([await user.isServed(), countOpen(links), [...new Set(exhausted)]]).toEqual([true, 8, ['memory']]);
      expect(guard.memory.capacity.used('memory')).toBeLessThanOrEqual(4 * MIB);
    },
    { torrc: 'MaxMemInConnections 4 MB' },
  );

  simTest('a refusal closes nothing else', async (world) => {
    const [guard] = world.relays;
    const capacity = limit(guard, { memory: MIB });
    const [idle] = openLinks(world, guard, 1, '203.0.113.2');
    await world.run(11_000);
    const [greedy] = openLinks(world, guard, 1, GREEDY, { circuits: 1000 });
    expect(guard.circuits.counts.refusedForMemory).toBe(1000 - greedy.channel.lanes.size);
    expect([guard.circuits.all.size < 400, idle.isOpen, capacity.evictions.memory]).toEqual([true, true, 0]);
  });

  simTest("one client's circuits on a link between relays do not push out the others' there", async (world) => {
    const [, middle, exit] = world.relays;
    limit(exit, { memory: MIB / 2 });
    const quiet = await User.arrive(world);
    const flood = await buildMany(world, middle, 400, [fastTarget(exit)]);
    expect([await newcomerIsServed(world), await quiet.isServed()]).toEqual([true, true]);
    expect([flood.length, flood[0].ending?.reason]).toEqual([400, DestroyReason.RESOURCELIMIT]);
  });

  simTest('dials count against the client who causes them', async (world) => {
    const [guard] = world.relays;
    const capacity = limit(guard, { memory: 2 * MIB });
    const user = await User.arrive(world);
    const [other] = openLinks(world, guard, 1, '203.0.113.2', { circuits: 20 });
    for (const circuit of await buildMany(world, world.client, 80, [fastTarget(guard)])) {
      circuit.extend(blackHole(world)).catch(() => {});
      await world.run(5);
    }
    expect(capacity.peers.at(world.client.host).total).toBeGreaterThan(1.5 * MIB);
    expect([await newcomerIsServed(world), await user.isServed(), other.channel.lanes.size]).toEqual([true, true, 20]);
  });

  simTest("an onion-service role is charged to its circuit's peer", async (world) => {
    const [guard] = world.relays;
    const role = new RendezvousPointRole({ counts: newCounts(), defences: { admitSingleHopRendezvous: () => true } });
    await world.build({}, [guard]);
    const peer = guard.memory.capacity.peers.at(world.client.host);
    const before = peer.total;
    role.establish([...guard.circuits.all][0], Buffer.alloc(20));
    expect(peer.total).toBeGreaterThan(before);
  });

  simTest('a circuit that waits for a link keeps no slab of the buffer pool', async (world) => {
    const [guard] = world.relays;
    const count = 200;
    const circuits = await buildMany(world, world.client, count, [fastTarget(guard)]);
    const extend = encodeExtend2({ target: blackHole(world), skin: { type: 2, data: Buffer.alloc(84) } });
    setFlagsFromString('--expose-gc');
    const collect = runInNewContext('gc');
    const bufferBytes = () => {
      // A collection frees buffers in the background, and the next one waits for that.
      collect();
      collect();
      return process.memoryUsage().arrayBuffers;
    };
    const before = bufferBytes();
    for (const circuit of circuits) {
      for (let drops = 0; drops < 15; drops++) circuit.send(RelayCommand.DROP, Buffer.alloc(498));
      circuit.send(RelayCommand.EXTEND2, extend);
      world.clock.advance(3);
    }
    expect([...guard.circuits.all].filter(({ next }) => next?.stopWaiting).length).toBe(count);
    expect((bufferBytes() - before) / count).toBeLessThan(KIB);
  });
});

describe('streams', () => {
  for (const limits of [{ memory: 2 * MIB }, { sockets: 150 }]) {
    const [resource] = Object.keys(limits);

    simTest(`one circuit that has all the ${resource} is refused, and loses streams to others`, async (world) => {
      const capacity = limit(world.exit, limits);
      const user = await User.arrive(world);
      const streams = beginMany(await world.build(), 400);
      await world.run();
      const held = countLive(streams);
      expect([streams.at(-1).ended.reason, capacity.evictions[resource]]).toEqual([EndReason.RESOURCELIMIT, 0]);
      expect([await newcomerIsServed(world), await user.isServed()]).toEqual([true, true]);
      expect([held > 140, countLive(streams) < held, streams[0].ended?.by]).toEqual([true, true, 'peer']);
    });

    simTest(`streams spread over many circuits take their own ${resource}, not a busier user's`, async (world) => {
      const [, middle, exit] = world.relays;
      limit(exit, limits);
      const tabs = beginMany(await world.build(), 12);
      await world.run();
      const flood = (await buildMany(world, middle, 120, [fastTarget(exit)])).flatMap((one) => beginMany(one, 2));
      await world.run();
      expect([countLive(tabs), countLive(flood) < 200, await newcomerIsServed(world)]).toEqual([12, true, true]);
    });
  }

  simTest("a conflux set's streams count against its link", async (world) => {
    limit(world.exit, { memory: 2 * MIB });
    const { set } = await world.buildSet();
    const streams = beginMany(set, 400);
    await world.run();
    expect([countLive(streams) < 200, await newcomerIsServed(world), set.isClosed]).toEqual([true, true, false]);
  });

  simTest('streams that have ended are charged to their circuit, give way, and expire', async (world) => {
    const [, middle, exit] = world.relays;
    const capacity = limit(exit, { memory: MIB / 2 });
    const user = await User.arrive(world);
    const circuits = await buildMany(world, middle, 4, [fastTarget(exit)]);
    const before = exit.memory.accounts.streams.bytes;
    const ask = async (count) => {
      const asked = Array.from({ length: count }, (_, index) => circuits[index % 4].streams.resolve('198.51.100.7'));
      await world.run(5);
      return asked.filter(({ ended }) => ended?.resolved).length;
    };
    const peer = capacity.peers.relay(middle.target.rsaId);
    await ask(4);
    const held = peer.total;
    expect(await ask(20)).toBe(20);
    expect(peer.total - held).toBeGreaterThan(20 * 100);
    for (let round = 0; round < 200; round++) await ask(16);
    expect([capacity.evictions.memory > 0, capacity.used('memory') <= MIB / 2]).toEqual([true, true]);
    expect([await newcomerIsServed(world), exit.memory.accounts.streams.bytes > before + 10 * KIB]).toEqual([
      true,
      true,
    ]);
    world.clock.advance(2.5 * MINUTE_MS);
    expect([exit.memory.accounts.streams.bytes, countLive(circuits), await user.isServed()]).toEqual([
      before + 10 * KIB,
      4,
      true,
    ]);
  });

  simTest('a conflux gap that is never filled does not keep its messages for ever', async (world) => {
    const { set, legs } = await world.buildSet();
    legs[0].send(RelayCommand.CONFLUX_SWITCH, encodeConfluxSwitch(5));
    legs[0].lastHop.send(RelayCommand.DATA, 1, NO_BYTES);
    world.clock.advance(4 * MINUTE_MS);
    expect(world.exit.memory.accounts.reorder.bytes).toBeGreaterThan(0);
    world.clock.advance(1.5 * MINUTE_MS);
    expect([world.exit.memory.accounts.reorder.bytes, set.isClosed]).toEqual([0, true]);
  });
});
