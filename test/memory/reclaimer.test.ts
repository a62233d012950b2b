import { expect, test } from 'vitest';
import { Reclaimer } from '../../src/main/operator/process/reclaimer.ts';
import { VirtualClock } from '../support/virtual-clock.ts';

const MIB = 2 ** 20;

/** A process whose garbage goes with a collection and then a trim, past the rounds that follow its start. */
function settledProcess(limitMiB) {
  const clock = new VirtualClock();
  const memory = {
    limit: limitMiB * MIB,
    total: 0,
    underPressure: false,
    capacity: { limits: { memory: 0 }, used: () => 0 },
  };
  const world = { clock, memory, garbage: 0, freed: 0, busy: 0, collections: 0, isReadable: true };
  const heap = {
    residentBytes: () => (world.isReadable ? 80 * MIB + memory.total + world.garbage + world.freed : undefined),
    busyShare: () => world.busy,
    fit() {},
    collect: () => Object.assign(world, { collections: world.collections + 1, freed: world.garbage, garbage: 0 }),
    trim: () => Object.assign(world, { freed: 0 }),
  };
  const reclaimer = new Reclaimer({ clock, heap, memory, pool: { trim() {} }, buffers: { trim() {} } });
  clock.advance(60_000);
  return Object.assign(world, { reclaimer, collections: 0 });
}

test('neither an idle process nor a busy one whose accounts explain its size is made to collect', () => {
  const world = settledProcess(512);
  world.clock.advance(600_000);
  world.busy = 1;
  world.memory.total = 400 * MIB;
  world.clock.advance(600_000);
  expect(world.collections).toBe(0);
});

test('garbage that is made without pause stays a small part of the limit', () => {
  const world = settledProcess(64);
  world.busy = 1;
  let most = 0;
  for (let step = 0; step < 1000; step++) {
    world.garbage += MIB / 4;
    world.clock.advance(20);
    most = Math.max(most, world.garbage + world.freed);
  }
  expect(most).toBeLessThan(0.35 * world.memory.limit);
});

test('what a peak leaves is collected even though the relay stays busy and is far from its limit', () => {
  const world = settledProcess(8192);
  Object.assign(world, { busy: 1, garbage: 30 * MIB });
  world.clock.advance(15_000);
  expect([world.garbage + world.freed, world.collections]).toEqual([0, 1]);
});

test('a little garbage waits for a quiet moment, and then the rounds end', () => {
  const world = settledProcess(512);
  Object.assign(world, { busy: 1, garbage: 10 * MIB });
  world.clock.advance(60_000);
  expect(world.collections).toBe(0);
  world.busy = 0;
  world.clock.advance(30_000);
  const { collections } = world;
  world.clock.advance(600_000);
  expect([world.garbage + world.freed, world.collections]).toEqual([0, collections]);
});

test('it carries on after a time when RSS could not be read, and leaves no timer', () => {
  const world = settledProcess(64);
  Object.assign(world, { isReadable: false, garbage: 50 * MIB });
  world.clock.advance(10_000);
  world.isReadable = true;
  world.clock.advance(2000);
  world.reclaimer.close();
  expect([world.garbage + world.freed, world.clock.pendingTimers]).toEqual([0, 0]);
});
