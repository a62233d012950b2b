import { describe, expect } from 'vitest';
import { DestroyReason } from '../../src/shared/cells/constants.ts';
import { Protocols } from '../../src/shared/documents/protocols.ts';
import { parseOptions } from '../../src/shared/options/parse.ts';
import { clientTest, SITE } from './client-world.ts';

const AHEAD = 'LearnCircuitBuildTimeout 0\n';
const ON_DEMAND = `${AHEAD}SocksPort 0\n__DisablePredictedCircuits 1\n`;
const linked = (world) => world.circuits.filter(({ isLinked }) => isLinked);
const setCount = (world) => new Set(linked(world).map(({ confluxId }) => confluxId)).size;
const relayOf = (world, hop) => world.relays.find(({ target }) => target.rsaId.equals(hop.rsaId));

/** A stream on a set, the leg that both ends have been using, and the other. */
async function openSet(world) {
  const { stream } = await world.open();
  await world.run(1000);
  const [used, idle] = linked(world).sort((a, b) => b.origin.cellsWritten - a.origin.cellsWritten);
  return { stream, used, idle };
}

/** As if a relay on the way had sent DESTROY. */
async function lose(world, { origin }) {
  const peer = relayOf(world, origin.path[0]);
  const id = [...origin.channel.lanes.values()].find(({ owner }) => owner === origin).id;
  const lane = [...peer.channels.all].map(({ lanes }) => lanes.get(id)).find(Boolean);
  lane.owner.close(DestroyReason.DESTROYED);
  await world.run(1000);
}

describe('sets on demand', () => {
  clientTest('a request gets a set whose legs share only the exit', ON_DEMAND, async (world) => {
    const { used, idle } = await openSet(world);
    const isShared = used.path.map(({ nickname }, index) => nickname === idle.path[index].nickname);
    expect([setCount(world), world.circuits.length, isShared]).toEqual([1, 2, [false, false, true]]);
    expect([used.credentials, idle.purpose]).toEqual([idle.credentials, 'general']);
  });

  clientTest('a request does not wait for the slower leg', ON_DEMAND, async (world) => {
    const launch = world.builder.launch.bind(world.builder);
    const slow = new Promise((resolve) => world.clock.after(5000, resolve));
    let count = 0;
    world.builder.launch = (traits, path) => {
      const { circuit, built } = launch(traits, path);
      return { circuit, built: traits.isExit && ++count === 1 ? built.then(() => slow) : built };
    };
    await world.open({ isolation: 'mine' });
    expect(linked(world)).toHaveLength(1);
    await world.run(6000);
    expect(linked(world).map(({ credentials }) => credentials.username)).toEqual(['mine', 'mine']);
  });

  clientTest('past cfx_max_linked_set, requests get plain circuits', ON_DEMAND, async (world) => {
    world.core.params.update(new Map([['cfx_max_linked_set', 2]]));
    for (const isolation of 'abcd') await world.open({ isolation });
    await world.run(1000);
    expect([setCount(world), world.circuits.length]).toEqual([2, 6]);
  });

  for (const [name, torrc, params] of [
    ['ConfluxEnabled 0', 'ConfluxEnabled 0', []],
    ['MaxClientCircuitsPending 1', 'MaxClientCircuitsPending 1', []],
    ['one guard', 'EntryNodes relay0', []],
    ['no congestion control', '', [['cc_alg', 0]]],
    ['cfx_num_legs_set=1', '', [['cfx_num_legs_set', 1]]],
  ]) {
    clientTest(`with ${name}, a request gets one plain circuit`, ON_DEMAND + torrc, async (world) => {
      world.core.params.update(new Map(params));
      await world.run(1000);
      const launched = [];
      world.builder.changed.on(({ status, isExit }) => status === 'LAUNCHED' && isExit && launched.push(status));
      await world.open();
      expect([launched.length, world.circuits.length, setCount(world)]).toEqual([1, 1, 0]);
    });
  }

  clientTest('an exit that will not link is asked once', `${ON_DEMAND}ExitNodes relay3`, async (world) => {
    world.relays[3].options.set(parseOptions('ORPort 9001\nConfluxEnabled 0'));
    const launched = [];
    world.builder.changed.on(({ status, isExit }) => status === 'LAUNCHED' && isExit && launched.push(status));
    for (const isolation of 'ab') await world.open({ isolation });
    expect([launched.length, world.circuits.length, setCount(world)]).toEqual([4, 2, 0]);
  });
});

describe('a lost leg', () => {
  clientTest('that was idle is replaced, and the stream uses the new one', ON_DEMAND, async (world) => {
    const { stream, used, idle } = await openSet(world);
    await lose(world, idle);
    const fresh = linked(world).find((leg) => leg !== used);
    expect([fresh.confluxId, fresh.lastHop.nickname]).toEqual([used.confluxId, used.lastHop.nickname]);
    expect(fresh.path[0].nickname).not.toBe(used.path[0].nickname);
    const bytes = Buffer.from(Array.from({ length: 200_000 }, (_, index) => index % 251));
    const received = [];
    stream.on('data', (chunk) => received.push(chunk)).write(bytes);
    world.sockets[0].push(bytes);
    await world.run(1000);
    expect([world.sockets[0].bytes.equals(bytes), Buffer.concat(received).equals(bytes)]).toEqual([true, true]);
    expect(Math.min(fresh.origin.cellsRead, fresh.origin.cellsWritten)).toBeGreaterThan(50);
  });

  clientTest('is replaced three times in all', ON_DEMAND, async (world) => {
    const { stream, used } = await openSet(world);
    const counts = [];
    for (let count = 0; count < 4; count++) {
      await lose(
        world,
        linked(world).find((leg) => leg !== used),
      );
      counts.push(world.circuits.length);
    }
    expect([counts, stream.destroyed]).toEqual([[2, 2, 2, 1], false]);
  });

  clientTest('that was in use ends the set, and nothing is built for it', ON_DEMAND, async (world) => {
    const { stream, used } = await openSet(world);
    await lose(world, used);
    expect([world.circuits, stream.resume().destroyed]).toEqual([[], true]);
  });

  clientTest('is not replaced when it was shed for memory', ON_DEMAND, async (world) => {
    const { used, idle } = await openSet(world);
    idle.origin.shed();
    await world.run(1000);
    expect(world.circuits.map(({ id }) => id)).toEqual([used.id]);
  });

  clientTest('is not replaced once the options have changed the rules', ON_DEMAND, async (world) => {
    const { used, idle } = await openSet(world);
    world.core.options.set(parseOptions(`${ON_DEMAND}EnforceDistinctSubnets 0\nExcludeNodes ${used.lastHop.nickname}`));
    await lose(world, idle);
    expect(world.circuits.map(({ id }) => id)).toEqual([used.id]);
  });

  clientTest('of a clean set leaves the set ready, even when both have gone in turn', AHEAD, async (world) => {
    await world.run(1000);
    const originals = linked(world);
    for (const leg of originals) await lose(world, leg);
    expect(new Set(linked(world).map(({ confluxId }) => confluxId))).toEqual(
      new Set(originals.map(({ confluxId }) => confluxId)),
    );
    const ready = linked(world).map(({ id }) => id);
    expect([ready.length, ready.includes((await world.open()).id)]).toEqual([4, true]);
  });
});

describe('cfx_low_exit_threshold', () => {
  const OLD = new Protocols('Relay=1-4 FlowCtrl=1-2 Link=3-5');
  for (const [withConflux, threshold, sets] of [
    [3, undefined, 2],
    [2, undefined, 1],
    [2, 5000, 2],
    [3, 7501, 1],
  ]) {
    const name = `at ${threshold ?? 'its default'}, with conflux at ${withConflux} exits of 4, allows ${sets} ahead`;
    clientTest(name, `${AHEAD}ExitNodes relay0`, async (world) => {
      if (threshold) world.core.params.update(new Map([['cfx_low_exit_threshold', threshold]]));
      for (const relay of world.known.slice(withConflux)) relay.protocols = OLD;
      await world.run(1000);
      expect([setCount(world), world.circuits.length]).toEqual([sets, 2 + sets]);
    });
  }

  clientTest('with no exit in the consensus, builds sets only on demand', AHEAD, async (world) => {
    for (const relay of world.known) relay.flags = relay.flags.filter((flag) => flag !== 'Exit');
    await world.run(1000);
    expect(setCount(world)).toBe(0);
    const requests = [...'abc'].map((isolation) => world.part.connect({ ...SITE, isolation }));
    for (const { stream } of await world.finish(Promise.all(requests))) stream.destroy();
    expect(setCount(world)).toBe(1);
  });
});
