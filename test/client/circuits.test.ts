import { describe, expect, vi } from 'vitest';
import { StreamFailure } from '../../src/main/client/streams/failure.ts';
import { parseOptions } from '../../src/shared/options/parse.ts';
import { MINUTE_MS } from '../../src/shared/util/time.ts';
import { clientTest, SITE } from './client-world.ts';
import { fakeRelay } from './path-world.ts';

const ON_DEMAND = 'SocksPort 0\n__DisablePredictedCircuits 1\n';
const NO_LEARNING = 'LearnCircuitBuildTimeout 0\n';
const names = (path) => path.map(({ nickname }) => nickname);
const relayOf = (world, hop) => world.relays.find(({ target }) => target.rsaId.equals(hop.rsaId));

describe('building ahead', () => {
  clientTest('a client links two conflux sets, and a stream takes one at once', NO_LEARNING, async (world) => {
    await world.run(1000);
    const before = world.circuits;
    expect(new Set(before.map(({ confluxId }) => confluxId)).size).toBe(2);
    expect(before).toHaveLength(4);
    const { id, stream } = await world.open();
    expect(before.map((circuit) => circuit.id)).toContain(id);
    stream.write('hello');
    await world.run(1000);
    expect([world.sockets[0].bytes.toString(), world.circuits.length]).toEqual(['hello', 6]);
  });

  clientTest('with one guard allowed, a set stays a plain circuit', 'EntryNodes relay0', async (world) => {
    await world.run(3000);
    expect(world.circuits.map(({ confluxId }) => confluxId)).toEqual([undefined, undefined]);
  });

  clientTest('an unused client stops building, and ends with no circuit', NO_LEARNING, async (world) => {
    await world.run(130 * MINUTE_MS);
    expect(world.circuits).toEqual([]);
  });

  clientTest('a client builds circuits to time until it has a hundred', 'ConfluxEnabled 0', async (world) => {
    await world.run(40 * MINUTE_MS);
    expect(world.buildTimes.sampleCount).toBeGreaterThanOrEqual(100);
    expect(world.buildTimes.timeoutMs(3)).toBeLessThan(1000);
  });

  clientTest('a relay builds one circuit to finish bootstrapping', 'SocksPort 0\nORPort 9001', async (world) => {
    const built = [];
    world.builder.changed.on(({ status, purpose }) => status === 'BUILT' && built.push(purpose));
    world.directory.progressed.emit({ phase: 'enough_dirinfo', fraction: 1 });
    await world.run(5 * MINUTE_MS);
    expect([built, world.circuits, world.guards.all]).toEqual([['testing'], [], []]);
    const percents = world.core.log.lines.flatMap((line) => /Bootstrapped (\d+)%/.exec(line)?.[1] ?? []);
    expect(percents.join(' ')).toBe('0 5 10 14 15 75 90 95 100');
  });
});

describe('sharing circuits', () => {
  clientTest('a circuit takes streams for ten minutes, and closes after its last', ON_DEMAND, async (world) => {
    const first = await world.open();
    await world.run(9 * MINUTE_MS);
    const second = await world.open();
    await world.run(MINUTE_MS);
    const third = await world.open();
    expect([second.id === first.id, third.id === first.id]).toEqual([true, false]);
    expect(world.builder.circuits.has(first.id)).toBe(true);
    for (const { stream } of [first, second]) stream.destroy();
    await world.run(30_000);
    expect(world.builder.circuits.has(first.id)).toBe(false);
  });

  clientTest('requests that come together wait for one set for each key', ON_DEMAND, async (world) => {
    const keys = ['a', 'b', 'a', 'b', 'a', 'c'];
    await world.finish(Promise.all(keys.map((isolation) => world.part.connect({ ...SITE, isolation }))));
    const streams = [...world.streams.streams.values()];
    const pairs = new Set(streams.map(({ circuit, request }) => `${circuit.id} ${request.credentials.username}`));
    expect([pairs.size, world.circuits.length]).toEqual([3, 6]);
    for (const { stream } of streams) stream.detach(6);
  });

  clientTest('NEWNYM leaves old circuits behind, at most once in ten seconds', ON_DEMAND, async (world) => {
    const afterRenewal = async () => {
      world.streams.renewIdentity();
      return (await world.open()).id;
    };
    const ids = [(await world.open()).id, await afterRenewal(), await afterRenewal()];
    await world.run(10_000);
    ids.push((await world.open()).id);
    expect(ids.map((id) => ids.indexOf(id))).toEqual([0, 1, 1, 3]);
  });

  clientTest('NEWNYM forgets made-up addresses and vanguards', ON_DEMAND, async (world) => {
    const address = world.addresses.automap('site.example', 'ipv6');
    const drop = vi.spyOn(world.vanguards, 'drop');
    world.streams.renewIdentity();
    expect([world.addresses.nameOf(address), drop.mock.calls.length]).toEqual([undefined, 1]);
  });

  const files = {};
  const load = () => new Promise((resolve) => Object.assign(files, { resolve }));
  const geoip = { load, digest: () => 'AB', country: (ip) => (ip === '192.0.2.3' ? 'de' : 'se') };
  const awaitCountries = async (world) => {
    const opening = world.part.connect(SITE);
    await world.run(1000);
    expect(world.links).toEqual([]);
    files.resolve();
    const { stream, path } = await world.finish(opening);
    stream.destroy();
    expect(path[2].nickname).toBe('relay2');
  };
  clientTest('country options wait for the GeoIP files', `${ON_DEMAND}ExitNodes {de}`, awaitCountries, { geoip });

  clientTest('new node-selection options end the use of old circuits', ON_DEMAND, async (world) => {
    const { path } = await world.open();
    world.core.options.set(parseOptions(`${ON_DEMAND}EnforceDistinctSubnets 0\nExcludeNodes ${path[1].nickname}`));
    expect(names((await world.open()).path)).not.toContain(path[1].nickname);
  });

  clientTest('TrackHostExits keeps a host with its exit', `${ON_DEMAND}TrackHostExits .`, async (world) => {
    const exits = new Set();
    for (const isolation of 'abcdefgh') exits.add((await world.open({ isolation })).path[2].nickname);
    expect(exits.size).toBe(1);
  });

  clientTest('MapAddress can name the exit', `${ON_DEMAND}MapAddress site ${SITE.host}.relay2.exit`, async (world) => {
    for (const isolation of 'abcd')
      expect((await world.open({ host: 'site', isolation })).path[2].nickname).toBe('relay2');
  });
});

describe('when things fail', () => {
  clientTest('a refusal is tried at three exits, and then passed on', ON_DEMAND, async (world) => {
    const exits = new Set();
    world.streams.changed.on(({ status, circuit }) => status === 'SENTCONNECT' && exits.add(circuit.lastHop.nickname));
    await expect(world.open({ port: 25 })).rejects.toMatchObject({ kind: 'exit-policy', isRemote: true });
    expect(exits.size).toBe(3);
  });

  clientTest('a refused connection, and a port that no exit allows, fail at once', ON_DEMAND, async (world) => {
    world.connectError = 'ECONNREFUSED';
    await expect(world.open()).rejects.toMatchObject({ kind: 'refused' });
    expect(world.sockets).toHaveLength(1);
    await expect(world.open({ port: 22 })).rejects.toThrow('no exit allows it');
  });

  clientTest('a destination that times out at the exit is not tried again', ON_DEMAND, async (world) => {
    world.connectError = 'ETIMEDOUT';
    await expect(world.open()).rejects.toMatchObject({ kind: 'timeout', isRemote: true });
    expect(world.sockets).toHaveLength(1);
  });

  clientTest('a request whose circuit closes is not sent again', '__DisablePredictedCircuits 1', async (world) => {
    world.streams.changed.on(
      ({ status, circuit }) => status === 'SENTCONNECT' && world.clock.soon(() => circuit.close()),
    );
    const socket = world.accept().say('\x04\x01\x00\x50\xc6\x33\x64\x01\0early');
    await world.run(1000);
    expect([world.statuses, socket.answer[1]]).toEqual([['NEW', 'SENTCONNECT', 'FAILED', 'CLOSED'], '\x5b']);
  });

  clientTest('optimistic data goes again after an exit has refused', '__DisablePredictedCircuits 1', async (world) => {
    world.connectError = 'EHOSTUNREACH';
    world.streams.changed.on(({ status }) => status === 'DETACHED' && Object.assign(world, { connectError: null }));
    const socket = world.accept().say('\x04\x01\x00\x50\xc6\x33\x64\x01\0early');
    await world.run(500);
    socket.say(' and late');
    await world.run(500);
    expect(world.statuses).toEqual(['NEW', 'SENTCONNECT', 'DETACHED', 'SENTCONNECT', 'SUCCEEDED']);
    expect(world.sockets.at(-1).bytes.toString()).toBe('early and late');
  });

  clientTest('a tracked exit that is down costs one request', `${ON_DEMAND}TrackHostExits .`, async (world) => {
    world.addresses.trackExit(SITE.host, world.known[0].fingerprint);
    world.relays[0].host = 'gone';
    const outcome = world.part.connect(SITE).catch(({ kind }) => kind);
    await world.run(2 * MINUTE_MS);
    expect([await outcome, world.addresses.mappings]).toEqual(['timeout', []]);
  });

  clientTest('a guard that refuses circuits stays our guard', ON_DEMAND, async (world) => {
    const guard = world.guards.pick('traffic');
    relayOf(world, guard).defences.admitCreate = () => false;
    await expect(world.finish(world.builder.build({ purpose: 'service-intro' }))).rejects.toThrow('closed');
    expect(world.guards.pick('traffic')).toBe(guard);
  });

  clientTest('a silent link counts against its guard, and is replaced', ON_DEMAND + NO_LEARNING, async (world) => {
    const build = () => world.builder.build({ purpose: 'service-intro', attempts: 1 }).catch(() => 'failed');
    const { origin, path } = await world.finish(build());
    world.links[0].delayMs = world.links[0].peer.delayMs = 2 * MINUTE_MS;
    const outcome = build();
    await world.run(101_000);
    world.links[0].delayMs = world.links[0].peer.delayMs = 1;
    const guard = world.guards.all.find(({ nickname }) => nickname === path[0].nickname);
    expect([await outcome, guard.isReachable, origin.channel.isRetired]).toEqual(['failed', false, true]);
    await world.run(10 * MINUTE_MS);
    expect((await world.finish(build())).path[0].nickname).toBe(guard.nickname);
  });

  clientTest('silent relays that a peer names do not reset the time-outs', ON_DEMAND, async (world) => {
    for (let count = 0; count < 100; count++) world.buildTimes.addSample(300);
    const target = fakeRelay(9);
    for (const relay of world.relays) {
      const request = relay.channels.request.bind(relay.channels);
      relay.channels.request = (to, ...rest) => (to.rsaId.equals(target.rsaId) ? () => {} : request(to, ...rest));
    }
    for (let count = 0; count < 20; count++) {
      const built = world.builder.build({ purpose: 'service-rend', target, attempts: 1 });
      await expect(world.finish(built)).rejects.toThrow('took too long');
    }
    expect([world.buildTimes.needsSamples, world.circuits]).toEqual([false, []]);
  });

  // As with tor, a failed hop is not avoided: a hostile guard could otherwise choose the rest of our paths.
  for (const [weight, percent] of [
    [1000, 100],
    [0, 95],
  ]) {
    const name = `with one relay of four stopped and another of weight ${weight}, bootstrap gets to ${percent}%`;
    clientTest(name, 'SocksPort 0\nORPort 9001', async (world) => {
      world.known[0].weight = weight;
      world.relays[1].host = 'gone';
      await world.run(3 * MINUTE_MS);
      expect(world.bootstrap.status.percent).toBe(percent);
    });
  }

  clientTest('options that leave no path are reported', 'SocksPort 0\nMiddleNodes nobody', async (world) => {
    await world.run(MINUTE_MS);
    expect(world.core.log.lines.filter((line) => /^\[notice\].*as a middle hop/.test(line))).toHaveLength(1);
  });

  clientTest('a silent exit gets ten seconds, and the request two minutes', ON_DEMAND, async (world) => {
    world.dns.set('slow.example', new Promise(() => {}));
    const outcome = world.part.connect({ host: 'slow.example', port: 80 }).catch((failure) => failure.kind);
    await world.run(11_000);
    expect(world.statuses).toEqual(['NEW', 'SENTCONNECT', 'DETACHED', 'SENTCONNECT']);
    await world.run(109_000);
    expect(await outcome).toBe('timeout');
  });

  clientTest('a dead guard is given up for another', ON_DEMAND, async (world) => {
    const guard = world.guards.pick('traffic');
    relayOf(world, guard).host = 'gone';
    await world.run(20_000);
    const opening = world.part.connect(SITE);
    await world.run(60_000);
    const { stream, path } = await opening;
    stream.destroy();
    expect(names(path)).not.toContain(guard.nickname);
    expect(world.guards.all.find(({ nickname }) => nickname === guard.nickname).isReachable).toBe(false);
  });

  clientTest('a slow circuit is given up at the learned time-out, and timed to its end', ON_DEMAND, async (world) => {
    await world.open();
    for (let count = 0; count < 100; count++) world.buildTimes.addSample(50);
    for (const link of world.links) link.delayMs = link.peer.delayMs = 100;
    const before = world.buildTimes.sampleCount;
    const { path } = await world.open();
    const built = world.builder.build({ purpose: 'general', target: path[2], attempts: 1 });
    await expect(world.finish(built)).rejects.toThrow('took too long');
    expect(world.circuits.at(-1).purpose).toBe('measuring');
    await world.run(5000);
    expect([world.buildTimes.sampleCount - before, world.circuits.length]).toEqual([1, 2]);
  });

  clientTest('nothing is built before the directory is ready', ON_DEMAND, async (world) => {
    world.directory.hasEnoughForCircuits = false;
    const abort = new AbortController();
    const [abandoned, kept] = [abort.signal, undefined].map((signal) =>
      world.builder.build({ purpose: 'client-rend', signal }),
    );
    await world.run(1000);
    abort.abort();
    await expect(abandoned).rejects.toThrow('no longer wanted');
    expect(world.links).toEqual([]);
    world.directory.hasEnoughForCircuits = true;
    world.directory.changed.emit();
    expect((await world.finish(kept)).path).toHaveLength(3);
  });
});

describe('directory streams', () => {
  clientTest('go only where the firewall lets us', `${ON_DEMAND}ReachableAddresses 192.0.2.2`, async (world) => {
    expect(world.known.map(world.directory.canReach)).toEqual([false, true, false, false]);
  });

  clientTest('direct ones share a one-hop circuit, which closes when idle', ON_DEMAND, async (world) => {
    const { rsaId, orPorts } = world.known[1];
    const open = (isAnonymous) => world.finish(world.openDirStream({ rsaId, orPorts }, isAnonymous));
    const streams = [...(await Promise.all([open(false), open(false)])), await open(true)];
    await world.run(100);
    expect(world.circuits.map(({ path }) => path.length)).toEqual([1, 4]);
    expect(world.relays[1].dirStreams).toHaveLength(3);
    for (const stream of [...streams, ...world.relays[1].dirStreams]) stream.destroy();
    await world.run(MINUTE_MS + 100);
    expect(world.circuits).toEqual([]);
  });
});

describe('onion requests', () => {
  const ADDRESS = 'a'.repeat(56);

  clientTest('share one rendezvous for each isolation key, and its failure', ON_DEMAND, async (world) => {
    const calls = [];
    const connect = (address, _port, signal) => new Promise((_, fail) => calls.push({ address, signal, fail }));
    world.streams.serveOnions({ isValid: () => true, connect });
    const abort = new AbortController();
    const outcomes = [{ isolation: 'a' }, { isolation: 'a' }, { isolation: 'b', signal: abort.signal }].map((more) =>
      world.part
        .connect({ host: `www.${ADDRESS}.onion`, port: 80, ...more })
        .catch((error) => error.kind ?? error.name),
    );
    abort.abort();
    expect(calls.map(({ address, signal }) => [address, signal.aborted])).toEqual([
      [ADDRESS, false],
      [ADDRESS, true],
    ]);
    calls[0].fail(new StreamFailure('onion-needs-auth'));
    expect(await Promise.all(outcomes)).toEqual(['onion-needs-auth', 'onion-needs-auth', 'AbortError']);
  });

  clientTest('start from stems once one has been made', `SocksPort 0\n${NO_LEARNING}`, async (world) => {
    const build = (request) => world.finish(world.builder.build(request));
    const stems = () => world.circuits.filter(({ purpose }) => purpose === 'stem');
    await world.run(1000);
    expect(stems()).toEqual([]);
    const target = (await build({ purpose: 'client-rend' })).path[0];
    await world.run(1000);
    const ready = stems();
    const taken = [await build({ purpose: 'client-rend' }), await build({ purpose: 'client-intro', target })];
    expect(taken.map((circuit) => [ready.includes(circuit), circuit.purpose, circuit.path.length])).toEqual([
      [true, 'client-rend', 3],
      [true, 'client-intro', 4],
    ]);
    await world.run(1000);
    expect(stems()).toHaveLength(3);
    await world.run(95 * MINUTE_MS);
    expect(stems()).toEqual([]);
  });

  clientTest('cannot be attached to an exit', `${ON_DEMAND}__LeaveStreamsUnattached 1`, async (world) => {
    const circuit = world.controlled.create(['relay0', 'relay1', 'relay2'], 'controller');
    await world.run(500);
    const opening = world.part.connect({ host: `${ADDRESS}.onion`, port: 80 });
    world.controlled.attach(world.streams.streams.get(1), circuit);
    await expect(opening).rejects.toMatchObject({ kind: 'cannot-attach' });
    expect(circuit.origin.streams.hasHadStreams).toBe(false);
  });
});

describe('a controller', () => {
  clientTest(
    'builds a path, and attaches a redirected stream to a hop',
    `${ON_DEMAND}__LeaveStreamsUnattached 1`,
    async (world) => {
      const { controlled } = world;
      const circuit = controlled.create(['relay0', `$${world.known[1].fingerprint}`], 'controller');
      const statuses = [];
      world.builder.changed.on((changed) => changed === circuit && statuses.push(circuit.status));
      await world.run(500);
      controlled.extend(circuit, ['relay2']);
      await world.run(500);
      expect(statuses).toEqual(['EXTENDED', 'EXTENDED', 'BUILT', 'EXTENDED', 'BUILT']);
      const opening = world.open({ host: 'elsewhere.example' });
      const stream = world.streams.streams.get(1);
      expect(() => controlled.attach(stream, circuit, 1)).toThrow('one-hop');
      stream.redirect(SITE.host, 443);
      controlled.attach(stream, circuit, 2);
      await opening;
      expect(world.statuses).toEqual(['NEW', 'CONTROLLER_WAIT', 'SENTCONNECT', 'SUCCEEDED']);
      expect([world.sockets[0].to.port, circuit.origin.hops[1].streams.size]).toEqual([443, 1]);
      stream.close();
      expect([world.statuses.at(-1), world.streams.streams.size]).toEqual(['CLOSED', 0]);
    },
  );

  clientTest('keeps its circuit to itself until it gives it up', ON_DEMAND, async (world) => {
    const circuit = world.controlled.create([], 'controller');
    await world.run(500);
    expect((await world.open()).id).not.toBe(circuit.id);
    world.controlled.setPurpose(circuit, 'general');
    expect((await world.open({ isolation: 'other' })).id).toBe(circuit.id);
    world.controlled.close(circuit, true, 3);
    expect(circuit.status).toBe('BUILT');
    world.controlled.close(circuit, false, 3);
    expect(circuit.status).toBe('CLOSED');
    expect(() => world.controlled.create(['nobody'], 'general')).toThrow('No such router');
  });
});
