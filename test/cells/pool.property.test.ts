import { randomBytes } from 'node:crypto';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { loadNative } from '../../src/shared/native/load.ts';
import { ByteQueue } from '../../src/shared/pool/byte-queue.ts';
import { CellPool, offsetOf } from '../../src/shared/pool/cell-pool.ts';
import { CellQueue } from '../../src/shared/pool/cell-queue.ts';
import { SLAB_BYTES, SLAB_SLOTS, SLOT_GUARD_AT } from '../../src/shared/pool/layout.ts';
import { Heap, NOT_IN_HEAP } from '../../src/shared/util/heap.ts';
import { propertyRuns } from '../support/seeded.ts';

const NO_ACCOUNT = { charge() {}, release() {} };
const newPool = () => new CellPool(loadNative().kernel);

test('the pool notices a double release, a release while queued, and an overrun', () => {
  const pool = newPool();
  const [twice, queued, overrun] = [1, 2, 3].map(() => pool.allocate());
  pool.release(twice);
  new CellQueue(pool, NO_ACCOUNT).push(queued, 0);
  pool.bytesOf(overrun)[offsetOf(overrun) + SLOT_GUARD_AT] = 0;
  expect(() => pool.release(twice)).toThrow('released twice');
  expect(() => pool.release(queued)).toThrow('while queued');
  expect(() => pool.release(overrun)).toThrow('overrun');
});

test('the pool grows by slabs, refills the lowest, and gives the rest back', () => {
  const pool = newPool();
  const slots = Array.from({ length: 4 * SLAB_SLOTS }, () => pool.allocate());
  expect(pool.reservedBytes).toBe(4 * SLAB_BYTES);
  for (const slot of slots.slice(0, -1)) pool.release(slot);
  expect(pool.allocate()).toBeLessThan(SLAB_SLOTS);
  pool.trim();
  expect([pool.reservedBytes, pool.slotsInUse]).toEqual([2 * SLAB_BYTES, 2]);
});

test('the pool always gives the lowest free slot', () => {
  fc.assert(
    fc.property(fc.array(fc.tuple(fc.nat(SLAB_SLOTS + 99), fc.nat(3)), { maxLength: 60, size: 'max' }), (steps) => {
      const pool = newPool();
      const isHeld = Array.from({ length: SLAB_SLOTS + 100 }, (_, slot) => pool.allocate() === slot);
      expect(isHeld).not.toContain(false);
      for (const [slot, turn] of steps) {
        if (isHeld[slot]) pool.release(slot);
        isHeld[slot] = false;
        if (turn > 0) continue;
        const lowest = isHeld.indexOf(false);
        expect(pool.allocate()).toBe(lowest);
        isHeld[lowest] = true;
      }
    }),
    propertyRuns(20),
  );
});

test("a queue's age is right across the wrap of its 32-bit clock", () => {
  const pool = newPool();
  const queue = new CellQueue(pool, NO_ACCOUNT);
  queue.push(pool.allocate(), 2 ** 32 - 5);
  expect(queue.oldestMs(2 ** 32 + 1000.5)).toBe(2 ** 32 - 5);
});

test('a byte queue gives back what it was given, in slots that are at least half full', () => {
  const pool = newPool();
  const step = fc.tuple(fc.constantFrom('append', 'adopt', 'take'), fc.nat(488));
  fc.assert(
    fc.property(fc.array(step, { maxLength: 80, size: 'max' }), (steps) => {
      const queue = new ByteQueue(pool, NO_ACCOUNT);
      let model = Buffer.alloc(0);
      for (const [action, length] of steps) {
        const bytes = randomBytes(length);
        if (action === 'take') {
          const count = queue.take(bytes, length);
          expect(bytes.subarray(0, count).equals(model.subarray(0, length))).toBe(true);
        } else if (action === 'append') {
          queue.append(bytes, 0, length, 0);
        } else {
          const slot = pool.allocate();
          pool.kernel.copyIn(slot, 37, bytes, 0, length);
          queue.adopt(slot, 37, length, 0);
          pool.settle(slot);
        }
        model = action === 'take' ? model.subarray(length) : Buffer.concat([model, bytes]);
        expect([queue.length, pool.slotsInUse <= 3 + model.length / 244]).toEqual([model.length, true]);
      }
      queue.clear();
      expect(pool.slotsInUse).toBe(0);
    }),
    propertyRuns(50),
  );
});

test('the heap always offers its lowest item, and knows the next priority', () => {
  fc.assert(
    fc.property(fc.array(fc.tuple(fc.nat(20), fc.option(fc.nat(50))), { maxLength: 100, size: 'max' }), (steps) => {
      const heap = new Heap();
      const items = Array.from({ length: 21 }, () => ({ priority: Number.POSITIVE_INFINITY, heapIndex: NOT_IN_HEAP }));
      for (const [index, priority] of steps) {
        items[index].priority = priority ?? Number.POSITIVE_INFINITY;
        if (priority === null) heap.remove(items[index]);
        else heap.place(items[index]);
        const lowest = items.map((item) => item.priority).sort((a, b) => Math.sign(a - b) || 0);
        expect([heap.first?.priority ?? Number.POSITIVE_INFINITY, heap.secondPriority]).toEqual(lowest.slice(0, 2));
      }
    }),
    propertyRuns(50),
  );
});
