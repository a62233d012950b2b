import { describe, expect, test } from 'vitest';
import { parseOptions } from '../../src/shared/options/parse.ts';
import { DAY_MS, MINUTE_MS } from '../../src/shared/util/time.ts';
import { fakeRelays, fakeState, pathWorld } from './path-world.ts';

const ANY = () => true;

/** Fails the first `count` guards that are picked, and returns them. */
function failGuards({ guards }, count) {
  return Array.from({ length: count }, () => {
    const relay = guards.pick('traffic');
    guards.report(relay, false);
    return relay;
  });
}

function useGuard({ guards }) {
  const relay = guards.pick('traffic');
  guards.report(relay, true);
  expect(guards.judge(relay, ANY)).toBe('use');
  return relay;
}

describe('entry guards', () => {
  test('one guard carries traffic, and three serve the directory', () => {
    const { guards, state } = pathWorld();
    const picks = (usage) => new Set(Array.from({ length: 100 }, () => guards.pick(usage)));
    expect([picks('traffic').size, picks('directory').size]).toEqual([1, 3]);
    expect(state.getAll('Guard')).toHaveLength(20);
  });

  test('the confirmed guard comes first after a restart', () => {
    const world = pathWorld();
    failGuards(world, 1);
    const used = useGuard(world);
    const lines = world.state.getAll('Guard');
    const restarted = pathWorld({ state: fakeState({ Guard: lines }), seed: 2 });
    expect(restarted.guards.pick('traffic').fingerprint).toBe(used.fingerprint);
    expect(restarted.state.getAll('Guard')).toEqual(lines);
  });

  test('confirmed guards rank in the order of sampling, as tor reads them', () => {
    const world = pathWorld();
    const [first] = failGuards(world, 1);
    useGuard(world);
    world.guards.report(first, true);
    world.guards.judge(first, ANY);
    expect(world.guards.pick('traffic')).toBe(first);
    expect(world.state.getAll('Guard')[0]).toMatch(/sampled_idx=0 .* confirmed_idx=1$/);
  });

  test("tor's lines are kept, with its own fields and samples, and damaged ones are dropped", () => {
    const { fingerprint } = fakeRelays(5)[4];
    const dates = 'sampled_on=2025-12-20T01:02:03 sampled_idx=0 sampled_by=0.4.9.11 listed=1';
    const used = `in=default rsa_id=${fingerprint} nickname=relay4 ${dates} confirmed_on=2025-12-21T00:00:00 confirmed_idx=0 pb_use_attempts=3.000000`;
    const bridge = `in=bridges rsa_id=${'A'.repeat(40)} bridge_addr=192.0.2.1:443 ${dates}`;
    const { guards, state } = pathWorld({ state: fakeState({ Guard: [used, bridge, 'in=default rsa_id=12'] }) });
    expect(guards.pick('traffic').nickname).toBe('relay4');
    expect(state.getAll('Guard')).toEqual(expect.arrayContaining([used, bridge]));
    expect(state.getAll('Guard')).toHaveLength(21);
  });

  test('a failed primary guard is tried again after ten minutes', () => {
    const world = pathWorld();
    const first = useGuard(world);
    failGuards(world, 1);
    world.clock.advance(9 * MINUTE_MS);
    expect(useGuard(world)).not.toBe(first);
    world.clock.advance(MINUTE_MS);
    expect(world.guards.pick('traffic')).toBe(first);
  });

  test('a network that blocks every guard never makes us try more than the sample allows', () => {
    const world = pathWorld({ relays: fakeRelays(1000) });
    expect(new Set(failGuards(world, 500)).size).toBe(60);
  });

  test('after being offline, the primary guards get another try before a lesser one is used', () => {
    const world = pathWorld();
    const [first] = failGuards(world, 3);
    const lesser = world.guards.pick('traffic');
    world.guards.report(lesser, true);
    expect(world.guards.judge(lesser, ANY)).toBe('discard');
    expect(failGuards(world, 3)[0]).toBe(first);
    expect(useGuard(world)).toBe(lesser);
  });

  test('a circuit waits up to 15 s for a better guard that is still being tried', () => {
    const world = pathWorld();
    useGuard(world);
    failGuards(world, 3);
    const [slow, quick] = [world.guards.pick('traffic'), world.guards.pick('traffic')];
    expect(quick).not.toBe(slow);
    world.guards.report(quick, true);
    expect(world.guards.judge(quick, ANY)).toBe('wait');
    world.clock.advance(15_000);
    expect(world.guards.judge(quick, ANY)).toBe('use');
  });

  test('withholding its descriptor does not move us to another guard', () => {
    const world = pathWorld();
    useGuard(world).hasDescriptor = false;
    expect(world.guards.pick('traffic')).toBeUndefined();
    expect(world.guards.pick('directory')).toBeDefined();
  });

  test('an unlisted guard is kept for about twenty days, and any guard for about 120', () => {
    const world = pathWorld();
    const isKept = ({ fingerprint }, days, relays) => {
      world.clock.advance(days * DAY_MS);
      world.publish(relays);
      world.guards.pick('traffic');
      return world.state.getAll('Guard').some((line) => line.includes(fingerprint));
    };
    const first = useGuard(world);
    const others = world.relays.filter((relay) => relay !== first);
    expect([0, 15, 6].map((days) => isKept(first, days, [...others]))).toEqual([true, true, false]);
    const second = useGuard(world);
    const dropped = [];
    world.guards.changed.on(({ guard, change }) => change === 'DROPPED' && dropped.push(guard.fingerprint));
    expect(isKept(second, 80, [...others])).toBe(true);
    expect(dropped).toEqual([]);
    isKept(second, 20, [...others]);
    expect(dropped).toContain(second.fingerprint);
  });

  test('no guard expires while the consensus is not live', () => {
    const world = pathWorld();
    const first = useGuard(world);
    world.clock.jump(1000 * DAY_MS);
    world.options.set(parseOptions(''));
    expect(world.guards.pick('traffic')).toBe(first);
  });

  test('EntryNodes gets a sample of its own, and the old guard returns without it', () => {
    const world = pathWorld();
    const first = useGuard(world);
    world.options.set(parseOptions('EntryNodes relay10'));
    expect(useGuard(world).nickname).toBe('relay10');
    expect(world.state.getAll('Guard').filter((line) => line.startsWith('in=restricted'))).toHaveLength(1);
    world.options.set(parseOptions(''));
    expect(useGuard(world)).toBe(first);
  });

  test('dropping the guards draws a new sample', () => {
    const world = pathWorld();
    const first = useGuard(world);
    world.guards.drop();
    expect(world.state.getAll('Guard')).toEqual([]);
    expect(useGuard(world)).not.toBe(first);
  });
});
