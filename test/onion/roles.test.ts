import { randomBytes } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { Memory } from '../../src/main/runtime/memory.ts';
import { NetworkParams } from '../../src/main/runtime/params.ts';
import { RelayCommand } from '../../src/shared/cells/constants.ts';
import { ephemeralSigner } from '../../src/shared/crypto/ed25519.ts';
import { encodeEstablishIntro } from '../../src/shared/onion/establish-intro.ts';
import { recordingLog } from '../support/recording-log.ts';
import { VirtualClock } from '../support/virtual-clock.ts';
import { fakeRelay } from './fake-relay.ts';

const { ESTABLISH_INTRO, INTRODUCE1, ESTABLISH_RENDEZVOUS, RENDEZVOUS1 } = RelayCommand;

function setUp({ admitsSingleHop = true } = {}) {
  const clock = new VirtualClock();
  const log = recordingLog(clock);
  const deps = { clock, log, memory: new Memory(clock, log), params: new NetworkParams() };
  const { counts, circuit } = fakeRelay(deps, { admitsSingleHop });
  const signer = ephemeralSigner();
  const register = (limit, service = circuit()) =>
    service.receive(ESTABLISH_INTRO, encodeEstablishIntro(signer, service.binding, limit));
  const request = (length = 310) =>
    Buffer.concat([Buffer.alloc(20), Buffer.of(2, 0, 32), signer.publicKey, Buffer.of(0), randomBytes(length - 56)]);
  const statusOf = (body = request()) => circuit().receive(INTRODUCE1, body).sent[0][1].readUInt16BE();
  return { ...deps, counts, circuit, register, request, statusOf, signer };
}

describe('the introduction point role', () => {
  test('it passes an introduction on unchanged, for as long as the service’s circuit lasts', () => {
    const { register, request, statusOf, counts } = setUp();
    const service = register();
    const body = request();
    expect(statusOf(body)).toBe(0);
    expect(service.sent).toEqual([
      [RelayCommand.INTRO_ESTABLISHED, Buffer.of(0)],
      [RelayCommand.INTRODUCE2, body],
    ]);
    service.close();
    expect(statusOf()).toBe(1);
    expect(counts.intro1).toMatchObject({ success: 1, unknown_service: 1 });
  });

  test('the same key on a new circuit closes the old one, but a replay on one does not', () => {
    const { register, circuit, statusOf, signer, counts } = setUp();
    const [old, fresh] = [register(), register()];
    expect(circuit().receive(ESTABLISH_INTRO, encodeEstablishIntro(signer, fresh.binding)).isClosed).toBe(true);
    expect([old.isClosed, fresh.isClosed, statusOf(), fresh.sent.length]).toEqual([true, false, 0, 2]);
    expect(register(undefined, circuit({ next: {} })).isClosed).toBe(true);
    expect(counts.est_intro).toMatchObject({ success: 2, malformed: 1, unsuitable_circuit: 1 });
  });

  test('tor#41299 a legacy key id gets status 2 and no warning', () => {
    const { register, request, statusOf, log } = setUp();
    log.protocolWarnings = true;
    register();
    expect([statusOf(request().fill(1, 0, 20)), log.lines]).toEqual([2, []]);
  });

  test('a short, second or single-hop introduction closes the sender’s circuit', () => {
    const { register, circuit, request, counts } = setUp();
    register();
    expect(circuit().receive(INTRODUCE1, Buffer.alloc(19)).isClosed).toBe(true);
    expect(circuit().receive(INTRODUCE1, request()).receive(INTRODUCE1, request()).isClosed).toBe(true);
    expect(circuit({ isClient: true }).receive(INTRODUCE1, request()).isClosed).toBe(true);
    expect(counts.intro1).toMatchObject({ success: 1, malformed: 1, circuit_reused: 1, single_hop: 1 });
  });

  test('what would not fit the service’s cells or its queue is refused, and its circuit stays', () => {
    const { register, circuit, request, statusOf } = setUp();
    const service = register(undefined, circuit({ maxBody: 490 }));
    expect([statusOf(request(491)), statusOf(request(490))]).toEqual([2, 0]);
    service.isBlocked = true;
    expect([statusOf(), service.isClosed, service.sent.length]).toEqual([1, false, 2]);
  });

  test.each([
    ['the service’s limit', { perSecond: 1, burst: 2 }, true, [0, 0, 1, 1, 0]],
    ['no limit, if the service turns it off', { perSecond: 0, burst: 0 }, true, [0, 0, 0, 0, 0]],
    ['the consensus’s limit', undefined, true, [0, 0, 0, 1, 0]],
    ['no limit by default', undefined, false, [0, 0, 0, 0, 0]],
  ])('it applies %s', (_, limit, isOn, expected) => {
    const { register, statusOf, params, clock } = setUp();
    register(limit);
    const values = Object.entries({ Defense: Number(isOn), RatePerSec: 1, BurstPerSec: 3 });
    params.update(new Map(values.map(([name, value]) => [`HiddenServiceEnableIntroDoS${name}`, value])));
    const statuses = [statusOf(), statusOf(), statusOf(), statusOf()];
    clock.advance(1000);
    expect([...statuses, statusOf()]).toEqual(expected);
  });

  test.each(['its rate', 'its circuit'])('a flood through one relay that fills %s leaves room for others', (what) => {
    const { register, circuit, request, statusOf, clock } = setUp();
    const service = register(what === 'its rate' ? { perSecond: 1, burst: 20 } : undefined);
    const through = (host) => circuit({ host }).receive(RelayCommand.INTRODUCE1, request()).sent[0][1].readUInt16BE(0);
    for (let count = 0; count < 30; count++) statusOf();
    service.isBlocked = what === 'its circuit';
    expect(Array.from({ length: 10 }, (_, at) => through(`198.51.100.${at}`))).toEqual([0, 0, 0, 0, 0, 0, 0, 0, 1, 1]);
    clock.advance(1000);
    expect(statusOf()).toBe(1);
  });
});

describe('the rendezvous point role', () => {
  const cookie = randomBytes(20);
  const answer = Buffer.concat([cookie, Buffer.from('handshake')]);

  test('it joins two circuits once, and passes the handshake on', () => {
    const { circuit, counts } = setUp();
    const client = circuit().receive(ESTABLISH_RENDEZVOUS, cookie);
    expect(circuit().receive(ESTABLISH_RENDEZVOUS, cookie).isClosed).toBe(true);
    expect(circuit().receive(RENDEZVOUS1, answer).joined).toBe(client);
    expect(client.sent.at(-1)).toEqual([RelayCommand.RENDEZVOUS2, Buffer.from('handshake')]);
    expect(circuit().receive(RENDEZVOUS1, answer).isClosed).toBe(true);
    client.close();
    expect(counts).toMatchObject({ est_rend: { success: 1, duplicate_cookie: 1 }, rend1: { unknown_cookie: 1 } });
  });

  test('a circuit cannot be joined to itself, and a closed one’s cookie is forgotten', () => {
    const { circuit, counts } = setUp();
    expect(circuit().receive(ESTABLISH_RENDEZVOUS, cookie).receive(RENDEZVOUS1, answer).isClosed).toBe(true);
    expect(circuit().receive(RENDEZVOUS1, answer).isClosed).toBe(true);
    expect(counts.rend1).toMatchObject({ success: 0, unsuitable_circuit: 1, unknown_cookie: 1 });
  });

  test('a cookie of the wrong length closes the circuit; a refused single hop hears nothing', () => {
    const { circuit } = setUp({ admitsSingleHop: false });
    expect(circuit().receive(ESTABLISH_RENDEZVOUS, answer).isClosed).toBe(true);
    expect(circuit().receive(RENDEZVOUS1, cookie.subarray(1)).isClosed).toBe(true);
    const single = circuit({ isClient: true }).receive(ESTABLISH_RENDEZVOUS, cookie);
    expect([single.isClosed, single.sent]).toEqual([false, []]);
  });
});
