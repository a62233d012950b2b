import { Duplex } from 'node:stream';
import { expect, test } from 'vitest';
import { OriginConflux } from '../../src/main/circuit/origin-conflux.ts';
import { createCore } from '../../src/main/node/core.ts';
import { RelayCircuits } from '../../src/main/relay/circuits/relay-circuits.ts';
import { Exit } from '../../src/main/relay/exit/exit.ts';
import { ConfluxUx } from '../../src/shared/cells/flow-messages.ts';
import { answerTap } from '../../src/shared/crypto/handshakes/tap.ts';
import { generateRsaKey } from '../../src/shared/crypto/rsa.ts';
import { x25519KeyPair } from '../../src/shared/crypto/x25519.ts';
import { loadNative } from '../../src/shared/native/load.ts';
import { parseOptions } from '../../src/shared/options/parse.ts';
import { buildExitPolicy } from '../../src/shared/policy/exit-policy.ts';
import { Variable } from '../../src/shared/util/signal.ts';
import { answerNtor, answerNtorV3 } from './handshakes.ts';
import { freshLinkCredentials } from './link-keys.ts';
import { recordingLog } from './recording-log.ts';
import { SimTransport } from './sim-transport.ts';
import { VirtualClock } from './virtual-clock.ts';

const START_MS = Date.UTC(2026, 0, 1);
const CREDENTIALS = await Promise.all([0, 1, 2, 3].map(() => freshLinkCredentials(START_MS)));
const TAP_KEY = await generateRsaKey();
const EXIT_LINES = 'ExitRelay 1\nIPv6Exit 1\nExitPolicy reject *:25, accept *:*\n';

/** A destination's socket. It keeps what it is sent, unless stalled. */
class SimSocket extends Duplex {
  received = [];
  #isStalled = false;
  #held = null;

  get bytes() {
    return Buffer.concat(this.received);
  }

  stall(isStalled = true) {
    this.#isStalled = isStalled;
    const held = this.#held;
    this.#held = null;
    held?.();
  }

  _read() {}

  _write(chunk, _encoding, done) {
    this.received.push(Buffer.from(chunk));
    if (this.#isStalled) this.#held = done;
    else done();
  }

  destroySoon() {
    this.end(() => this.destroy());
  }
}

/** Relays and clients built from the product's own parts, joined in memory on virtual time. */
export class SimWorld {
  clock = new VirtualClock(START_MS);
  nodes = [];
  relays = [];
  /** Every link's dialling end, in order. */
  links = [];
  /** Every socket that an exit opened, in order. */
  sockets = [];
  /** What the exits' resolver says of each name. */
  dns = new Map();
  dnsOrigins = [];
  /** The error code with which exits' connections fail, if any. */
  connectError = null;
  /** A dial to one of these addresses never gets an answer. */
  silentHosts = new Set();

  constructor({ relays = 3, torrc = '', params = {} } = {}) {
    this.params = params;
    for (let index = 0; index < relays; index++) this.#addRelay(index, torrc);
    this.client = this.addClient();
    this.exit = this.relays.at(-1);
  }

  addClient(torrc = '') {
    return this.#addNode(`192.0.2.${100 + this.nodes.length}`, torrc);
  }

  /** Runs virtual time for `ms`. */
  run(ms = 100) {
    return this.clock.advanceAsync(ms);
  }

  /** Runs virtual time until the promise settles. */
  async finish(promise) {
    const outcomes = [];
    Promise.allSettled([promise]).then((outcome) => outcomes.push(outcome));
    for (let waited = 0; outcomes.length === 0 && waited < 2000; waited += 10) await this.run(10);
    if (outcomes.length === 0) throw new Error('it never settled');
    return promise;
  }

  /** `wishes` are for the last hop, or a list with one for each. */
  async build(wishes = {}, relays = this.relays, from = this.client) {
    const circuit = from.origins.create();
    for (const [index, { target }] of relays.entries()) {
      const own = Array.isArray(wishes) ? wishes[index] : index === relays.length - 1 ? wishes : {};
      await this.finish(circuit.extend(target, own));
    }
    return circuit;
  }

  /** A linked set, with one leg through each relay but the exit. */
  async buildSet(ux = ConfluxUx.HIGH_THROUGHPUT) {
    const conflux = new OriginConflux(this.client.context, ux);
    const legs = [];
    for (const relay of this.relays.slice(0, -1)) {
      legs.push(await this.build({ congestionControl: true }, [relay, this.exit]));
      await this.finish(conflux.link(legs.at(-1)));
    }
    await this.run(20);
    return { conflux, set: conflux.set, legs };
  }

  /** Opens a stream, and gives it with the socket at the far end. */
  async connect(streams, host = '198.51.100.1', port = 80, flags = 0) {
    const stream = streams.begin({ host, port, flags });
    await this.run(50);
    return { stream, socket: this.sockets.at(-1) };
  }

  /** Closes everything, and checks that nothing was left behind and no bug was caught. */
  async close() {
    for (const node of this.nodes) node.close();
    await this.run(100);
    for (const { log, pool, memory } of this.nodes) {
      expect(log.lines.filter((line) => line.includes('Bug:'))).toEqual([]);
      expect(pool.slotsInUse).toBe(0);
      const { peers, own } = memory.capacity;
      expect([peers.size, peers.all.total, own.total, memory.capacity.used('sockets')]).toEqual([0, 0, 0, 0]);
      expect(
        Object.entries(memory.accounts)
          .filter(([, { bytes }]) => bytes !== 0)
          .map(([name]) => name),
      ).toEqual([]);
    }
    expect(this.sockets.filter((socket) => !socket.destroyed)).toEqual([]);
    await this.run(1000);
    expect(this.clock.pendingTimers).toBe(0);
  }

  #addNode(host, torrc) {
    const { clock } = this;
    const transports = {
      linkBytes: 56 * 1024,
      dial: (to) => this.#dial(host, to),
      accept: (link, own) => link.accept(own.tlsCertDer),
    };
    const options = new Variable(parseOptions(torrc));
    const node = {
      host,
      ...createCore({ options, clock, log: recordingLog(clock), native: loadNative(), transports }),
    };
    node.params.update(new Map(Object.entries(this.params)));
    this.nodes.push(node);
    return node;
  }

  #dial(host, to) {
    const link = Object.assign(new SimTransport(this.clock), { from: host, to: to.host });
    this.links.push(link);
    const relay = this.relays.find((other) => other.host === to.host);
    if (relay) relay.channels.accept(link, { host, port: 40_000 });
    else if (!this.silentHosts.has(to.host)) this.clock.after(1, () => link.fail());
    return link;
  }

  #addRelay(index, torrc) {
    const host = `192.0.2.${index + 1}`;
    const node = this.#addNode(host, `ORPort 9001\n${EXIT_LINES}${torrc}`);
    const credentials = CREDENTIALS[index];
    const ntorKey = x25519KeyPair();
    const known = (rsaId) => this.relays.find(({ target, isUnlisted }) => !isUnlisted && target.rsaId.equals(rsaId));
    const shared = { ...node, isClosing: () => node.isClosing, isKnownRelay: (rsaId) => Boolean(known(rsaId)) };
    const policy = buildExitPolicy(node.options.current);
    node.defences = {
      admitCreate: () => true,
      noteQueueOverflow() {},
      newStreamLimiter: () => ({ admit: () => 'accept' }),
    };
    node.dirStreams = [];
    node.tapKey = TAP_KEY;
    node.onionSecrets = { ...credentials.identity, ntorKeys: [ntorKey], tapKeys: [TAP_KEY] };
    node.target = {
      ...credentials.identity,
      orPorts: [{ host, port: 9001 }],
      ntorKey: ntorKey.publicKey,
      protocols: { supports: () => true },
    };
    const lookUp = async (name, origin) => this.dnsOrigins.push(origin) && (this.dns.get(name) ?? 'permanent');
    node.resolver = { resolve: lookUp, reverse: lookUp };
    node.onionQueue = this.#onionQueue(node, node.onionSecrets);
    node.outbound = { connect: (to) => this.#connect(to) };
    node.exit = new Exit({
      ...shared,
      defences: node.defences,
      policy: () => policy,
      resolver: node.resolver,
      outbound: node.outbound,
      isInsideNetwork: (to) => to.port === 9001,
      serveDirectory: (stream) => node.dirStreams.push(stream.on('error', () => {})),
    });
    node.circuits = new RelayCircuits({
      ...shared,
      defences: node.defences,
      exit: node.exit,
      onionQueue: node.onionQueue,
      knownRelay: (rsaId) => known(rsaId)?.target,
      hasIpv6: () => false,
    });
    node.channels.serveAs({
      ...shared,
      credentials: () => credentials,
      isBridge: false,
      addresses: () => [host],
      createCell: node.circuits.createCell,
    });
    this.relays.push(node);
  }

  #onionQueue({ primitives, context }, keys) {
    const answer = (type, request) => {
      try {
        if (type === 0) return answerTap(request, [TAP_KEY]);
        if (type === 2) return answerNtor(primitives, keys, request);
        return answerNtorV3(primitives, { ...keys, sendmeIncrement: context.tuning.sendmeIncrement }, request);
      } catch {
        return 'failed';
      }
    };
    return { submit: (type, request, done) => this.clock.after(1, () => done(answer(type, request))) };
  }

  #connect(to) {
    const socket = Object.assign(new SimSocket(), { to });
    const code = this.connectError;
    this.sockets.push(socket.on('error', () => {}));
    this.clock.after(1, () => {
      if (code) socket.destroy(Object.assign(new Error(code), { code }));
      else if (!socket.destroyed) socket.emit('connect');
    });
    return socket;
  }
}

/** Attaches a reader to a stream. `bytes()` is all that it has taken. */
export function collect(stream) {
  const chunks = [];
  const reader = {
    isReading: true,
    bytes: () => Buffer.concat(chunks),
    readable() {
      if (!reader.isReading) return;
      const chunk = Buffer.alloc(stream.buffered);
      stream.read(chunk, chunk.length);
      chunks.push(chunk);
    },
    writable() {},
    aborted() {},
  };
  stream.attach(reader);
  return reader;
}

/** A bare lane on the client's link to a relay, for cells that no circuit of ours would send. */
export async function rawLane(world, relay = world.relays[0], from = world.client) {
  const channel = await world.finish(new Promise((resolve) => from.channels.request(relay.target, resolve)));
  const raw = {
    channel,
    answers: [],
    destroyReason: undefined,
    relayCell() {},
    createdCell: (_lane, command, body) => raw.answers.push({ command, body: Buffer.from(body) }),
    laneLost: (_lane, destroyReason) => Object.assign(raw, { destroyReason }),
    laneUnblocked() {},
    fail(error) {
      throw error;
    },
    async send(command, body) {
      raw.lane.sendBody(command, body, 0);
      await world.run(30);
    },
  };
  raw.lane = channel.openLane(raw);
  return raw;
}

/** A world for each test, closed and checked afterwards. */
export function simTest(name, body, setting = {}) {
  test(name, async () => {
    const world = new SimWorld(setting);
    await body(world);
    await world.close();
  });
}
