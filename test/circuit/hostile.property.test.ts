import fc from 'fast-check';
import { expect, test } from 'vitest';
import { CellCommand, RelayCommand } from '../../src/shared/cells/constants.ts';
import { encodeExtend2 } from '../../src/shared/cells/create-cells.ts';
import { encodeConfluxLink, encodeConfluxSwitch, encodeXon } from '../../src/shared/cells/flow-messages.ts';
import { encodeLinkCell } from '../../src/shared/cells/link-cells.ts';
import { encodeMachineRequest } from '../../src/shared/cells/padding-messages.ts';
import { encodeBegin } from '../../src/shared/cells/stream-messages.ts';
import { propertyRuns } from '../support/seeded.ts';
import { SimTransport } from '../support/sim-transport.ts';
import { collect, SimWorld } from '../support/sim-world.ts';

const nth = (items, index) => [...items][index % [...items].length];
const PAYLOAD = Buffer.alloc(150_000, 'intact');

/** A body that the command's parser would take, so that the test gets past it and into the state machine. */
function plausibleBody(world, command, number) {
  return {
    [RelayCommand.BEGIN]: encodeBegin({
      host: number % 2 ? '198.51.100.1' : 'name.example',
      port: 80,
      flags: number % 8,
    }),
    [RelayCommand.EXTEND2]: encodeExtend2({
      target: nth(world.relays, number).target,
      skin: { type: 2, data: Buffer.alloc(84) },
    }),
    [RelayCommand.CONFLUX_LINK]: encodeConfluxLink({
      nonce: number % 2 ? world.nonce : Buffer.alloc(32),
      lastSent: number % 3,
      lastReceived: 0,
      ux: number % 5,
    }),
    [RelayCommand.CONFLUX_SWITCH]: encodeConfluxSwitch(number % 4),
    [RelayCommand.XON]: encodeXon(number % 3),
    [RelayCommand.PADDING_NEGOTIATE]: encodeMachineRequest({ start: number % 3 > 0, machine: number % 2, counter: 0 }),
  }[command];
}

function sendMessage(world, hop, { b, c, noise }) {
  const command = nth([...Object.values(RelayCommand), 200], b);
  const ids = [0, 0, 1, 2, ...world.streams.map(({ id }) => id)];
  hop?.send(command, nth(ids, c), (c % 5 > 0 && plausibleBody(world, command, c >> 3)) || noise);
}

/** What a peer, the network or the relay's own housekeeping might do. None may touch the well-behaved client. */
const ACTIONS = {
  messageToRelay: (world, step) =>
    sendMessage(world, nth(nth(world.circuits, step.a).hops.toReversed(), step.a % 7 > 0 ? 0 : step.a >> 3), step),
  messageToClient: (world, step) => sendMessage(world, nth(world.victims, step.a).hop, step),
  rawCell(world, { a, b, c, noise }) {
    const command = nth([...Object.values(CellCommand), 99], b);
    const cell = encodeLinkCell(4, command, noise);
    cell.writeInt32BE(nth([0, 5, -5, ...world.circuits[0].channel.lanes.keys()], c));
    (a % 2 ? world.hostileLink : world.hostileLink.peer).write(cell);
  },
  rawHandshake(world, { a, b, noise }) {
    const link = new SimTransport(world.clock);
    nth(world.relays, a).channels.accept(link, { host: '203.0.113.1', port: 1 });
    const cells = [
      encodeLinkCell(2, CellCommand.VERSIONS, Buffer.of(0, 5)),
      encodeLinkCell(4, nth(Object.values(CellCommand), b), noise),
    ];
    world.clock.after(2, () => link.write(a % 5 ? Buffer.concat(cells) : noise));
  },
  openStream(world, { a }) {
    const { streams } = nth(world.circuits, a);
    if (streams.canOpen) world.streams.push(streams.begin({ host: '198.51.100.1', port: 80, flags: 0 }));
  },
  upload: (world, { a, b }) => nth(world.streams, a).write(PAYLOAD, b % PAYLOAD.length),
  download: (world, { a, b }) => nth(world.sockets.slice(1), a).push(PAYLOAD.subarray(0, 1 + (b % 30_000))),
  read: (world, { a }) => nth(world.streams, a).ended ?? collect(nth(world.streams, a)),
  endStream: (world, { a, b }) => nth(world.streams, a)[b % 2 ? 'end' : 'abort'](),
  stallSocket: (world, { a, b }) => nth(world.sockets.slice(1), a).stall(b % 2 === 0),
  resetSocket: (world, { a }) => nth(world.sockets.slice(1), a).destroy(new Error('reset')),
  slowLink: (world, { a, b }) =>
    Object.assign(nth(world.links, a), { delayMs: 1 + (b % 10), chunkBytes: 100 + (b % 5000) }),
  stallLink: (world, { a }) => Object.assign(world.hostileLink.peer, { isStalled: a % 2 === 0 }).flush(),
  cutLink: (world, { a }) => a % 4 === 0 && world.hostileLink.fail(),
  closeCircuit: (world, { a }) => nth(world.circuits, a).close(),
  shedCircuit: (world, { a }) => nth(world.victims, a).shed(),
};

const step = fc.record({
  action: fc.oneof(
    { arbitrary: fc.constant('messageToRelay'), weight: 1 },
    { arbitrary: fc.constantFrom(...Object.keys(ACTIONS)), weight: 3 },
  ),
  a: fc.noBias(fc.nat()),
  b: fc.noBias(fc.nat()),
  c: fc.noBias(fc.nat()),
  noise: fc.uint8Array({ maxLength: 488 }).map((array) => Buffer.from(array)),
  waitMs: fc.constantFrom(0, 0, 1, 5, 20),
});

async function populate(world) {
  const good = await world.connect(
    (await world.build({ congestionControl: true }, world.relays, world.addClient())).streams,
  );
  const innocent = new Set(world.relays.flatMap(({ circuits }) => [...circuits.all]));
  const { conflux, legs } = await world.buildSet();
  const circuits = [
    ...legs,
    await world.build(),
    await world.build({ congestionControl: true }),
    await world.build({ congestionControl: true, cgo: false }),
  ];
  const streams = [];
  for (const circuit of circuits.slice(1, -1)) streams.push((await world.connect(circuit.streams)).stream);
  world.dns.set('name.example', { ipv4: '198.51.100.2', ttl: 300 });
  const victims = world.relays.flatMap(({ circuits: { all } }) => [...all]).filter((circuit) => !innocent.has(circuit));
  const hostileLink = world.links.find(({ from }) => from === world.client.host);
  Object.assign(world, { circuits, streams, victims, hostileLink, nonce: conflux.nonce });
  return good;
}

test('whatever a peer sends, and whatever closes when: no bug, no leak, and a neighbour is unharmed', {
  timeout: 3_600_000,
}, async () => {
  await fc.assert(
    fc.asyncProperty(fc.array(step, { minLength: 10, maxLength: 60, size: 'max' }), async (steps) => {
      const world = new SimWorld();
      const good = await populate(world);
      const reader = collect(good.stream);
      good.socket.push(PAYLOAD);
      for (const one of steps) {
        ACTIONS[one.action](world, one);
        if (one.waitMs > 0) await world.run(one.waitMs);
      }
      await world.run(500);
      expect([reader.bytes().equals(PAYLOAD), good.stream.ended]).toEqual([true, undefined]);
      await world.close();
    }),
    propertyRuns(40),
  );
});
