import { Duplex } from 'node:stream';
import { test } from 'vitest';
import { Dormancy } from '../../src/main/client/dormancy.ts';
import { createClientPart } from '../../src/main/node/client-part.ts';
import { parseSummary } from '../../src/shared/policy/port-summary.ts';
import { Signal } from '../../src/shared/util/signal.ts';
import { propertyRuns, seededRandom } from '../support/seeded.ts';
import { SimWorld } from '../support/sim-world.ts';
import { fakeRelay, pathWorld, USUAL_FLAGS } from './path-world.ts';

export const SITE = { host: '198.51.100.1', port: 80 };

/** An application's socket, as the client sees it. */
class AppSocket extends Duplex {
  remoteAddress = '127.0.0.1';
  answer = '';

  say(text) {
    this.push(Buffer.from(text, 'latin1'));
    return this;
  }

  setNoDelay() {
    return this;
  }

  destroySoon() {
    this.end(() => this.destroy());
  }

  _read() {}

  _write(chunk, _encoding, done) {
    this.answer += chunk.toString('latin1');
    done();
  }
}

/** The whole client among four simulated relays, each of which is a guard and an exit. */
class ClientWorld extends SimWorld {
  #handlers = {};

  constructor({ torrc = '', geoip = {}, stored, ...setting }) {
    super({ relays: 4, ...setting });
    const core = this.addClient(`EnforceDistinctSubnets 0\n${torrc}`);
    core.random = seededRandom(propertyRuns().seed);
    const published = { flags: [...USUAL_FLAGS, 'Guard', 'Exit'], exitPorts: parseSummary('reject 22') };
    const relays = this.relays.map(({ target }, index) => fakeRelay(index, { ...target, ...published }));
    const { directory, state } = pathWorld({ relays, clock: this.clock });
    Object.assign(directory, { progressed: new Signal(), useGuards: (_, canReach) => (directory.canReach = canReach) });
    const keep = (kind, handler) => {
      this.#handlers[kind] = handler;
      return () => {};
    };
    const listeners = { serve: keep, serveDns: (handler) => keep('dns', handler) };
    if (stored) {
      Object.assign(state.entries, stored);
      state.get = (key) => state.entries[key];
      this.dormancy = new Dormancy({ ...core, state });
    }
    const part = createClientPart({ core, state, directory, listeners, geoip, dormancy: this.dormancy });
    this.services = { size: 0, added: new Signal() };
    this.dormancy?.watch({ streams: part.streams, services: this.services });
    this.state = state;
    Object.assign(this, part, { core, directory, known: relays, part, close: this.close, connect: this.open });
    this.statuses = [];
    part.streams.changed.on(({ status }) => this.statuses.push(status));
  }

  get circuits() {
    return [...this.builder.circuits.values()];
  }

  /** Gives the Duplex, its path, and the id of its circuit. */
  async open(destination = {}) {
    const opened = await this.finish(this.part.connect({ ...SITE, ...destination }));
    opened.stream.on('error', () => {});
    return { ...opened, id: [...this.streams.streams.values()].at(-1).circuit.id };
  }

  /** A connection to one of the client's ports. */
  accept({ kind = 'socks', index = 0, ...fields } = {}) {
    const { SocksPort, HTTPTunnelPort } = this.core.options.current;
    const socket = Object.assign(new AppSocket(), fields);
    this.#handlers[kind](socket, (kind === 'socks' ? SocksPort : HTTPTunnelPort)[index]);
    return socket;
  }

  /** Makes a SOCKS5 request. Gives the code and the address of its reply, and the circuit if it is still open. */
  async socks(host, { port = 80, command = 1, user, ...fields } = {}) {
    const sized = (text) => String.fromCharCode(text.length) + text;
    const greeting = user ? `\x05\x01\x02\x01${sized(user)}\x00` : '\x05\x01\x00';
    const request = `\x05${String.fromCharCode(command)}\x00\x03${sized(host)}${String.fromCharCode(port >> 8, port & 255)}`;
    const socket = this.accept(fields).say(greeting + request);
    await this.run(500);
    const reply = Buffer.from(socket.answer.slice(user ? 4 : 2), 'latin1');
    const id = [...this.streams.streams.values()].at(-1)?.circuit?.id;
    return { socket, code: reply[1], bound: reply.subarray(4, -2), id };
  }

  /** Gives the reply's code and the data of its answer. */
  async queryDns(name, type) {
    const labels = name.split('.').map((label) => String.fromCharCode(label.length) + label);
    const query = Buffer.from(
      `id\x01\0\0\x01\0\0\0\0\0\0${labels.join('')}\0\0${String.fromCharCode(type)}\0\x01`,
      'latin1',
    );
    const from = { address: '127.0.0.1', port: 5353 };
    const [spec] = this.core.options.current.DNSPort;
    const reply = await this.finish(new Promise((resolve) => this.#handlers.dns(query, from, resolve, spec)));
    return { code: reply[3] & 15, data: reply.subarray(query.length + 12) };
  }

  async close() {
    this.dormancy?.close();
    this.part.close();
    await super.close();
  }
}

/** A world for each test. Closing it checks that no timer, memory or bug is left. */
export function clientTest(name, torrc, body, setting = {}) {
  test(name, async () => {
    const world = new ClientWorld({ torrc, ...setting });
    await body(world);
    await world.close();
  });
}
