import { randomBytes } from 'node:crypto';
import { onTestFinished, vi } from 'vitest';
import { CircuitFailure } from '../../src/main/client/circuits/builder.ts';
import { ClientCircuit } from '../../src/main/client/circuits/client-circuit.ts';
import { createOnionPart } from '../../src/main/node/onion-part.ts';
import { OnionCircuits } from '../../src/main/onion/circuits.ts';
import { Memory } from '../../src/main/runtime/memory.ts';
import { NetworkParams } from '../../src/main/runtime/params.ts';
import { Share } from '../../src/main/runtime/share.ts';
import { DestroyReason, RelayCommand } from '../../src/shared/cells/constants.ts';
import { PeerError } from '../../src/shared/errors.ts';
import { FETCH_PREFIX } from '../../src/shared/onion/hsdir-protocol.ts';
import { startIntroduction } from '../../src/shared/onion/introduce.ts';
import { parseOptions } from '../../src/shared/options/parse.ts';
import { pick } from '../../src/shared/util/random.ts';
import { Signal, Variable } from '../../src/shared/util/signal.ts';
import { recordingLog } from '../support/recording-log.ts';
import { seededRandom } from '../support/seeded.ts';
import { VirtualClock } from '../support/virtual-clock.ts';
import { fakeRelay } from './fake-relay.ts';
import { inlineWorkers } from './inline-workers.ts';
import { NOW_MS, sampleRelay } from './samples.ts';

export const VOTE_MS = 20_000;

/**
 * One node's onion client and services, and ten relays with the real roles, on virtual time. A circuit is a direct
 * line to its last hop. A test steers it through `faults`, and sees it in `circuits` and `requests`.
 */
export function onionWorld(torrc = '') {
  const clock = new VirtualClock(NOW_MS);
  const log = recordingLog(clock);
  const random = seededRandom(1);
  const shared = { clock, log, params: new NetworkParams(), workers: inlineWorkers() };
  const relays = Array.from({ length: 10 }, (_, index) => ({
    ...sampleRelay(index + 1),
    hasDescriptor: true,
    hasFlag: () => true,
    protocols: { supports: () => true },
    roles: fakeRelay({ ...shared, memory: new Memory(clock, log) }),
  }));
  const byRsaId = (rsaId) => relays.find((relay) => relay.rsaId.equals(rsaId));
  const directory = {
    hasEnoughForCircuits: true,
    changed: new Signal(),
    relays: { all: relays, byRsaId },
    get consensus() {
      const validAfterMs = clock.wallMs() - (clock.wallMs() % VOTE_MS);
      return { validAfterMs, freshUntilMs: validAfterMs + VOTE_MS };
    },
  };

  const faults = { build: () => false, deliver: () => false, answer: () => undefined, firewall: () => false };
  const circuits = [];
  const chooseIntroPoint = (avoid = [], suits = (_relay) => true) =>
    pick(
      random,
      relays.filter((relay) => suits(relay) && !avoid.some(({ rsaId }) => relay.rsaId.equals(rsaId))),
    );
  const build = async ({ purpose, isStable, isDirect, signal, target = chooseIntroPoint() }) => {
    const circuit = new ClientCircuit(
      directLine(clock, byRsaId(target.rsaId), faults),
      { purpose, isStable, isDirect },
      0,
    );
    circuits.push(Object.assign(circuit, { target }));
    const fault = faults.build(purpose, isDirect);
    if (!fault) return circuit;
    if (fault === 'silence') await new Promise((resolve) => signal.addEventListener('abort', resolve));
    circuit.close();
    throw new CircuitFailure('the test says so');
  };
  const requests = [];
  const asking = vi
    .spyOn(OnionCircuits.prototype, 'askHsDir')
    .mockImplementation(async (purpose, hsDir, _, request) => {
      const { routes } = byRsaId(hsDir.rsaId).roles;
      const peer = { via: 'begindir', isClient: false };
      requests.push({ purpose, ...request });
      if (faults.build(purpose)) return undefined;
      if (!request.body) return faults.answer() ?? routes.GET({ rest: request.path.slice(FETCH_PREFIX.length), peer });
      return routes.POST({ rest: '', body: Buffer.from(request.body), peer }).catch(() => ({ status: 400 }));
    });
  onTestFinished(() => asking.mockRestore());

  const options = new Variable({ ...parseOptions(torrc), TestingTorNetwork: true });
  const core = {
    ...shared,
    options,
    random,
    memory: new Memory(clock, log),
    context: { tuning: { sendmeIncrement: 31 } },
  };
  const streams = { newIdentity: new Signal(), serveOnions: (connector) => Object.assign(streams, { connector }) };
  const part = createOnionPart({
    ...shared,
    core,
    directory,
    client: { builder: { build, chooseIntroPoint, canReachDirectly: (relay) => !faults.firewall(relay) }, streams },
  });
  part.start();

  /** Moves time on until the promise settles. */
  const settle = async (promise) => {
    let isSettled = false;
    const watched = Promise.allSettled([promise]).then(() => {
      isSettled = true;
    });
    for (let seconds = 0; !isSettled && seconds < 1000; seconds++) await clock.advanceAsync(1000);
    if (!isSettled) throw new Error('it did not settle');
    return watched.then(() => promise);
  };
  return {
    ...core,
    ...part,
    relays,
    directory,
    faults,
    requests,
    streams,
    settle,
    circuits: (purpose) => circuits.filter((circuit) => !purpose || circuit.purpose === purpose),
    open: (purpose) =>
      circuits.filter((circuit) => !circuit.origin.ending && (!purpose || circuit.purpose === purpose)),
    /** 'joined', or the kind of failure. */
    visit: (address, signal = new AbortController().signal, port = 80) =>
      settle(streams.connector.connect(address, port, signal)).then(
        () => 'joined',
        (error) => error.kind ?? error,
      ),
    async host(request = {}) {
      const service = part.services.add({ ports: [{ virtualPort: 80, target: () => {} }], ...request });
      await settle(service.whenReachable());
      return service;
    },
  };
}

/** Lets a test play a client of `service`, straight into its introduction circuits. */
export async function introducer(w, { address }) {
  const { introPoints, subcredential } = await w.settle(w.descriptors.fetch({ address }));
  const make = (changes = {}, point = introPoints[0]) => {
    const invitation = { cookie: randomBytes(20), rendezvousPoint: point.relay, ...changes };
    return startIntroduction({ subcredential, ...point }, invitation).request;
  };
  const send = (body, point = introPoints[0]) => {
    const relay = w.relays.find(({ rsaId }) => rsaId.equals(point.relay.rsaId));
    relay.roles.circuit().receive(RelayCommand.INTRODUCE1, body);
  };
  return { make, send, introPoints };
}

/** As much of an OriginCircuit as onion services use. */
function directLine(clock, relay, faults) {
  const receive = (command, body) => {
    try {
      if (!origin.ending && !origin.onMessage?.(command, body)) origin.close(DestroyReason.TORPROTOCOL);
    } catch (error) {
      if (!(error instanceof PeerError)) throw error;
      origin.close(DestroyReason.TORPROTOCOL);
    }
  };
  const carry = (deliver) => (command, body) => faults.deliver(command) || clock.soon(() => deliver(command, body));
  const far = relay.roles.circuit({ send: carry(receive) });
  const origin = {
    far,
    path: [relay],
    share: new Share(undefined, { lastActiveMs: clock.monotonicMs(), shed: () => origin.close() }),
    binding: far.binding,
    closed: new Signal(),
    streams: { emptied: new Signal() },
    padAs() {},
    send: carry((command, body) => far.isClosed || far.receive(command, body)),
    addOnionHop: (keys, _end, increment) => Object.assign(origin, { onionHop: [Buffer.from(keys), increment] }),
    close(reason = DestroyReason.FINISHED) {
      if (origin.ending) return;
      origin.ending = { reason };
      far.close();
      origin.closed.emit(origin.ending);
    },
  };
  far.onClosed(() => origin.close(DestroyReason.DESTROYED));
  return origin;
}
