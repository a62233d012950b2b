import { randomBytes } from 'node:crypto';
import { NO_BYTES } from '../../src/shared/bytes/encoding.ts';
import { CELL_BYTES, CellCommand } from '../../src/shared/cells/constants.ts';
import { encodeLinkCell, encodeNetinfo, encodeVersions } from '../../src/shared/cells/link-cells.ts';
import { SimTransport } from '../support/sim-transport.ts';
import { collect } from '../support/sim-world.ts';

export const [KIB, MIB] = [1024, 2 ** 20];
export const SITE = { host: '198.51.100.1', port: 80, flags: 0 };

const HANDSHAKE = Buffer.concat([
  encodeLinkCell(2, CellCommand.VERSIONS, encodeVersions([5])),
  encodeLinkCell(4, CellCommand.NETINFO, encodeNetinfo({ time: 0, myAddresses: [] })),
]);
/** The virtual clock looks through all its timers at each step, so they must not pile up. */
const BATCH = 40;

/** A client's link that checks nothing and drops what it is sent, so that thousands are cheap. */
class BareLink extends SimTransport {
  #lastId = 0x8000_0000;

  constructor(world, relay, host) {
    super(world.clock);
    this.start({ connected() {}, secured() {}, received() {}, failed() {} });
    this.channel = relay.channels.accept(this, { host, port: 40_000 });
  }

  get isOpen() {
    return this.channel.state === 'open';
  }

  create(count, command = CellCommand.CREATE_FAST, body = NO_BYTES) {
    const cells = Buffer.alloc(count * CELL_BYTES);
    for (let at = 0; at < cells.length; at += CELL_BYTES) {
      cells.writeUInt32BE(++this.#lastId, at);
      cells[at + 4] = command;
      body.copy(cells, at + 5);
    }
    this.write(cells);
  }
}

/** `host` is an address, or gives one for each link. A silent link never begins its handshake. */
export function openLinks(world, relay, count, host, { circuits = 0, isSilent = false } = {}) {
  const links = [];
  while (links.length < count) {
    const batch = Array.from(
      { length: Math.min(BATCH, count - links.length) },
      (_, index) => new BareLink(world, relay, typeof host === 'string' ? host : host(links.length + index)),
    );
    links.push(...batch);
    world.clock.advance(1);
    for (const link of isSilent ? [] : batch) {
      link.write(HANDSHAKE);
      if (circuits > 0) link.create(circuits);
    }
    world.clock.advance(5);
  }
  return links;
}

export const manyAddresses = (index) => `10.${index >> 16}.${(index >> 8) & 255}.${index & 255}`;

/** A relay that does not exist, at an address that takes a connection and says nothing. */
export function blackHole(world) {
  const host = '203.0.113.200';
  world.silentHosts.add(host);
  return { ...world.exit.target, rsaId: randomBytes(20), ed25519Id: randomBytes(32), orPorts: [{ host, port: 9001 }] };
}

/** Builds circuits side by side, and gives those that were built. */
export async function buildMany(world, from, count, targets, wishes = {}) {
  const built = [];
  for (let left = count; left > 0; left -= BATCH) {
    const circuits = Array.from({ length: Math.min(left, BATCH) }, () => from.origins.create());
    for (const circuit of circuits) {
      (async () => {
        for (const target of targets) await circuit.extend(target, target === targets.at(-1) ? wishes : {});
        built.push(circuit);
      })().catch(() => {});
    }
    await world.run(30 * targets.length);
  }
  return built;
}

/** One ordinary user: a client of its own, a circuit through all the relays, and a stream. */
export class User {
  static async arrive(world, { client = world.addClient(), host = SITE.host } = {}) {
    const user = Object.assign(new User(), { world, client });
    user.circuit = await world.build({ congestionControl: true }, world.relays, client);
    const port = 10_000 + world.nodes.indexOf(client);
    user.stream = user.circuit.streams.begin({ ...SITE, host, port });
    await world.finish(
      new Promise((resolve) => Object.assign(user.stream, { onConnected: resolve, onEnded: resolve })),
    );
    user.socket = world.sockets.findLast(({ to }) => to.port === port);
    user.reader = collect(user.stream);
    return user;
  }

  /** Whether a few bytes go to the site, and a few come back, within this time. */
  async isServed(withinMs = 100) {
    if (!this.stream.isConnected || this.stream.ended) return false;
    const heard = () => this.socket.bytes.length + this.reader.bytes().length;
    const wanted = heard() + 8;
    this.stream.write(Buffer.from('ping'));
    this.socket.push(Buffer.from('pong'));
    for (let waitedMs = 0; heard() < wanted && waitedMs < withinMs; waitedMs += 10) await this.world.run(10);
    return heard() === wanted;
  }
}

export async function newcomerIsServed(world, client = undefined) {
  const user = await User.arrive(world, { client });
  return user.isServed();
}
