import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { buffer } from 'node:stream/consumers';
import { describe, expect } from 'vitest';
import { toDuplex } from '../../src/main/circuit/duplex.ts';
import { DestroyReason, EndReason, RelayCommand } from '../../src/shared/cells/constants.ts';
import { encodeSendme, encodeXoff, encodeXon } from '../../src/shared/cells/flow-messages.ts';
import { collect, simTest } from '../support/sim-world.ts';

const { DATA, END, SENDME, XOFF, XON } = RelayCommand;
const CC = { congestionControl: true };
const NONE = Buffer.alloc(0);

function pushInPieces(socket, bytes) {
  for (let at = 0; at < bytes.length; at += 30_000) socket.push(bytes.subarray(at, at + 30_000));
}

describe.each([
  ['fixed windows', {}, ['tor1', 'tor1', 'tor1']],
  ['congestion control', { ...CC, cgo: false }, ['tor1', 'tor1', 'tor1']],
  ['CGO at the exit', CC, ['tor1', 'tor1', 'cgo']],
  ['mixed ciphers', [CC, {}, CC], ['cgo', 'tor1', 'cgo']],
])('with %s', (_name, wishes, ciphers) => {
  simTest('a megabyte crosses both ways intact, however reads are cut', async (world) => {
    const circuit = await world.build(wishes);
    expect(circuit.hops.map(({ kind }) => kind)).toEqual(ciphers);
    for (const link of world.links) link.chunkBytes = link.peer.chunkBytes = 777;
    const { stream, socket } = await world.connect(circuit.streams);
    const [up, down] = [randomBytes(1 << 20), randomBytes(1 << 20)];
    const reader = collect(stream);
    stream.write(up);
    pushInPieces(socket, down);
    await world.run(2000);
    expect(socket.bytes.equals(up) && reader.bytes().equals(down)).toBe(true);
  });

  simTest('a reader that stops holds the sender back, and loses nothing', async (world) => {
    const { stream, socket } = await world.connect((await world.build(wishes)).streams);
    const down = randomBytes(6 << 20);
    const reader = Object.assign(collect(stream), { isReading: false });
    pushInPieces(socket, down);
    socket.push(null);
    await world.run(2000);
    expect(stream.buffered).toBeLessThan(1 << 20);
    expect(world.exit.memory.accounts.buffers.bytes).toBeLessThan(70_000);
    reader.isReading = true;
    reader.readable();
    await world.run(5000);
    expect(reader.bytes().equals(down)).toBe(true);
    expect(stream.ended).toMatchObject({ by: 'peer', reason: EndReason.DONE });
  });
});

describe('flow control', () => {
  simTest('a slow destination causes one XOFF, and XON once it has drained', async (world) => {
    const { stream, socket } = await world.connect((await world.build(CC)).streams);
    const up = randomBytes(4 << 20);
    socket.stall();
    stream.write(up);
    await world.run(1000);
    expect(world.client.context.stats.extra).toMatchObject({ xoffReceived: 1, xonReceived: 0 });
    expect(stream.bytesSent).toBeLessThan(1 << 20);
    socket.stall(false);
    await world.run(5000);
    expect(world.client.context.stats.extra.xonReceived).toBeGreaterThan(0);
    expect(socket.bytes.equals(up)).toBe(true);
  });

  simTest(
    'tor#41130: a burst that passes the XOFF limit for less than 5 ms causes none',
    async (world) => {
      const { stream, socket } = await world.connect((await world.build(CC)).streams);
      socket.stall();
      stream.write(randomBytes(400_000));
      while (socket.received.length === 0) await world.run(1);
      await world.run(2);
      expect(world.exit.memory.accounts.buffers.bytes).toBeGreaterThan(300_000);
      socket.stall(false);
      await world.run(100);
      expect(world.exit.context.stats.counts['flow_control.xoff_num_sent']).toBe(0);
    },
    { params: { cc_cwnd_init: 1000, cellq_high: 1000 } },
  );

  simTest('XON sets the rate at which the exit reads', async (world) => {
    const circuit = await world.build(CC);
    const { stream, socket } = await world.connect(circuit.streams);
    collect(stream);
    circuit.lastHop.send(XON, stream.id, encodeXon(100));
    await world.run(20);
    pushInPieces(socket, randomBytes(1 << 20));
    await world.run(3000);
    // One second's burst, and three seconds at the rate.
    expect(stream.bytesReceived / 400_000).toBeCloseTo(1, 1);
  });

  simTest('a full circuit queue pauses its streams until it has drained', async (world) => {
    const { stream, socket } = await world.connect((await world.build()).streams);
    const reader = collect(stream);
    const fromExit = Object.assign(world.links.at(-1).peer, { isStalled: true });
    pushInPieces(socket, Buffer.alloc(245_000));
    await world.run();
    // The high-water mark, less the one write that the link took.
    expect([...[...world.exit.channels.all][0].lanes.values()][0]).toMatchObject({
      length: 256 - 127,
      isBlocked: true,
    });
    expect(socket.isPaused()).toBe(true);
    Object.assign(fromExit, { isStalled: false }).flush();
    await world.run();
    expect(reader.bytes().length).toBe(245_000);
  });

  simTest('streams on one circuit share its window evenly', async (world) => {
    const { streams } = await world.build(CC);
    const pair = [await world.connect(streams), await world.connect(streams)];
    for (const { stream } of pair) stream.write(Buffer.alloc(4 << 20));
    await world.run(150);
    const [first, second] = pair.map(({ stream }) => stream.bytesSent);
    expect(second).toBeGreaterThan(200_000);
    // The first had the opening window to itself. After that they are within a few turns of 16 cells.
    expect(first - second).toBeLessThan((124 + 3 * 16) * 488);
  });

  simTest('one cell in every hundred is short enough to carry random padding', async (world) => {
    const circuit = await world.build();
    const { stream } = await world.connect(circuit.streams);
    stream.write(Buffer.alloc(100 * 498));
    expect(circuit.lastHop.window.inFlight).toBe(101);
  });

  const violations = [
    ['a SENDME for nothing', {}, (hop) => hop.send(SENDME, 0, encodeSendme(Buffer.alloc(20)))],
    ['a stream SENDME for nothing', {}, (hop, id) => hop.send(SENDME, id, NONE)],
    ['a stream SENDME under congestion control', { ...CC, cgo: false }, (hop, id) => hop.send(SENDME, id, NONE)],
    ['CONNECTED from the client', {}, (hop, id) => hop.send(RelayCommand.CONNECTED, id, NONE)],
    ['an unknown command in format V1', CC, (hop) => hop.send(200, 0, NONE)],
  ];
  for (const [name, wishes, violate] of violations) {
    simTest(`${name} closes the circuit alone`, async (world) => {
      const [circuit, other] = [await world.build(wishes), await world.build()];
      const { stream, socket } = await world.connect(circuit.streams);
      violate(circuit.lastHop, stream.id);
      await world.run();
      expect(circuit.ending).toMatchObject({ reason: DestroyReason.DESTROYED, byPeer: true });
      expect([world.exit.circuits.counts.protocolViolations, socket.destroyed, other.ending]).toEqual([
        1,
        true,
        undefined,
      ]);
    });
  }

  for (const [name, tag] of [
    ['tag', Buffer.alloc(20)],
    ['length of tag', Buffer.alloc(16)],
  ]) {
    simTest(`a SENDME with the wrong ${name} closes the circuit`, async (world) => {
      const circuit = await world.build();
      const { socket } = await world.connect(circuit.streams);
      circuit.lastHop.cipher.openedTag = () => tag;
      socket.push(Buffer.alloc(101 * 498));
      await world.run();
      expect(world.exit.log.lines).toContain('[info] Closing a circuit: SENDME with the wrong tag');
    });
  }

  simTest('DATA beyond the stream window closes the circuit', async (world) => {
    const circuit = await world.build();
    const { stream, socket } = await world.connect(circuit.streams);
    socket.stall();
    for (let count = 0; count < 700; count++) circuit.lastHop.sendData(stream.id, Buffer.alloc(498), 0, 498);
    await world.run();
    expect(world.exit.log.lines).toContain('[info] Closing a circuit: DATA beyond the stream window');
  });

  simTest(
    'tor#41191: a directory circuit takes version 0 SENDMEs when others may not',
    async (world) => {
      const [dirCircuit, exitCircuit] = [await world.build({}, [world.exit]), await world.build()];
      const reader = collect(dirCircuit.streams.beginDir());
      const { socket } = await world.connect(exitCircuit.streams);
      for (const { lastHop } of [dirCircuit, exitCircuit]) {
        const send = lastHop.send.bind(lastHop);
        lastHop.send = (command, id, body) => send(command, id, command === SENDME ? NONE : body);
      }
      world.exit.dirStreams[0].end(Buffer.alloc(1 << 20));
      socket.push(Buffer.alloc(101 * 498));
      await world.run(1000);
      expect([reader.bytes().length, dirCircuit.ending, exitCircuit.ending?.byPeer]).toEqual([
        1 << 20,
        undefined,
        true,
      ]);
    },
    { params: { sendme_accept_min_version: 1 } },
  );

  simTest('tor#41265: XOFF and XON that name a RESOLVE are ignored', async (world) => {
    const circuit = await world.build(CC);
    world.dns.set('slow.example', new Promise(() => {}));
    const lookup = circuit.streams.resolve('slow.example');
    await world.run();
    const [{ hop }] = world.exit.circuits.all;
    hop.send(XOFF, lookup.id, encodeXoff());
    hop.send(XON, lookup.id, encodeXon(1));
    await world.run();
    expect([circuit.ending, lookup.ended, world.client.context.stats.extra.xoffReceived]).toEqual([
      undefined,
      undefined,
      0,
    ]);
  });
});

describe('the end of a stream', () => {
  simTest('data sent before CONNECTED and before END all arrives', async (world) => {
    const stream = (await world.build()).streams.begin({ host: '198.51.100.1', port: 80, flags: 0 });
    stream.write(Buffer.from('early '));
    await world.run();
    world.sockets[0].stall();
    stream.write(Buffer.alloc(200_000, 'x'));
    stream.end();
    await world.run();
    world.sockets[0].stall(false);
    await world.run();
    expect(world.sockets[0].bytes.toString()).toBe(`early ${'x'.repeat(200_000)}`);
    expect(world.sockets[0].destroyed).toBe(true);
  });

  simTest('a destination that never reads is dropped a minute after END', async (world) => {
    const { stream, socket } = await world.connect((await world.build()).streams);
    socket.stall();
    stream.write(Buffer.alloc(200_000));
    stream.end();
    await world.run(59_000);
    expect(socket.destroyed).toBe(false);
    await world.run(2000);
    expect([socket.destroyed, world.exit.memory.accounts.buffers.bytes]).toEqual([true, 0]);
  });

  simTest('a half-closed stream drops what was in flight, but its window still binds', async (world) => {
    const circuit = await world.build();
    const { stream } = await world.connect(circuit.streams);
    const [{ hop }] = world.exit.circuits.all;
    stream.abort();
    const sendCells = async (count) => {
      for (let sent = 0; sent < count; sent++) hop.sendData(stream.id, Buffer.alloc(1), 0, 1);
      await world.run();
    };
    await sendCells(500);
    expect(circuit.ending).toBeUndefined();
    await sendCells(1);
    expect(circuit.ending?.message).toContain('DATA that fits no stream');
  });

  for (const [name, body] of [
    ['tor#41254: END with no body', NONE],
    ['tor#41171: END with reason 15', Buffer.of(15)],
  ]) {
    simTest(`${name} counts as MISC`, async (world) => {
      const { stream } = await world.connect((await world.build()).streams);
      [...world.exit.circuits.all][0].hop.send(END, stream.id, body);
      await world.run();
      expect(stream.ended).toMatchObject({ by: 'peer', reason: EndReason.MISC });
    });
  }

  simTest('tor#40921: data that is ready on a closed circuit is not sent', async (world) => {
    const circuit = await world.build();
    const { stream } = await world.connect(circuit.streams);
    circuit.close();
    stream.write(Buffer.alloc(1000));
    circuit.lastHop.send(DATA, stream.id, Buffer.alloc(1));
    expect([stream.bytesSent, world.client.pool.slotsInUse, stream.ended.by]).toEqual([0, 0, 'circuit']);
  });
});

describe('a stream as a Duplex', () => {
  simTest('yields everything and then ends', async (world) => {
    const { stream, socket } = await world.connect((await world.build(CC)).streams);
    const duplex = toDuplex(stream);
    const down = randomBytes(1 << 20);
    duplex.write('request');
    await world.run();
    pushInPieces(socket, down);
    socket.push(null);
    expect((await world.finish(buffer(duplex))).equals(down)).toBe(true);
    expect(socket.bytes.toString()).toBe('request');
  });

  simTest('yields what came before a broken circuit, and then fails', async (world) => {
    const { stream, socket } = await world.connect((await world.build()).streams);
    const duplex = toDuplex(stream);
    socket.push(Buffer.from('half a page'));
    await world.run();
    world.links[1].fail();
    await world.run();
    const chunks = [];
    const [error] = await world.finish(
      once(
        duplex.on('data', (chunk) => chunks.push(chunk)),
        'error',
      ),
    );
    expect([Buffer.concat(chunks).toString(), error.reason]).toEqual(['half a page', EndReason.DESTROY]);
  });
});
