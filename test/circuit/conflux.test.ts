import { randomBytes } from 'node:crypto';
import { describe, expect } from 'vitest';
import { OriginConflux } from '../../src/main/circuit/origin-conflux.ts';
import { RelayCommand } from '../../src/shared/cells/constants.ts';
import { ConfluxUx, encodeConfluxLink, encodeConfluxSwitch } from '../../src/shared/cells/flow-messages.ts';
import { encodeBegin } from '../../src/shared/cells/stream-messages.ts';
import { collect, simTest } from '../support/sim-world.ts';

const { BEGIN, BEGIN_DIR, DATA, END, CONFLUX_LINK, CONFLUX_SWITCH } = RelayCommand;
const CC = { congestionControl: true };
const NONE = Buffer.alloc(0);
const TO = encodeBegin({ host: '198.51.100.1', port: 80, flags: 0 });
const closed = (legs) => legs.map(({ ending }) => ending !== undefined);
const skip = ({ lastHop }, delta) => lastHop.send(CONFLUX_SWITCH, 0, encodeConfluxSwitch(delta));

/** A circuit that sends a LINK of our making, and never acknowledges the answer. */
async function linkWith(world, fields, circuit = undefined) {
  const leg = circuit ?? (await world.build(CC));
  leg.onMessage = () => true;
  leg.send(
    CONFLUX_LINK,
    encodeConfluxLink({ nonce: Buffer.alloc(32), lastSent: 0, lastReceived: 0, ux: 3, ...fields }),
  );
  await world.run();
  return leg;
}

describe('a set', () => {
  simTest('uses both legs of unequal speed, and keeps the bytes in order', async (world) => {
    const { set, legs } = await world.buildSet();
    for (const [at, link] of world.links.entries()) link.delayMs = link.peer.delayMs = at < 2 ? 4 : 9;
    const { stream, socket } = await world.connect(set.streams);
    const [up, down] = [randomBytes(3 << 20), randomBytes(3 << 20)];
    const reader = collect(stream);
    stream.write(up);
    socket.push(down);
    await world.run(3000);
    expect(socket.bytes.equals(up) && reader.bytes().equals(down)).toBe(true);
    expect(world.exit.context.stats.extra.confluxSwitchesSent).toBeGreaterThan(2);
    expect(world.exit.context.stats.extra.confluxSwitchesReceived).toBeGreaterThan(2);
    expect(closed(legs)).toEqual([false, false]);
  });

  simTest('that wants low latency waits for its fastest leg', async (world) => {
    const { set, legs } = await world.buildSet(ConfluxUx.MIN_LATENCY);
    set.members[0].firstRttMs = 1000;
    const { stream } = await world.connect(set.streams);
    stream.write(Buffer.alloc(1 << 20));
    expect(legs.map(({ lastHop }) => lastHop.window.inFlight)).toEqual([0, 124]);
  });

  simTest('looks a stream up on delivery, since its BEGIN may come later by another leg', async (world) => {
    const { legs } = await world.buildSet();
    skip(legs[1], 1);
    legs[1].lastHop.send(DATA, 9, Buffer.from('second'));
    await world.run();
    legs[0].lastHop.send(BEGIN, 9, TO);
    await world.run();
    expect(world.sockets[0].bytes.toString()).toBe('second');
  });

  simTest(
    'carries on without an idle leg, and ends with its sending leg',
    async (world) => {
      const { set, legs } = await world.buildSet();
      const { stream, socket } = await world.connect(set.streams);
      const legWhere = (isWanted) => set.members.find(isWanted).hop.wire;
      legWhere(({ sent, received }) => sent + received === 0).close();
      stream.write(Buffer.from('still here'));
      await world.run();
      expect(socket.bytes.toString()).toBe('still here');
      legWhere(({ sent }) => sent === set.lastSent).close();
      await world.run();
      expect([closed(legs), socket.destroyed]).toEqual([[true, true, true], true]);
    },
    { relays: 4 },
  );
});

describe('linking', () => {
  simTest('a new leg ends a set in use if the exit no longer knows the set', async (world) => {
    const { conflux, set } = await world.buildSet();
    await world.connect(set.streams);
    const stranger = await world.build(CC, world.relays.slice(0, 2));
    await expect(world.finish(conflux.link(stranger))).rejects.toThrow('the exit has forgotten');
    expect(set.isClosed).toBe(true);
  });

  simTest('tor#41258: after BEGIN closes the circuit, and releases the stream once', async (world) => {
    const circuit = await world.build(CC);
    const { socket } = await world.connect(circuit.streams);
    await linkWith(world, {}, circuit);
    expect([closed([circuit]), socket.destroyed, world.exit.memory.accounts.streams.bytes]).toEqual([[true], true, 0]);
  });

  simTest('needs congestion control, a known algorithm and a circuit in no set', async (world) => {
    const legs = [
      await linkWith(world, {}, await world.build()),
      await linkWith(world, { ux: 5 }),
      await linkWith(world, {}, await linkWith(world, {})),
    ];
    expect([closed(legs), world.exit.circuits.conflux.size]).toEqual([[true, true, true], 0]);
  });

  simTest('tor#41232: nonces that differ in their last byte are separate sets', async (world) => {
    await linkWith(world, {});
    await linkWith(world, { nonce: Buffer.concat([Buffer.alloc(31), Buffer.of(1)]) });
    expect(world.exit.circuits.conflux.size).toBe(2);
  });

  simTest('tor#40897: with a false count leaves the leg in no set', async (world) => {
    const legs = [
      await linkWith(world, {}),
      await linkWith(world, { lastSent: 1 }),
      await linkWith(world, { lastReceived: 2 ** 60 }),
    ];
    expect([closed(legs), world.exit.circuits.conflux.size]).toEqual([[true, true, true], 0]);
  });

  simTest(
    'tor#40841: one leg too many is closed alone',
    async (world) => {
      expect(closed([await linkWith(world, {}), await linkWith(world, {}), await linkWith(world, {})])).toEqual([
        false,
        false,
        true,
      ]);
    },
    { params: { cfx_max_legs_set: 2 } },
  );

  simTest(
    "tor#41306: a closed set's nonce starts afresh at the exit, and is not revived at the client",
    async (world) => {
      const { conflux, set, legs } = await world.buildSet();
      await world.connect(set.streams);
      for (const leg of legs) leg.close();
      await world.run();
      await expect(world.finish(conflux.link(await world.build(CC)))).rejects.toThrow('no room for a conflux leg');
      const fresh = Object.assign(new OriginConflux(world.client.context, 3), { nonce: conflux.nonce });
      await world.run();
      await world.finish(fresh.link(await world.build(CC)));
      expect((await world.connect(fresh.set.streams)).stream.isConnected).toBe(true);
    },
  );

  simTest('tor#40801: before LINKED_ACK the first leg carries the answers, and may close', async (world) => {
    const [first, second] = [await linkWith(world, {}), await linkWith(world, {})];
    const { stream, socket } = await world.connect(first.streams);
    const reader = collect(stream);
    socket.push(Buffer.from('hello'));
    second.close();
    await world.run();
    expect([reader.bytes().toString(), closed([first])]).toEqual(['hello', [false]]);
  });

  simTest('tor#41243: BEGIN_DIR on a leg is refused', async (world) => {
    const { legs } = await world.buildSet();
    legs[0].lastHop.send(BEGIN_DIR, 1, NONE);
    await world.run();
    expect([closed(legs), world.exit.dirStreams]).toEqual([[true, true], []]);
  });
});

describe('reordering', () => {
  simTest('tor#41056: SWITCH may fill its cell', async (world) => {
    const { legs } = await world.buildSet();
    legs[0].lastHop.send(BEGIN, 9, TO);
    legs[1].lastHop.send(CONFLUX_SWITCH, 0, Buffer.concat([encodeConfluxSwitch(1), Buffer.alloc(486)]));
    legs[1].lastHop.send(DATA, 9, Buffer.from('x'));
    await world.run();
    expect([world.sockets[0].bytes.toString(), encodeConfluxSwitch(1).length]).toEqual(['x', 4]);
  });

  simTest('a number that was already delivered closes the set', async (world) => {
    const { legs } = await world.buildSet();
    for (const { lastHop } of legs) lastHop.send(DATA, 9, NONE);
    await world.run();
    expect(closed(legs)).toEqual([true, true]);
  });

  simTest('tor#41155: a huge SWITCH does not wrap around', async (world) => {
    const { legs } = await world.buildSet();
    skip(legs[0], 2 ** 32 - 1);
    skip(legs[0], 1);
    legs[0].lastHop.send(BEGIN, 9, TO);
    await world.run();
    expect([closed(legs), world.sockets]).toEqual([[true, true], []]);
  });

  const flood = async (world, leg, cells) => {
    skip(leg, 1);
    for (let count = 0; count < cells; count++) leg.lastHop.sendData(9, NONE, 0, 0);
    await world.run();
  };

  simTest(
    'tor#41155, tor#41251: the queue is bounded, and its memory comes back',
    async (world) => {
      const { legs } = await world.buildSet();
      await flood(world, legs[0], 100);
      expect([closed(legs), world.exit.memory.accounts.reorder.bytes]).toEqual([[false, false], 52_800]);
      await flood(world, legs[0], 1);
      expect([closed(legs), world.exit.memory.accounts.reorder.bytes]).toEqual([[true, true], 0]);
    },
    { params: { cfx_max_oooq_bytes: 52_800 } },
  );

  simTest('tor#41155: memory pressure closes the set that hoards', async (world) => {
    const { legs } = await world.buildSet();
    const other = await world.build();
    world.exit.memory.limit = world.exit.memory.total + 500_000;
    await flood(world, legs[0], 2000);
    expect(closed([...legs, other])).toEqual([true, true, false]);
  });

  simTest('tor#41162, tor#41260, tor#40842: delivery stops when a waiting message closes the set', async (world) => {
    const { legs } = await world.buildSet();
    skip(legs[1], 1);
    legs[1].lastHop.send(RelayCommand.CONNECTED, 9, NONE);
    legs[1].lastHop.send(BEGIN, 10, TO);
    await world.run();
    legs[0].lastHop.send(BEGIN, 9, TO);
    legs[0].lastHop.send(END, 9, NONE);
    await world.run();
    expect([closed(legs), world.exit.exit.counts.BEGIN]).toEqual([[true, true], 1]);
  });

  simTest(
    'tor#41263: a leg that overflows on sending SWITCH is not used again',
    async (world) => {
      const { set, legs } = await world.buildSet();
      const { stream } = await world.connect(set.streams);
      const other = set.members.find(({ sent }) => sent === 0);
      other.firstRttMs = Number.MIN_VALUE;
      for (let count = 0; count < 49; count++) other.hop.send(RelayCommand.DROP, 0, NONE);
      stream.write(Buffer.from('x'));
      await world.run();
      expect([closed(legs), set.dataRoom(), stream.ended.by]).toEqual([[true, true], 0, 'circuit']);
    },
    { params: { circ_max_cell_queue_size: 50 } },
  );

  simTest(
    'tor#40827, tor#40908, tor#41262: with the last leg go the streams, and nothing more is sent',
    async (world) => {
      const { set, legs } = await world.buildSet();
      const { stream, socket } = await world.connect(set.streams);
      const endings = [];
      stream.onEnded = (end) => endings.push(end.by);
      for (const leg of legs) leg.close();
      stream.write(Buffer.from('late'));
      socket.push(Buffer.from('late'));
      await world.run();
      expect([endings, stream.bytesSent, socket.destroyed, set.streams.size]).toEqual([['circuit'], 0, true, 0]);
    },
  );
});
