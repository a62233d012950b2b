import fc from 'fast-check';
import { expect, test } from 'vitest';
import { IntMap } from '../../src/shared/util/int-map.ts';
import { Shares } from '../../src/shared/util/shares.ts';
import { StringMap } from '../../src/shared/util/string-map.ts';
import { propertyRuns } from '../support/seeded.ts';

const sorted = (values) => [...values].sort((a, b) => a - b);

test.each([
  ['IntMap', IntMap, (index) => Math.imul(index, 0x9e3779b1)],
  ['StringMap', StringMap, (index) => String(index).repeat(1 + (index % 2) * 11)],
])('%s holds what a Map would, as it grows and shrinks', (_, Table, keyOf) => {
  const runs = fc.array(fc.tuple(fc.boolean(), fc.nat(80), fc.nat(60)), { maxLength: 20 });
  fc.assert(
    fc.property(runs, (steps) => {
      const [table, model] = [new Table(), new Map()];
      for (const [isSet, from, count] of steps) {
        for (let index = from; index <= from + count; index++) {
          const key = keyOf(index);
          const before = table.get(key) === model.get(key);
          if (isSet) for (const map of [table, model]) map.set(key, index + count);
          const deleted = isSet || table.delete(key) === model.delete(key);
          if (!before || !deleted || table.get(key) !== model.get(key)) return false;
        }
        expect([table.size, sorted(table.values())]).toEqual([model.size, sorted(model.values())]);
      }
      const seen = [];
      for (const value of table.values()) {
        seen.push(value);
        for (const key of model.keys()) table.delete(key);
      }
      return seen.length === Math.min(1, model.size);
    }),
    propertyRuns(50),
  );
});

test('Shares names an item of whoever holds most, at each level', () => {
  const step = fc.tuple(fc.boolean(), fc.nat(30), fc.nat(2), fc.nat(2), fc.integer({ min: 1, max: 5 }));
  fc.assert(
    fc.property(fc.array(step, { maxLength: 60, size: 'max' }), (steps) => {
      const [shares, model] = [new Shares(), new Map()];
      const heldBy = (...owners) => [...model].filter(([, { path }]) => owners.every((key, at) => path[at] === key));
      const weightOf = (...owners) => heldBy(...owners).reduce((sum, [, { weight }]) => sum + weight, 0);
      for (const [isAdded, item, address, link, weight] of steps) {
        if (shares.delete(item) !== model.delete(item)) return false;
        if (isAdded) shares.add(item, [address, link], weight);
        if (isAdded) model.set(item, { path: [address, link], weight });
        const path = model.get(shares.ofHeaviest('oldest'))?.path;
        const isRight = path
          ? [0, 1, 2].every(
              (key) => weightOf(key) <= weightOf(path[0]) && weightOf(path[0], key) <= weightOf(...path),
            ) &&
            shares.ofHeaviest('oldest') === heldBy(...path)[0][0] &&
            shares.ofHeaviest('newest') === heldBy(...path).at(-1)[0]
          : model.size === 0;
        if (!isRight || shares.heldBy(address) !== weightOf(address) || shares.heldBy() !== weightOf()) return false;
      }
      expect([...shares]).toEqual([...model.keys()]);
    }),
    propertyRuns(50),
  );
});

test('Shares serves owners in turn, and each one’s items in order', () => {
  const shares = new Shares();
  for (const item of ['ax1', 'ax2', 'ax3', 'ay1', 'ay2', 'bx1', 'bx2']) shares.add(item, [item[0], item[1]]);
  shares.touch('bx1');
  const served = Array.from({ length: 8 }, () => shares.shift());
  expect(served).toEqual(['ax1', 'bx2', 'ay1', 'bx1', 'ax2', 'ay2', 'ax3', undefined]);
});

test('Shares makes a newcomer’s richer neighbour pay, and of equal owners the one that came first', () => {
  const shares = new Shares();
  for (const item of ['ax1', 'ax2', 'bx1', 'cx1', 'dx1', 'ay1']) shares.add(item, [item[0], item[1]]);
  expect(['dx1', 'ay1', 'ax2'].map((item) => shares.payerFor(item, 'newest'))).toEqual(['ax2', 'ax2', undefined]);
  const evict = () => [shares.ofHeaviest('oldest')].filter((item) => shares.delete(item));
  expect(Array.from({ length: 6 }, evict).flat()).toEqual(['ax1', 'ax2', 'ay1', 'bx1', 'cx1', 'dx1']);
});
