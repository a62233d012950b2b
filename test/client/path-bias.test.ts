import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { formatGuardRecords, parseGuardRecords } from '../../src/main/client/guards/guard-record.ts';
import { noPathBias } from '../../src/main/client/guards/path-bias-counts.ts';
import { OnionCircuits } from '../../src/main/onion/circuits.ts';
import { DestroyReason, EndReason, RelayCommand } from '../../src/shared/cells/constants.ts';
import { MINUTE_MS } from '../../src/shared/util/time.ts';
import { propertyRuns } from '../support/seeded.ts';
import { clientTest, SITE } from './client-world.ts';
import { fakeRelay, fakeState, pathWorld } from './path-world.ts';

const QUIET = 'SocksPort 0\n__DisablePredictedCircuits 1\nLearnCircuitBuildTimeout 0\n';
const PLAIN = `${QUIET}ConfluxEnabled 0\n`;
const PINNED = `${PLAIN}EntryNodes relay0\nMiddleNodes relay1\nExitNodes relay2\n`;
const BUILT = { circAttempts: 1, circSuccesses: 1 };
const WORKED = { ...BUILT, closed: 1, useAttempts: 1, useSuccesses: 1 };
const UNUSABLE = { ...BUILT, useAttempts: 1, unusable: 1 };

/** Starts after the circuit that ends bootstrapping, with its counts taken back. */
function biasTest(name, torrc, body) {
  clientTest(name, torrc, async (world) => {
    await world.run(1000);
    for (const { pathBias } of world.guards.sampled) Object.assign(pathBias, noPathBias());
    await body(world);
  });
}

/** Those that are not 0, of all guards together. */
function counts({ guards }) {
  const sums = {};
  for (const [name, count] of guards.sampled.flatMap(({ pathBias }) => Object.entries(pathBias))) {
    if (count !== 0) sums[name] = (sums[name] ?? 0) + count;
  }
  return sums;
}

const findings = ({ lines }) => lines.filter((line) => / Guard \w+ /.test(line));
const build = (world, request) =>
  world.finish(world.builder.build({ purpose: 'general', target: world.known[2], attempts: 1, ...request }));

/** That relay's circuit, which must be its only one. */
const farEnd = (world, index) =>
  [...world.relays[index].channels.all].flatMap(({ lanes }) => [...lanes.values()])[0].owner;

/** The guard lets nothing more through on the circuit. */
function dropCells(world) {
  farEnd(world, 0).relayCell = () => {};
}

/** Gives a request up while the exit is still looking for its host. */
async function abandonRequest(world) {
  world.dns.set('slow.example', new Promise(() => {}));
  const abort = new AbortController();
  world.part.connect({ host: 'slow.example', port: 80, signal: abort.signal }).catch(() => {});
  await world.run(1000);
  abort.abort();
  await world.run();
  return world.circuits[0];
}

describe('what is counted', () => {
  biasTest('a circuit that carries streams, once, from the start and after it closes', PINNED, async (world) => {
    for (const { stream } of [await world.open(), await world.open()]) stream.destroy();
    expect(counts(world)).toEqual(WORKED);
    await world.run(11 * MINUTE_MS);
    expect([counts(world), world.circuits]).toEqual([WORKED, []]);
    expect(world.state.entries.Guard[0]).toMatch(
      / pb_use_attempts=1.000000 pb_use_successes=1.000000 pb_circ_attempts=1.000000 pb_circ_successes=1.000000 pb_successful_circuits_closed=1.000000$/,
    );
  });

  biasTest('a failure at the third hop, but not at the second', PINNED, async (world) => {
    for (const [index, expected] of [
      [1, {}],
      [2, { circAttempts: 1 }],
    ]) {
      const { onionQueue } = world.relays[index];
      const { submit } = onionQueue;
      onionQueue.submit = (_type, _request, done) => world.clock.after(1, () => done('failed'));
      await expect(build(world)).rejects.toThrow('closed');
      expect(counts(world)).toEqual(expected);
      onionQueue.submit = submit;
    }
  });

  biasTest(
    'a circuit that never gets its last answer has timed out',
    `${PINNED}CircuitBuildTimeout 10`,
    async (world) => {
      world.relays[2].onionQueue.submit = () => ({ cancel() {} });
      world.builder.build({ purpose: 'general', target: world.known[2], attempts: 1 }).catch(() => {});
      await world.run(3 * MINUTE_MS);
      expect(counts(world)).toEqual({ circAttempts: 1, timeouts: 1 });
    },
  );

  biasTest(
    'a circuit that was too slow to use, but was finished',
    PINNED.replace('Timeout 0', 'Timeout 1'),
    async (world) => {
      for (let count = 0; count < 100; count++) world.buildTimes.addSample(50);
      for (const link of world.links) link.delayMs = link.peer.delayMs = 100;
      await expect(build(world)).rejects.toThrow('took too long');
      await world.run(5000);
      expect(counts(world)).toEqual({ ...BUILT, closed: 1 });
    },
  );

  for (const [how, end, outcome] of [
    ['that we close', (_, circuit) => circuit.close(), { closed: 1 }],
    ['whose link we close', (_, circuit) => circuit.origin.channel.close(), { closed: 1 }],
    ['that a relay destroys', (world) => farEnd(world, 1).close(DestroyReason.FINISHED), { collapsed: 1 }],
    ['whose link is cut', (world) => world.links[0].fail(), { collapsed: 1 }],
  ]) {
    biasTest(`an unused circuit ${how}`, PINNED, async (world) => {
      end(world, await build(world));
      await world.run();
      expect([counts(world), world.circuits]).toEqual([{ ...BUILT, ...outcome }, []]);
    });
  }

  biasTest('a refusal is an answer', PINNED, async (world) => {
    world.connectError = 'ECONNREFUSED';
    await expect(world.open()).rejects.toMatchObject({ kind: 'refused' });
    world.circuits[0].finish();
    expect([counts(world), world.circuits]).toEqual([WORKED, []]);
  });

  biasTest('an END that complains of the protocol is a failure, with no probe', PINNED, async (world) => {
    world.relays[2].exit.serve = (_legs, stream) => stream.abort(EndReason.TORPROTOCOL);
    await expect(world.open()).rejects.toMatchObject({ isRemote: true });
    world.circuits[0].finish();
    expect([counts(world), world.circuits]).toEqual([UNUSABLE, []]);
  });

  biasTest('a later good answer makes up for such an END', PINNED, async (world) => {
    const { exit } = world.relays[2];
    const { serve } = exit;
    exit.serve = (_legs, stream) => stream.abort(EndReason.TORPROTOCOL);
    await expect(world.open()).rejects.toMatchObject({ isRemote: true });
    exit.serve = serve;
    (await world.open()).stream.destroy();
    await world.run(11 * MINUTE_MS);
    expect([counts(world), world.circuits]).toEqual([WORKED, []]);
  });

  biasTest('of a conflux set, only the building of its first leg', QUIET, async (world) => {
    await world.open();
    await world.run(1000);
    for (const link of [...world.links]) link.fail();
    await world.run(1000);
    expect(counts(world)).toEqual({ ...BUILT, closed: 1 });
  });

  biasTest('nothing whose path somebody else chose', PLAIN, async (world) => {
    for (const purpose of ['client-hsdir', 'client-intro', 'service-rend', 'testing']) await build(world, { purpose });
    world.controlled.create(['relay0', 'relay1', 'relay2'], 'general');
    world.controlled.create([], 'controller');
    await world.finish(world.openDirStream(world.known[0], false)).then((stream) => stream.destroy());
    await world.run(1000);
    for (const stream of world.relays[0].dirStreams) stream.destroy();
    expect([counts(world), world.circuits.length]).toEqual([{}, 7]);
  });

  biasTest('nothing more, once a controller has extended the circuit', PINNED, async (world) => {
    const circuit = world.controlled.create([], 'general');
    await world.run(1000);
    world.controlled.extend(circuit, ['relay3']);
    await world.run(1000);
    farEnd(world, 1).close(DestroyReason.FINISHED);
    await world.run();
    expect([counts(world), circuit.status]).toEqual([{ ...BUILT, closed: 1 }, 'CLOSED']);
  });

  biasTest('nothing without guards', `${PLAIN}UseEntryGuards 0`, async (world) => {
    await world.open();
    expect(counts(world)).toEqual({});
  });
});

describe('the probe', () => {
  biasTest('clears a circuit whose destination was silent', PINNED, async (world) => {
    const circuit = await abandonRequest(world);
    const requests = [];
    const { exit } = world.relays[2];
    const serve = exit.serve.bind(exit);
    exit.serve = (legs, stream, request) => requests.push(request.toString()) && serve(legs, stream, request);
    await world.run(11 * MINUTE_MS);
    expect(requests).toEqual([expect.stringMatching(/^0\.\d+\.\d+\.\d+:25\0$/)]);
    expect([counts(world), circuit.purpose, circuit.status]).toEqual([WORKED, 'path-bias-testing', 'CLOSED']);
  });

  biasTest('finds a guard that let the first stream through, and dropped the next', PINNED, async (world) => {
    (await world.open()).stream.destroy();
    await world.run();
    dropCells(world);
    const second = world.part.connect(SITE);
    await world.run(3 * MINUTE_MS);
    (await second).stream.destroy();
    const both = { circAttempts: 2, circSuccesses: 2, useAttempts: 2 };
    expect(counts(world)).toEqual({ ...both, closed: 1, useSuccesses: 1, unusable: 1, timeouts: 1 });
  });

  for (const [answer, give] of [
    ['another address', (stream) => stream.abort(EndReason.EXITPOLICY, { address: '0.0.0.0', ttl: 60 })],
    ['no address', (stream) => stream.abort(EndReason.EXITPOLICY)],
    ['CONNECTED', (stream) => stream.accept()],
    ['DESTROY', (_, world) => world.clock.soon(() => farEnd(world, 2).close(DestroyReason.FINISHED))],
  ]) {
    biasTest(`is failed by ${answer}`, PINNED, async (world) => {
      const circuit = await abandonRequest(world);
      world.relays[2].exit.serve = (_legs, stream) => give(stream, world);
      world.controlled.close(circuit, false, DestroyReason.REQUESTED);
      await world.run();
      expect([counts(world), world.circuits]).toEqual([UNUSABLE, []]);
    });
  }

  biasTest('keeps its circuit from new streams, and does not outlive the client', PINNED, async (world) => {
    const circuit = await abandonRequest(world);
    dropCells(world);
    circuit.finish();
    expect((await world.open()).id).not.toBe(circuit.id);
    world.part.close();
    expect(world.state.entries.Guard[0]).toContain('pb_use_attempts=2.000000 pb_use_successes=2.000000');
  });

  biasTest('follows a request to a rendezvous point that goes unanswered', PINNED, async (world) => {
    const circuits = new OnionCircuits({ ...world.core, builder: world.builder });
    const circuit = await build(world, { purpose: 'client-rend', target: undefined });
    const outcome = circuits.within(
      1000,
      circuit,
      circuits.expect(circuit, RelayCommand.RENDEZVOUS_ESTABLISHED, () => true),
    );
    await world.run(2000);
    expect([await outcome, circuit.purpose, counts(world)]).toEqual([undefined, 'path-bias-testing', WORKED]);
  });
});

describe('judging', () => {
  const GUARD = fakeRelay(2);
  const line = (fields) => `in=default rsa_id=${GUARD.fingerprint} nickname=relay2 listed=1 ${fields}`;
  function worldWith(fields, torrc = '') {
    const world = pathWorld({ torrc, state: fakeState({ Guard: [line(fields)] }) });
    world.guards.pick('traffic');
    return { ...world, guard: world.guards.sampled[0] };
  }

  test.each([
    ['pb_circ_attempts=150', '', undefined],
    ['pb_circ_attempts=200 pb_successful_circuits_closed=140', '', undefined],
    ['pb_circ_attempts=200 pb_successful_circuits_closed=139', '', /^\[notice\].*more circuits than usual.* 139\/200/],
    ['pb_circ_attempts=200 pb_successful_circuits_closed=99', '', /^\[warn\].*a very large amount/],
    ['pb_circ_attempts=200 pb_successful_circuits_closed=59', '', /^\[warn\].*an extremely large amount/],
    ['pb_circ_attempts=6', 'PathBiasCircThreshold 5', /extremely large/],
    ['pb_circ_attempts=6', 'PathBiasCircThreshold 4', undefined],
    ['pb_circ_attempts=200', 'PathBiasExtremeRate 0', /very large/],
    ['pb_circ_attempts=200', 'PathBiasExtremeRate 0\nPathBiasWarnRate 0', /than usual/],
    ['pb_circ_attempts=200', 'PathBiasExtremeRate 0\nPathBiasWarnRate 0\nPathBiasNoticeRate 0', undefined],
    ['pb_use_attempts=20', '', undefined],
    ['pb_use_attempts=50 pb_use_successes=39', '', /^\[notice\].*more streams.*Use counts are 39\/50/],
    ['pb_use_attempts=50 pb_use_successes=29', '', /^\[warn\].*extremely large amount of streams/],
    ['pb_use_attempts=4', 'PathBiasUseThreshold 3', /extremely large/],
    ['pb_use_attempts=50', 'PathBiasExtremeUseRate 0\nPathBiasNoticeUseRate 0', undefined],
  ])('%s, with %j', (fields, torrc, finding) => {
    const { pathBias, guard, guards, log } = worldWith(fields, torrc);
    const [stage, attempts] = fields.includes('use') ? ['used', 'useAttempts'] : ['attempted', 'circAttempts'];
    const stored = { ...guard.pathBias };
    for (let count = 0; count < 2; count++) {
      pathBias.reach(guard, stage);
      expect(guard.pathBias[attempts]).toBe(stored[attempts] + 1);
      Object.assign(guard.pathBias, stored);
    }
    expect(findings(log)).toEqual(finding ? [expect.stringMatching(finding)] : []);
    expect(guards.pick('traffic').fingerprint).toBe(GUARD.fingerprint);
  });

  test('the consensus sets what the options leave to it', () => {
    const { pathBias, guard, guards, params } = worldWith('pb_circ_attempts=6', 'PathBiasDropGuards auto');
    params.update(new Map(Object.entries({ pb_mincircs: 5, pb_dropguards: 1 })));
    pathBias.reach(guard, 'attempted');
    expect(guards.pick('traffic').fingerprint).not.toBe(GUARD.fingerprint);
  });

  test('old counts are halved, and open circuits keep their weight', () => {
    const fields = 'pb_circ_attempts=299 pb_circ_successes=280 pb_successful_circuits_closed=270 pb_timeouts=8';
    const { pathBias, guard } = worldWith(`${fields} pb_use_attempts=100 pb_use_successes=90`);
    for (const stage of ['attempted', 'built', 'used', 'attempted', 'attempted', 'built', 'used']) {
      pathBias.reach(guard, stage);
    }
    const circuits = { circAttempts: 299 / 2 + 3, circSuccesses: 140 + 2, closed: 135 + 2, timeouts: 4 };
    expect(guard.pathBias).toEqual({ ...noPathBias(), ...circuits, useAttempts: 50 + 2, useSuccesses: 45 + 2 });
  });

  test('stored rates disable a guard at the start, and it keeps its place in the sample', () => {
    const { guards, state, log } = worldWith('pb_use_attempts=21 pb_use_successes=5', 'PathBiasDropGuards 1');
    expect(guards.pick('traffic').fingerprint).not.toBe(GUARD.fingerprint);
    expect(state.entries.Guard.filter((one) => one.includes(GUARD.fingerprint))).toEqual([
      expect.stringContaining('pb_use_attempts=21.000000 pb_use_successes=5.000000'),
    ]);
    expect(findings(log)).toEqual([expect.stringContaining('stopped using it')]);
  });

  test.each(['pb_use_attempts=1', 'pb_use_attempts=20', 'pb_circ_attempts=150'])('%s is too few for that', (fields) => {
    const { guards, log } = worldWith(fields, 'PathBiasDropGuards 1');
    expect([guards.pick('traffic').fingerprint, findings(log)]).toEqual([GUARD.fingerprint, []]);
  });

  const STRICT = `${PLAIN}PathBiasCircThreshold 5\nPathBiasDropGuards 1\nEntryNodes relay0,relay1\nExitNodes relay2`;
  biasTest('a guard that breaks its circuits is dropped, and the request goes by another', STRICT, async (world) => {
    const { nickname, rsaId } = world.guards.pick('traffic');
    world.builder.changed.on((circuit) => {
      if (circuit.status !== 'EXTENDED' || circuit.path.length !== 2 || !circuit.path[0].rsaId.equals(rsaId)) return;
      world.clock.soon(() => circuit.origin.laneLost(undefined, DestroyReason.FINISHED, true));
    });
    const opening = world.part.connect(SITE);
    await world.run(30_000);
    const { stream, path } = await opening;
    stream.destroy();
    expect(path[0].nickname).not.toBe(nickname);
    expect(findings(world.core.log)).toEqual([
      expect.stringMatching(`^.warn. Guard ${nickname} .*stopped using.* 0/6`),
    ]);
  });

  test('whatever the state file has for a count, what is written back is a number that tor takes', () => {
    const text = fc.oneof(fc.double().map(String), fc.stringMatching(/^[!-~]{0,12}$/));
    const property = fc.property(text, (count) => {
      const [written] = formatGuardRecords(parseGuardRecords([line(`pb_timeouts=${count} pb_new=x`)], 0));
      expect(written).toMatch(/ listed=1( pb_timeouts=\d{1,10}\.\d{6})? pb_new=x$/);
      expect(formatGuardRecords(parseGuardRecords([written], 0))).toEqual([written]);
    });
    fc.assert(property, propertyRuns());
  });
});
