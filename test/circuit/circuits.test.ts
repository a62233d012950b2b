import { createPublicKey } from 'node:crypto';
import { describe, expect, vi } from 'vitest';
import { Hop } from '../../src/main/circuit/hop.ts';
import { keyHop } from '../../src/main/circuit/hop-keys.ts';
import { Writer } from '../../src/shared/bytes/writer.ts';
import { CellCommand, DestroyReason, RelayCommand } from '../../src/shared/cells/constants.ts';
import { encodeCreate2, encodeCreated2, encodeExtend2, parseExtend2 } from '../../src/shared/cells/create-cells.ts';
import { startTap } from '../../src/shared/crypto/handshakes/tap.ts';
import { ipToBytes } from '../../src/shared/policy/address.ts';
import { rawLane, simTest } from '../support/sim-world.ts';

const { EXTEND, EXTEND2, DROP } = RelayCommand;
const { TORPROTOCOL, RESOURCELIMIT } = DestroyReason;
const NONE = Buffer.alloc(0);
const SKIN = { type: 2, data: Buffer.alloc(84) };
const counts = (world) => world.relays.map(({ circuits }) => circuits.all.size);

/** Sends a message to the first hop in a cell of the given kind, whatever our client would have chosen. */
function sendAs(circuit, cellCommand, command, body) {
  const lane = [...circuit.channel.lanes.values()].find(({ owner }) => owner === circuit);
  circuit.transmit = (hop, slot) => {
    hop.cipher.seal(slot, cellCommand);
    lane.send(cellCommand, slot, 0);
  };
  circuit.hops[0].send(command, 0, body);
}

describe('creating', () => {
  simTest('CREATE_FAST, ntor and ntor-v3 each give both ends the same KH', async (world) => {
    const [{ target, circuits }] = world.relays;
    for (const variant of [{ ntorKey: undefined }, { protocols: undefined }, {}]) {
      const circuit = await world.build({}, [{ target: { ...target, ...variant } }]);
      expect([...circuits.all].at(-1).binding).toEqual(circuit.binding);
      expect(circuit.binding.length).toBe(20);
    }
    expect(circuits.creator.fastCount).toBe(1);
  });

  simTest('our EXTEND2 names an IPv6 ORPort only if there is no other', async (world) => {
    const { target } = world.exit;
    const [ipv4, ipv6] = [target.orPorts[0], { host: '2001:db8::3', port: 9001 }];
    const named = async (orPorts) => {
      const circuit = await world.build({}, [world.relays[0]]);
      const send = vi.spyOn(circuit, 'send').mockImplementation(() => {});
      circuit.extend({ ...target, orPorts }).catch(() => {});
      return parseExtend2(send.mock.calls[0][1]).target.orPorts;
    };
    expect([await named([ipv6, ipv4]), await named([ipv6])]).toEqual([[ipv4], [ipv6]]);
  });

  const refused = [
    ['CREATE', CellCommand.CREATE, Buffer.alloc(186)],
    ['TAP in CREATE2', CellCommand.CREATE2, encodeCreate2({ type: 0, data: Buffer.alloc(186) })],
    ['an unknown type', CellCommand.CREATE2, encodeCreate2({ type: 9, data: NONE })],
    ['ntor of 83 bytes', CellCommand.CREATE2, encodeCreate2({ type: 2, data: Buffer.alloc(83) })],
    ['ntor for another relay', CellCommand.CREATE2, encodeCreate2(SKIN)],
    ['a length past the cell', CellCommand.CREATE2, Buffer.of(0, 3, 2, 0)],
  ];
  for (const [name, command, body] of refused) {
    simTest(`${name} gets DESTROY and leaves the link open`, async (world) => {
      const raw = await rawLane(world);
      await raw.send(command, body);
      expect([raw.destroyReason, raw.channel.state, counts(world)[0]]).toEqual([TORPROTOCOL, 'open', 0]);
    });
  }

  simTest('an id in the wrong half gets DESTROY; id 0 and an id in use get nothing', async (world) => {
    const raw = await rawLane(world);
    await raw.send(CellCommand.CREATE_FAST, Buffer.alloc(20));
    await raw.send(CellCommand.CREATE_FAST, Buffer.alloc(20));
    raw.lane = raw.channel.acceptLane(0, raw);
    await raw.send(CellCommand.CREATE_FAST, Buffer.alloc(20));
    expect([raw.answers.length, raw.destroyReason]).toEqual([1, undefined]);
    raw.lane = raw.channel.acceptLane(5, raw);
    await raw.send(CellCommand.CREATE_FAST, Buffer.alloc(20));
    expect([raw.answers.length, raw.destroyReason]).toEqual([1, TORPROTOCOL]);
  });

  simTest('is refused while hibernating, and when the defence says so', async (world) => {
    const [guard] = world.relays;
    guard.defences.admitCreate = () => false;
    await expect(world.build()).rejects.toMatchObject({ reason: RESOURCELIMIT });
    guard.isClosing = true;
    await expect(world.build()).rejects.toMatchObject({ reason: DestroyReason.HIBERNATING });
  });

  simTest(
    'with AllowTAP, CREATE and EXTEND build a circuit that carries messages',
    async (world) => {
      const [guard, middle] = world.relays;
      const { context, pool } = world.client;
      const raw = await rawLane(world);
      const hops = [];
      const messages = [];
      const wire = {
        transmit(hop, slot) {
          hop.cipher.seal(slot, CellCommand.RELAY_EARLY);
          if (hop === hops[1]) hops[0].cipher.wrap(slot, CellCommand.RELAY_EARLY);
          raw.lane.send(CellCommand.RELAY_EARLY, slot, 0);
        },
        message: (_hop, command, body) => messages.push({ command, body }),
      };
      raw.relayCell = (_lane, command, slot) => hops.find(({ cipher }) => cipher.open(slot, command)).receive(slot, 0);
      const [first, second] = [guard, middle].map(({ tapKey }) => startTap(createPublicKey(tapKey)));
      await raw.send(CellCommand.CREATE, first.request);
      expect(raw.answers[0].command).toBe(CellCommand.CREATED);
      hops.push(new Hop(context, wire, keyHop(pool.kernel, 'client', first.finish(raw.answers[0].body))));
      hops[0].send(
        EXTEND,
        0,
        new Writer().bytes(ipToBytes(middle.host)).u16(9001).bytes(second.request).bytes(middle.target.rsaId).finish(),
      );
      await world.run();
      expect(messages[0].command).toBe(RelayCommand.EXTENDED);
      hops.push(new Hop(context, wire, keyHop(pool.kernel, 'client', second.finish(messages[0].body))));
      hops[1].send(DROP, 0, NONE);
      await world.run();
      expect(middle.circuits.counts.dropsReceived).toBe(1);
    },
    { torrc: 'AllowTAP 1' },
  );
});

describe('extending', () => {
  const bad = [
    [
      'a private address',
      (to) => encodeExtend2({ target: { ...to, orPorts: [{ host: '10.0.0.1', port: 1 }] }, skin: SKIN }),
    ],
    ['port 0', (to) => encodeExtend2({ target: { ...to, orPorts: [{ host: '192.0.2.3', port: 0 }] }, skin: SKIN })],
    ['no RSA identity', (to) => encodeExtend2({ target: { ...to, rsaId: Buffer.alloc(20) }, skin: SKIN })],
    ['the previous hop', (to, back) => encodeExtend2({ target: { ...to, rsaId: back.rsaId }, skin: SKIN })],
    [
      "the previous hop's Ed25519 key",
      (to, back) => encodeExtend2({ target: { ...to, ed25519Id: back.ed25519Id }, skin: SKIN }),
    ],
    ['TAP', (target) => encodeExtend2({ target, skin: { type: 0, data: Buffer.alloc(186) } })],
    ['CREATE_FAST', (target) => encodeExtend2({ target, skin: { type: 1, data: Buffer.alloc(20) } })],
  ];
  for (const [name, request] of bad) {
    simTest(`with ${name} closes the circuit and dials nothing`, async (world) => {
      const circuit = await world.build({}, world.relays.slice(0, 2));
      circuit.send(EXTEND2, request(world.exit.target, world.relays[0].target));
      await world.run();
      expect([counts(world), world.links.length, world.relays[1].circuits.counts.protocolViolations]).toEqual([
        [0, 0, 0],
        2,
        1,
      ]);
    });
  }

  for (const wishes of [{}, { congestionControl: true }]) {
    const format = wishes.congestionControl ? 'V1' : 'V0';
    simTest(`tor#41180: a short EXTEND or EXTEND2 closes the circuit in format ${format}`, async (world) => {
      const whole = encodeExtend2({ target: world.exit.target, skin: SKIN });
      for (const [command, body] of [
        [EXTEND2, NONE],
        [EXTEND2, whole.subarray(0, -1)],
        [EXTEND, Buffer.alloc(211)],
      ]) {
        const circuit = await world.build(wishes, [world.relays[0]]);
        sendAs(circuit, CellCommand.RELAY_EARLY, command, body);
        await world.run();
        expect(circuit.ending).toMatchObject({ reason: TORPROTOCOL, byPeer: true });
      }
    });

    simTest(
      `tor#41231: CREATED2 that cannot fit in EXTENDED2 closes the circuit in format ${format}`,
      async (world) => {
        const most = wishes.congestionControl ? 488 : 496;
        for (const [length, violations] of [
          [most, 0],
          [most + 1, 1],
        ]) {
          const circuit = await world.build(wishes, [world.relays[0]]);
          world.exit.circuits.creator.create = ({ previous }) => {
            [...previous.lanes.values()].at(-1).sendBody(CellCommand.CREATED2, encodeCreated2(Buffer.alloc(length)), 0);
          };
          await expect(world.finish(circuit.extend(world.exit.target))).rejects.toThrow();
          expect(world.relays[0].circuits.counts.protocolViolations).toBe(violations);
        }
      },
    );
  }

  simTest('in a plain RELAY cell is dropped, and twice closes the circuit', async (world) => {
    const request = encodeExtend2({ target: world.exit.target, skin: SKIN });
    const circuit = await world.build({}, world.relays.slice(0, 2));
    sendAs(circuit, CellCommand.RELAY, EXTEND2, request);
    await world.run();
    expect(circuit.ending).toBeUndefined();
    sendAs(circuit, CellCommand.RELAY_EARLY, EXTEND2, request);
    await world.run();
    expect(circuit.ending?.reason).toBe(TORPROTOCOL);
  });

  simTest('to the relay itself, by either of its keys, fails and dials nothing', async (world) => {
    const [guard, { target }] = world.relays;
    for (const key of ['rsaId', 'ed25519Id']) {
      const itself = { target: { ...target, [key]: guard.target[key] } };
      await expect(world.build({}, [guard, itself])).rejects.toMatchObject({ reason: DestroyReason.CONNECTFAILED });
    }
    expect(world.links.length).toBe(1);
  });

  simTest('to a relay with another identity, or to nobody, says which', async (world) => {
    const [guard, { target }] = world.relays;
    const through = (changes) => world.build({}, [guard, { target: { ...target, ...changes } }]);
    await expect(through({ ed25519Id: world.exit.target.ed25519Id })).rejects.toMatchObject({
      reason: DestroyReason.OR_IDENTITY,
    });
    await expect(through({ rsaId: world.exit.target.rsaId })).rejects.toMatchObject({
      reason: DestroyReason.OR_IDENTITY,
    });
    await expect(through({ orPorts: [{ host: '192.0.2.99', port: 1 }] })).rejects.toMatchObject({
      reason: DestroyReason.CONNECTFAILED,
    });
    expect((await through({})).hops.length).toBe(2);
  });

  simTest(
    'tor#41254: TRUNCATE and TRUNCATED need no body, and a truncated circuit can be extended again',
    async (world) => {
      const circuit = await world.build();
      const message = circuit.message.bind(circuit);
      const answers = [];
      circuit.message = (_hop, command, body) => answers.push([command, ...body]);
      circuit.hops[0].send(RelayCommand.TRUNCATE, 0, NONE);
      await world.run();
      expect([answers, counts(world)]).toEqual([[[RelayCommand.TRUNCATED, DestroyReason.REQUESTED]], [1, 0, 0]]);
      circuit.message = message;
      circuit.hops.length = 1;
      await world.finish(circuit.extend(world.exit.target));
      expect(counts(world)).toEqual([1, 0, 1]);
      [...world.relays[0].circuits.all][0].send(RelayCommand.TRUNCATED, NONE);
      await world.run();
      expect(circuit.ending).toMatchObject({ reason: DestroyReason.NONE, byPeer: true });
    },
  );
});

describe('relaying', () => {
  simTest('the ninth RELAY_EARLY closes the circuit', async (world) => {
    const circuit = await world.build({}, [world.relays[0]]);
    for (let count = 1; count <= 9; count++) {
      expect(circuit.ending).toBeUndefined();
      sendAs(circuit, CellCommand.RELAY_EARLY, DROP, NONE);
      await world.run(20);
    }
    expect(circuit.ending?.reason).toBe(TORPROTOCOL);
  });

  simTest('RELAY_EARLY toward the client, and a cell for no hop, close the circuit', async (world) => {
    await world.build();
    [...[...world.exit.channels.all][0].lanes.values()][0].sendBody(CellCommand.RELAY_EARLY, NONE, 0);
    const { channel } = await world.build();
    [...channel.lanes.values()].at(-1).sendBody(CellCommand.RELAY, NONE, 0);
    await world.run();
    expect(world.relays.map(({ circuits }) => circuits.counts.protocolViolations)).toEqual([0, 1, 1]);
    expect(counts(world)).toEqual([0, 0, 0]);
  });

  simTest('DESTROY is passed on without its reason, and a lost link closes the circuits on it', async (world) => {
    const circuits = [await world.build(), await world.build()];
    [...world.exit.circuits.all][0].close(DestroyReason.INTERNAL);
    await world.run();
    world.links[1].fail();
    await world.run();
    expect(circuits.map(({ ending }) => ending.reason)).toEqual([
      DestroyReason.DESTROYED,
      DestroyReason.CHANNEL_CLOSED,
    ]);
    expect(counts(world)).toEqual([0, 0, 0]);
  });

  simTest(
    "a queue at the consensus's limit closes its circuit, in either direction",
    async (world) => {
      const [guard] = world.relays;
      const [outward, inward] = [await world.build(), await world.build()];
      const overflows = [];
      guard.defences.noteQueueOverflow = (address) => overflows.push(address);
      world.links[0].peer.isStalled = world.links[1].isStalled = true;
      for (let count = 0; count < 300; count++) {
        outward.send(DROP, NONE);
        [...world.exit.circuits.all].at(-1).send(DROP, NONE);
        await world.run(3);
      }
      expect(guard.circuits.counts).toMatchObject({ overflowsInbound: 1, overflowsOutbound: 1 });
      expect([overflows, counts(world)[0], inward.ending]).toEqual([[world.client.host], 0, undefined]);
    },
    { params: { circ_max_cell_queue_size: 50 } },
  );

  simTest('tor#41237: closing a circuit twice, once for memory, does nothing more', async (world) => {
    await world.connect((await world.build()).streams);
    const [circuit] = world.exit.circuits.all;
    const closings = [];
    circuit.onClosed(() => closings.push(circuit.shed()));
    circuit.close(DestroyReason.FINISHED);
    circuit.close(DestroyReason.FINISHED);
    expect([
      closings.length,
      world.exit.memory.accounts.circuits.bytes,
      circuit.previous.outbox.destroysWaiting,
    ]).toEqual([1, 0, 1]);
  });

  simTest('a bug while handling a message closes that circuit alone, and is counted', async (world) => {
    const [circuit, other] = [await world.build(), await world.build()];
    world.exit.circuits.handle(DROP, () => null.oops);
    circuit.send(DROP, NONE);
    await world.run();
    expect([circuit.ending?.byPeer, other.ending, world.exit.log.bugCount]).toEqual([true, undefined, 1]);
    world.exit.log.lines.length = 0;
  });
});

describe('circuit padding', () => {
  simTest('the middle hop sends 7 to 9 cells for an introduction, and one each way for a rendezvous', async (world) => {
    const { circuits } = world.relays[1];
    const [rendezvous, introduction] = [await world.build(), await world.build()];
    rendezvous.padAs('RENDEZVOUS');
    await world.run(200);
    expect([circuits.padding.counts.cellsSent, circuits.counts.dropsReceived]).toEqual([1, 1]);
    introduction.padAs('INTRODUCTION');
    await world.run(200);
    expect([7, 8, 9]).toContain(circuits.padding.counts.cellsSent - 1);
    expect([rendezvous.ending, introduction.ending]).toEqual([undefined, undefined]);
  });

  simTest('a client closes a circuit that is sent padding it did not ask for', async (world) => {
    const circuit = await world.build();
    [...world.exit.circuits.all][0].send(DROP, NONE);
    await world.run();
    expect(circuit.ending).toMatchObject({ reason: TORPROTOCOL, byPeer: false });
  });
});
