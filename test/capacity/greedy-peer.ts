import { randomBytes } from 'node:crypto';
import { OriginConflux } from '../../src/main/circuit/origin-conflux.ts';
import { CellCommand, HandshakeType, RelayCommand } from '../../src/shared/cells/constants.ts';
import { encodeCreate2, encodeExtend2 } from '../../src/shared/cells/create-cells.ts';
import { ConfluxUx, encodeConfluxSwitch } from '../../src/shared/cells/flow-messages.ts';
import { encodeLinkCell } from '../../src/shared/cells/link-cells.ts';
import { between, pick } from '../../src/shared/util/random.ts';
import { collect } from '../support/sim-world.ts';
import { blackHole, buildMany, KIB, openLinks, SITE } from './crowd.ts';

const CONGESTION_CONTROL = { congestionControl: true };
const FILLER = Buffer.alloc(256 * KIB);

/** One client with an IPv6 /48 of its own, who keeps whatever it gets. Its circuits take the same path as everyone's. */
export class GreedyPeer {
  links = [];
  circuits = [];

  constructor(world, random) {
    this.world = world;
    this.random = random;
    this.client = world.addClient('MaxMemInQueues 1 GB');
  }

  /** From half of `most` to all of it. */
  upTo(most) {
    return between(this.random, most / 2, most);
  }

  openLinks(count, setting) {
    const first = this.links.length + 1;
    const host = pick(this.random, [this.client.host, (index) => `2001:db8:1:${(first + index).toString(16)}::1`]);
    const links = openLinks(this.world, pick(this.random, this.world.relays), count, host, setting);
    this.links.push(...links);
    return links;
  }

  async build(count, hops = this.world.relays.length) {
    const targets = this.world.relays.slice(0, hops).map(({ target }) => target);
    if (hops === 1) targets[0] = { ...targets[0], ntorKey: undefined };
    const circuits = await buildMany(this.world, this.client, count, targets, CONGESTION_CONTROL);
    this.circuits.push(...circuits);
    return circuits.filter(({ ending }) => !ending);
  }

  /** Gives the streams that connected, and the sockets that the exit opened meanwhile. */
  async connect(carriers, each) {
    const socketsBefore = this.world.sockets.length;
    const streams = carriers.flatMap(({ streams }) => times(streams.canOpen ? each : 0, () => streams.begin(SITE)));
    await this.world.run(40);
    return {
      streams: streams.filter(({ isConnected }) => isConnected),
      sockets: this.world.sockets.slice(socketsBefore),
    };
  }

  async link() {
    const conflux = new OriginConflux(this.client.context, ConfluxUx.HIGH_THROUGHPUT);
    const legs = await this.build(2);
    await this.world.finish(Promise.allSettled(legs.map((leg) => conflux.link(leg))));
    return { set: conflux.set, legs };
  }
}

const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));

/** Each is more than a relay of the simulation has room for. */
export const MOVES = {
  'idle links': (peer) => peer.openLinks(peer.upTo(100)),
  'unfinished handshakes': (peer) => peer.openLinks(peer.upTo(100), { isSilent: true }),
  'links with a circuit each': (peer) => peer.openLinks(peer.upTo(100), { circuits: 1 }),
  'links full of circuits': (peer) => peer.openLinks(peer.upTo(8), { circuits: peer.upTo(300) }),
  'links whose buffers grow'(peer) {
    for (const link of peer.openLinks(peer.upTo(30), { circuits: 1 })) link.peer.grow(138 * KIB);
  },
  'long cells that never end'(peer) {
    const cell = encodeLinkCell(4, CellCommand.VPADDING, Buffer.alloc(65_535));
    for (const link of peer.openLinks(peer.upTo(30), { circuits: 1 })) link.write(cell.subarray(0, -1));
  },
  'padding without pause'(peer) {
    const cells = Buffer.alloc(7 * 9000, encodeLinkCell(4, CellCommand.VPADDING, Buffer.alloc(0)));
    for (const link of peer.openLinks(peer.upTo(8))) link.write(cells);
  },
  'handshakes faster than they are answered'(peer) {
    const request = encodeCreate2({ type: HandshakeType.NTOR, data: Buffer.alloc(84) });
    for (const link of peer.openLinks(peer.upTo(4))) link.create(peer.upTo(300), CellCommand.CREATE2, request);
  },
  'circuits through every relay': (peer) => peer.build(peer.upTo(60)),
  async 'dials that get no answer'(peer) {
    for (const circuit of await peer.build(peer.upTo(60), pick(peer.random, [1, 2]))) {
      const skin = { type: HandshakeType.NTOR, data: Buffer.alloc(84) };
      circuit.send(RelayCommand.EXTEND2, encodeExtend2({ target: blackHole(peer.world), skin }));
    }
  },
  'streams on one circuit': async (peer) => peer.connect(await peer.build(1), peer.upTo(400)),
  'streams on many circuits': async (peer) => peer.connect(await peer.build(peer.upTo(40)), between(peer.random, 3, 9)),
  'streams on a conflux set': async (peer) => peer.connect([(await peer.link()).set], peer.upTo(400)),
  async 'directory streams'(peer) {
    for (const { streams } of await peer.build(peer.upTo(8), 1)) times(peer.upTo(80), () => streams.beginDir());
  },
  async 'look-ups that are answered'(peer) {
    for (const { streams } of await peer.build(2)) times(peer.upTo(400), () => streams.resolve('198.51.100.7'));
  },
  async 'look-ups that get no answer'(peer) {
    for (const { streams } of await peer.build(peer.upTo(4)))
      times(peer.upTo(100), () => streams.resolve(`${randomBytes(8).toString('hex')}.silent.test`).abort());
  },
  async 'downloads that are read'(peer) {
    const { streams, sockets } = await peer.connect(await peer.build(peer.upTo(4)), peer.upTo(20));
    for (const stream of streams) collect(stream);
    for (const socket of sockets) socket.push(FILLER.subarray(0, 32 * KIB));
  },
  async 'uploads that the site does not read'(peer) {
    const { streams, sockets } = await peer.connect(await peer.build(2), peer.upTo(10));
    for (const socket of sockets) socket.stall();
    for (const stream of streams) stream.write(FILLER);
  },
  async 'a conflux gap that is never filled'(peer) {
    const [leg] = (await peer.link()).legs;
    leg?.send(RelayCommand.CONFLUX_SWITCH, encodeConfluxSwitch(5));
    times(peer.upTo(1500), () => leg?.lastHop.send(RelayCommand.DATA, 1, FILLER.subarray(0, 400)));
  },
  'letting go of some'({ links, circuits, random }) {
    for (const link of links) if (random() < 0.5) link.destroy();
    for (const circuit of circuits) if (random() < 0.5) circuit.close();
  },
  'waiting until its links are no longer new': ({ world }) => world.run(11_000),
};
