import { expect, test } from 'vitest';
import { seededRandom } from '../../src/main/lab/load/seeded-random.ts';
import { weigh } from '../../src/main/lab/report/figures.ts';
import { finding, pairedRatio, studentT, unpairedRatio } from '../../src/main/lab/report/intervals.ts';
import { isEnough, shortfall } from '../../src/main/lab/report/sampling.ts';

const RUNS = 1000;

/** Factors whose logarithms are normal. */
function noise(seed) {
  const random = seededRandom(seed);
  return (spread) => Math.exp(spread * Math.sqrt(-2 * Math.log(1 - random())) * Math.cos(2 * Math.PI * random()));
}

/** The host's speed drifts by 30% between rounds, and each sample has 5% of noise of its own. */
function pairs(factor, count, ratio) {
  const speeds = Array.from({ length: count }, () => 100 * factor(0.3));
  return [speeds.map((speed) => speed * ratio * factor(0.05)), speeds.map((speed) => speed * factor(0.05))];
}

const share = (happens, runs = RUNS) => Array.from({ length: runs }, happens).filter(Boolean).length / runs;

test.each([
  [0.95, 1, 12.706],
  [0.95, 2, 4.303],
  [0.95, 5, 2.571],
  [0.95, 30, 2.042],
  [0.99, 10, 3.169],
  [0.999, 7, 5.408],
])("Student's t for %d with %d degrees of freedom is %d", (confidence, freedom, expected) => {
  expect(studentT(confidence, freedom)).toBeCloseTo(expected, 3);
});

test.each([2, 3, 10])('with %d pairs, a program against itself shows no difference 95 times in 100', (count) => {
  const factor = noise(count);
  const found = share(() => finding(pairedRatio(...pairs(factor, count, 1), 0.95), 'lower') === 'no difference shown');
  expect(Math.abs(found - 0.95)).toBeLessThan(0.02);
});

test('a program slowed by 10% is found, and by that amount, though the host drifts by more', () => {
  const factor = noise(1);
  const ratios = Array.from({ length: RUNS }, () => pairedRatio(...pairs(factor, 12, 1.1), 0.95));
  expect(share((_, run) => finding(ratios[run], 'lower') === 'worse')).toBeGreaterThan(0.97);
  expect(Math.abs(share((_, run) => ratios[run].low < 1.1 && ratios[run].high > 1.1) - 0.95)).toBeLessThan(0.02);
  expect(finding(ratios[0], 'higher')).toBe('better');
});

test.each([
  [3, 3, 0.05],
  [10, 4, 0.2],
  [1, 5, 0.05],
])('between runs of %d and %d samples the interval holds the true ratio', (ours, theirs, spread) => {
  const factor = noise(ours);
  const draw = (length, mean, by) => Array.from({ length }, () => mean * factor(by));
  const holds = share(() => {
    const { low, high } = unpairedRatio(draw(ours, 12, 0.05), draw(theirs, 10, spread), 0.95);
    return low < 1.2 && high > 1.2;
  });
  expect([holds > 0.93, holds < 0.99]).toEqual([true, true]);
});

test('one sample has no interval, equal ones have one of no width, and 0 has no ratio', () => {
  for (const ratioOf of [pairedRatio, unpairedRatio]) {
    expect(ratioOf([2], [1], 0.95)).toEqual({ ratio: 2 });
    expect(ratioOf([5, 5], [5, 5], 0.95)).toEqual({ ratio: 1, low: 1, high: 1 });
    expect([ratioOf([0, 1], [1, 1], 0.95), ratioOf([1, 1], [0, 1], 0.95), ratioOf([1], [], 0.95)]).toEqual(
      Array(3).fill(undefined),
    );
  }
});

const method = { baseline: 'old', confidence: 0.95 };
const figureOf = (ours, theirs) => weigh(Object.entries({ new: ours, old: theirs }), method);

test('sampling until a precision reaches it, and does not find differences that are not there', () => {
  const factor = noise(7);
  const sampling = { ...method, repeats: 3, precision: 0.05, seconds: 600 };
  const ratios = Array.from({ length: 400 }, () => {
    const [ours, theirs] = pairs(factor, 40, 1);
    const after = (rounds) => figureOf(ours.slice(0, rounds), theirs);
    let rounds = 1;
    while (!isEnough(sampling, rounds, 0, [after(rounds)])) rounds++;
    return after(rounds).ratios.new;
  });
  expect(Math.max(...ratios.map(({ ratio, high }) => high / ratio))).toBeLessThanOrEqual(1.05);
  expect(share((_, run) => finding(ratios[run], 'lower') === 'no difference shown', 400)).toBeGreaterThan(0.9);
});

test('sampling stops at its repeats, or at its time, and says if that was short of the precision', () => {
  const figures = [figureOf([10, 12, 10], [10, 10, 10])];
  const timed = { ...method, repeats: 3, seconds: 60 };
  expect([2, 3].map((rounds) => isEnough({ ...method, repeats: 3 }, rounds, 0, figures))).toEqual([false, true]);
  expect([59, 60].map((seconds) => isEnough(timed, 50, seconds, figures))).toEqual([false, true]);
  expect(shortfall('ntor', timed, figures)).toEqual([]);
  expect(shortfall('ntor', { ...timed, precision: 0.05 }, figures)[0]).toMatch(/at ±29.9%, short of ±5%/);
});
