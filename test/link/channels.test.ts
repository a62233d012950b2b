import { describe, expect } from 'vitest';
import { CellCommand } from '../../src/shared/cells/constants.ts';
import { encodeLinkCell } from '../../src/shared/cells/link-cells.ts';
import { DAY_MS, MINUTE_MS } from '../../src/shared/util/time.ts';
import { SimTransport } from '../support/sim-transport.ts';
import { collect, simTest } from '../support/sim-world.ts';

const request = (world, from, target) => world.finish(new Promise((resolve) => from.channels.request(target, resolve)));

/** A connection that completes TLS and then says nothing. */
function silentPeer(world, relay) {
  return relay.channels.accept(new SimTransport(world.clock), { host: '203.0.113.9', port: 1 });
}

describe('finding a channel', () => {
  simTest('requests share one dial, and the other relay uses the link back', async (world) => {
    const [a, b] = world.relays;
    const pair = await world.finish(
      Promise.all([1, 2].map(() => new Promise((resolve) => a.channels.request(b.target, resolve)))),
    );
    await world.run();
    const back = await request(world, b, a.target);
    expect([pair[0] === pair[1], world.links.length, back.isInitiator, back.isCanonical]).toEqual([
      true,
      1,
      false,
      true,
    ]);
  });

  simTest('a link that is not canonical is reused only for its own address', async (world) => {
    const [a, b] = world.relays;
    const first = await request(world, a, b.target);
    const elsewhere = { ...b.target, orPorts: [{ host: '192.0.2.99', port: 1 }] };
    expect(await request(world, a, elsewhere)).toBe(first);
    first.netinfo = { ...first.netinfo, myAddresses: [] };
    expect(await request(world, a, b.target)).toBe(first);
    expect(await request(world, a, elsewhere)).toBeInstanceOf(Error);
  });

  simTest('of two links between two relays, the newer is retired and closed', async (world) => {
    const [a, b] = world.relays;
    a.channels.request(b.target, () => {});
    await world.run(1);
    b.channels.request(a.target, () => {});
    await world.run(2000);
    expect([
      world.links.length,
      ...[a, b].map(({ channels }) => [...channels.all].map(({ isInitiator }) => isInitiator)),
    ]).toEqual([2, [true], [false]]);
  });

  simTest('a link a week old keeps its circuits and gets no more', async (world) => {
    const old = await world.build({}, [world.exit]);
    world.client.channels.upkeep.tend(
      Object.assign(old.channel, { createdMs: -7 * DAY_MS }),
      world.clock.monotonicMs(),
    );
    const fresh = await world.build({}, [world.exit]);
    await world.run(2000);
    expect([fresh.channel === old.channel, old.ending]).toEqual([false, undefined]);
    old.close();
    await world.run(2000);
    expect(old.channel.state).toBe('closed');
  });

  simTest('a failed dial is not repeated for a minute', async (world) => {
    const nobody = { ...world.exit.target, orPorts: [{ host: '192.0.2.99', port: 1 }] };
    await request(world, world.client, nobody);
    expect((await request(world, world.client, nobody)).message).toContain('failed a moment ago');
    await world.run(MINUTE_MS);
    await request(world, world.client, nobody);
    expect(world.links.length).toBe(2);
  });
});

describe('time', () => {
  simTest('an unfinished handshake ends after a minute', async (world) => {
    const channel = silentPeer(world, world.exit);
    await world.run(59_000);
    expect(channel.state).toBe('handshaking');
    await world.run(3000);
    expect(channel.failure.error.message).toBe('the handshake timed out');
  });

  simTest(
    'idle links end after 3 to 4.5 minutes for a client and 45 to 75 between relays, with keep-alives',
    async (world) => {
      const [a, b] = world.relays;
      const channels = [await request(world, world.client, b.target), await request(world, a, b.target)];
      const statesAfter = (minutes) => {
        world.clock.advance(minutes * MINUTE_MS - world.clock.monotonicMs());
        return channels.map(({ state }) => state);
      };
      expect([2.9, 4.6, 44].map(statesAfter)).toEqual([
        ['open', 'open'],
        ['closed', 'open'],
        ['closed', 'open'],
      ]);
      expect(b.channels.counts.paddingReceived).toBe(8);
      expect(statesAfter(76)).toEqual(['closed', 'closed']);
    },
  );

  simTest(
    'a peer that reads nothing for ten keep-alive periods is dropped',
    async (world) => {
      await world.build({}, [world.exit]);
      world.links[0].peer.isStalled = true;
      world.clock.advance(120_000);
      expect(world.exit.log.lines.at(-1)).toContain('the peer stopped reading');
    },
    { torrc: 'KeepalivePeriod 10' },
  );

  simTest("only a client's link that has carried a full circuit is padded, every 1.5 to 9.5 s", async (world) => {
    const sent = () => world.nodes.map(({ channels }) => channels.upkeep.counts.paddingSent);
    await world.build({}, [world.relays[0]]);
    world.clock.advance(MINUTE_MS);
    expect(sent()).toEqual([0, 0, 0, 0]);
    await world.build();
    world.clock.advance(4 * MINUTE_MS);
    const [guard, middle, exit, client] = sent();
    expect([middle, exit, guard > 0, client > 0]).toEqual([0, 0, true, true]);
    expect(guard + client).toBeGreaterThan(240 / 9.5);
    expect(guard + client).toBeLessThan(240 / 1.5);
  });

  simTest('a client can negotiate padding off, or pad alone and less often', async (world) => {
    const [none, reduced] = ['ConnectionPadding 0', 'ReducedConnectionPadding 1'].map((torrc) =>
      world.addClient(torrc),
    );
    for (const client of [none, reduced]) await world.build({}, world.relays, client);
    world.clock.advance(140_000);
    const [guardSent, noneSent, reducedSent] = [world.relays[0], none, reduced].map(
      ({ channels }) => channels.upkeep.counts.paddingSent,
    );
    expect([guardSent, noneSent, reducedSent >= 9 && reducedSent <= 15]).toEqual([0, 0, true]);
  });

  simTest("the consensus can turn off a single onion service's padding", async (world) => {
    const [exempt, padded] = [0, 1].map((value) => {
      const service = world.addClient('HiddenServiceSingleHopMode 1');
      service.params.update(new Map([['nf_pad_single_onion', value]]));
      return service;
    });
    for (const service of [exempt, padded]) await world.build({}, world.relays, service);
    world.clock.advance(140_000);
    expect([exempt, padded].map(({ channels }) => channels.upkeep.counts.paddingSent > 0)).toEqual([false, true]);
  });
});

describe('an open link', () => {
  simTest('drops unknown cells, long ones too, and a second VERSIONS or NETINFO', async (world) => {
    const channel = await request(world, world.client, world.exit.target);
    for (const [command, length] of [
      [99, 0],
      [200, 65_535],
      [CellCommand.VERSIONS, 2],
      [CellCommand.NETINFO, 0],
    ]) {
      world.links[0].write(encodeLinkCell(4, command, Buffer.alloc(length)));
    }
    expect((await world.build({}, [world.exit])).channel).toBe(channel);
  });

  simTest('tor#41240: ends on CERTS', async (world) => {
    const channel = await request(world, world.client, world.exit.target);
    world.links[0].write(encodeLinkCell(4, CellCommand.CERTS, Buffer.of(0)));
    await world.run();
    expect([channel.state, world.exit.channels.size]).toEqual(['closed', 0]);
  });
});

describe('memory', () => {
  simTest('unfinished handshakes give way to a new link, oldest first', async (world) => {
    const { exit } = world;
    exit.memory.capacity.limits.memory = 4 << 20;
    const silent = Array.from({ length: 200 }, () => silentPeer(world, exit));
    expect([silent[0].state, silent.at(-1).state, exit.memory.capacity.used('memory') <= 4 << 20]).toEqual([
      'closed',
      'securing',
      true,
    ]);
    expect((await request(world, world.client, exit.target)).state).toBe('open');
  });

  simTest('at the limit, stalled circuits go, and idle and flowing ones stay', async (world) => {
    const [guard] = world.relays;
    const hoarder = world.addClient();
    const [idle, flowing] = [
      await world.build({}, world.relays, hoarder),
      await world.build({ congestionControl: true }),
    ];
    const stalled = [];
    for (let count = 0; count < 12; count++)
      stalled.push(await world.connect((await world.build({}, world.relays, hoarder)).streams));
    const good = await world.connect(flowing.streams);
    const reader = collect(good.stream);
    const sheddings = [];
    guard.memory.limit = guard.memory.total + (2 << 20);
    guard.memory.shed.on((shedding) => sheddings.push(shedding));
    // The link takes one write and then stalls, so that only the circuits' queues grow.
    const toHoarder = world.links.find(({ from }) => from === hoarder.host).peer;
    toHoarder.isStalled = true;
    good.socket.push(Buffer.alloc(3 << 20));
    for (const { socket } of stalled) {
      socket.push(Buffer.alloc(500 * 498));
      await world.run(10);
    }
    await world.run(1500);
    expect([reader.bytes().length, flowing.ending, idle.ending]).toEqual([3 << 20, undefined, undefined]);
    expect(
      [...guard.circuits.all].filter(({ previous }) => previous.remote.host === hoarder.host).length,
    ).toBeGreaterThan(1);
    expect([sheddings[0].closed > 0, sheddings[0].freed.cells > 0, guard.memory.underPressure]).toEqual([
      true,
      true,
      true,
    ]);
    expect(guard.log.lines.some((line) => line.startsWith("[notice] We're low on memory"))).toBe(true);
  });
});

describe('bandwidth', () => {
  for (const [name, torrc, bytesPerSecond] of [
    ['BandwidthRate', 'BandwidthRate 200000\nBandwidthBurst 200000', 200_000],
    ['RelayBandwidthRate', 'RelayBandwidthRate 300000\nRelayBandwidthBurst 300000', 300_000],
    ['PerConnBWRate', 'PerConnBWRate 100000\nPerConnBWBurst 100000', 100_000],
  ]) {
    simTest(
      `${name} holds a download to its rate`,
      async (world) => {
        const { stream, socket } = await world.connect((await world.build()).streams);
        collect(stream);
        for (let count = 0; count < 200; count++) socket.push(Buffer.alloc(30_000));
        await world.run(3000);
        const before = stream.bytesReceived;
        await world.run(10_000);
        expect((stream.bytesReceived - before) / 10 / bytesPerSecond).toBeGreaterThan(0.85);
        expect((stream.bytesReceived - before) / 10 / bytesPerSecond).toBeLessThan(1);
      },
      { torrc },
    );
  }
});
