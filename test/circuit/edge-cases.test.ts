import { describe, expect } from 'vitest';
import { CellCommand, RelayCommand } from '../../src/shared/cells/constants.ts';
import { encodeXoff, encodeXon } from '../../src/shared/cells/flow-messages.ts';
import { rawLane, simTest } from '../support/sim-world.ts';

const { DATA, END, CONNECTED, RESOLVED, SENDME, DROP, TRUNCATE, XON, XOFF } = RelayCommand;
const NONE = Buffer.alloc(0);
const hopAt = (relay) => [...relay.circuits.all][0].hop;

describe('cells that could mark a circuit close it at the client', () => {
  const unasked = [
    ['DATA for a stream that never was', 2, DATA, 7],
    ['DATA for stream 0', 2, DATA, 0],
    ['END for a stream that never was', 2, END, 7],
    ['CONNECTED for a stream that never was', 2, CONNECTED, 7],
    ['RESOLVED for a stream that never was', 2, RESOLVED, 7],
    ['SENDME for a stream that never was', 2, SENDME, 7],
    ['DROP with a stream id', 2, DROP, 7],
    ['DATA from the middle hop', 1, DATA, 7],
  ];
  for (const [name, hop, command, streamId] of unasked) {
    simTest(name, async (world) => {
      const circuit = await world.build();
      hopAt(world.relays[hop]).send(command, streamId, NONE);
      await world.run();
      expect(circuit.ending).toBeDefined();
    });
  }

  const flowControl = [
    ['XON without congestion control', false, XON, encodeXon(0)],
    ['XONs on a stream that has sent nothing', true, XON, encodeXon(0)],
    ['XOFFs on a stream that has sent nothing', true, XOFF, encodeXoff()],
  ];
  for (const [name, congestionControl, command, body] of flowControl) {
    simTest(name, async (world) => {
      const circuit = await world.build({ congestionControl });
      const { stream } = await world.connect(circuit.streams);
      for (let count = 0; count < 50; count++) hopAt(world.exit).send(command, stream.id, body);
      await world.run();
      expect(circuit.ending).toBeDefined();
    });
  }

  simTest('DATA for a stream that we ended long ago', async (world) => {
    const circuit = await world.build({ congestionControl: true });
    const { stream } = await world.connect(circuit.streams);
    stream.abort();
    await world.run(180_000);
    hopAt(world.exit).send(DATA, stream.id, NONE);
    await world.run();
    expect(circuit.ending).toBeDefined();
  });

  simTest('more padding than any machine sends', async (world) => {
    const circuit = await world.build();
    circuit.padAs('RENDEZVOUS');
    await world.run();
    for (let count = 0; count < 200; count++) hopAt(world.relays[1]).send(DROP, 0, NONE);
    await world.run();
    expect(circuit.ending).toBeDefined();
  });
});

simTest(
  'a queue that relayed cells have filled exactly cannot be taken past its limit',
  async (world) => {
    const [guard, middle] = world.relays;
    const circuit = await world.build({}, [guard, middle]);
    world.links[0].peer.isStalled = true;
    // The first cell goes into the write that never completes.
    for (const cells of [1, 25, 25]) {
      for (let count = 0; count < cells; count++) hopAt(middle).send(DROP, 0, NONE);
      await world.run(20);
    }
    expect(guard.circuits.all.size).toBe(1);
    for (let count = 0; count < 10; count++) circuit.hops[0].send(TRUNCATE, 0, NONE);
    await world.run(20);
    expect(guard.circuits.counts.overflowsInbound).toBe(1);
  },
  { params: { circ_max_cell_queue_size: 50 } },
);

simTest("a client's idle one-hop circuit is closed", async (world) => {
  const [guard] = world.relays;
  const raw = await rawLane(world);
  await raw.send(CellCommand.CREATE_FAST, Buffer.alloc(20));
  await world.run(10 * 60_000);
  expect(guard.circuits.all.size).toBe(0);
});
