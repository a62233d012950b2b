import { expect, test } from 'vitest';
import { OwnAddress } from '../../src/main/relay/life/own-address.ts';
import { atWallTime } from '../../src/main/runtime/clock.ts';
import { DAY_MS, HOUR_MS, MINUTE_MS } from '../../src/shared/util/time.ts';
import { CACHE, consensusText, START_MS, World } from '../directory/world.ts';
import { relayWorld } from '../relay/relay-world.ts';
import { VirtualClock } from '../support/virtual-clock.ts';

const TRUE_MS = START_MS + 10 * DAY_MS;

test.each([
  ['client', -3, 1],
  ['client', -3, 120],
  ['client', 3, 120],
  ['cache', -3, 120],
])('a %s that boots %i days off, and is set after %i minutes, bootstraps in a minute', async (role, days, minutes) => {
  const world = new World();
  const { clock } = world;
  world.consensus = (flavor) => consensusText(flavor, TRUE_MS);
  clock.jump(TRUE_MS + days * DAY_MS - clock.wallMs());
  const { directory } = await world.start(role === 'cache' ? CACHE : '');
  await world.until(() => clock.monotonicMs() >= minutes * MINUTE_MS, minutes * 2000);
  expect(directory.hasEnoughForCircuits).toBe(false);

  clock.jump(TRUE_MS + MINUTE_MS - clock.wallMs());
  const setAtMs = clock.monotonicMs();
  await world.until(() => clock.monotonicMs() >= setAtMs + 20_000, 1000);
  // The rest takes no virtual time, only the disk's.
  await expect.poll(() => clock.advance(0) ?? directory.hasEnoughForCircuits, { timeout: 30_000 }).toBe(true);
});

test('a sleep until a wall time follows jumps either way, and leaves no timer', () => {
  const clock = new VirtualClock(0);
  const woke = [];
  for (const dueMs of [DAY_MS, 2 * DAY_MS])
    atWallTime(
      clock,
      () => dueMs,
      () => woke.push(clock.wallMs()),
    );
  clock.jump(DAY_MS + HOUR_MS);
  clock.advance(10_000);
  expect(woke).toEqual([DAY_MS + HOUR_MS + 10_000]);
  clock.jump(-5 * HOUR_MS);
  clock.advance(2 * DAY_MS);
  expect([woke[1], clock.pendingTimers]).toEqual([2 * DAY_MS, 0]);
});

test("a change of the interface's address is noticed within a minute", () => {
  const world = relayWorld('ORPort 9001');
  let interfaces = ['198.51.100.9', '2001:db8::9'];
  const address = new OwnAddress({ ...world, interfaceAddresses: () => interfaces, allowsPrivate: () => false });
  const seen = [];
  address.changed.on(() => seen.push(address.addresses));
  const changes = [['198.51.100.10', '2001:db8::9'], ['198.51.100.10', '2001:db8::10'], ['198.51.100.10']];
  for (interfaces of changes) world.clock.advance(MINUTE_MS);
  expect(seen).toEqual(changes);
});
