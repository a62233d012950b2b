import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { verdict } from '../../src/main/lab/bench/present.ts';
import { Checker, Flow, RawCircuit } from '../../src/main/lab/load/raw-circuit.ts';
import { percentile } from '../../src/main/lab/report/statistics.ts';
import { loadNative } from '../../src/shared/native/load.ts';
import { CellPool } from '../../src/shared/pool/cell-pool.ts';
import { ramson, scratch } from '../config/helpers.ts';

test('ramson bench moves checked load, and gives a table, JSON and a plot', { timeout: 180_000 }, () => {
  const out = scratch()();
  const flags = ['--only', 'ramson', '--repeats', '1', '--effort', '0.05', '--out', out];
  const { status, stdout } = ramson(['bench', 'saturated', 'ntor-v3', 'sparse', ...flags]);
  const { results, failures } = JSON.parse(readFileSync(join(out, 'bench.json'), 'utf8'));
  expect([status, failures]).toEqual([0, []]);
  const rates = results.filter(({ measure }) => measure === 'rate');
  expect(rates.map(({ workload, contenders }) => [workload, contenders.ramson.median > 0])).toEqual([
    ['saturated', true],
    ['ntor-v3', true],
  ]);
  expect(stdout).toMatch(/\| sparse +\| CPU per cell, µs +\| \d/);
  expect(readFileSync(join(out, 'bench.svg'), 'utf8')).toContain('saturated: throughput, MiB/s');
});

test('an unknown workload is refused, with the list', () => {
  const { status, stdout, stderr } = ramson(['bench', 'fastest']);
  expect([status, stdout + stderr]).toEqual([1, expect.stringContaining('"fastest" is not one of: middle, exit')]);
});

test.each([
  ['a changed byte', (cells) => cells[1].fill(cells[1][513] ^ 1, 513)],
  ['a lost cell', (cells) => cells.splice(1, 1)],
])('the generator notices %s', (_name, damage) => {
  const cells = [];
  const flow = new Flow({ send: (cell) => cells.push(cell), flush() {} }, 1);
  const circuit = new RawCircuit(flow, flow, { wrap() {} }, new Checker(new CellPool(loadNative().kernel)));
  for (let count = 0; count < 3; count++) flow.sendCell();
  damage(cells);
  circuit.arrivedUp(cells[0], 5);
  expect(() => circuit.arrivedUp(cells[1], 5)).toThrow('cell 1 of a circuit came through the relay with wrong bytes');
});

test.each([
  ['lower', 3, 'aim met (0.4)'],
  ['lower', 5, 'met (0.5), aim 0.4'],
  ['lower', 6, 'MISSED (0.5)'],
  ['higher', 3, 'MISSED (0.5)'],
])('where %s is better, %d against 10 is "%s"', (better, ours, expected) => {
  expect(
    verdict({ better, target: { must: 0.5, aim: 0.4 }, contenders: { ramson: { median: ours }, tor: { median: 10 } } }),
  ).toBe(expected);
});

test('percentiles interpolate', () => {
  expect([0, 0.5, 0.99, 1].map((fraction) => percentile([300, 0, 100, 200], fraction))).toEqual([
    0,
    150,
    expect.closeTo(297),
    300,
  ]);
});
