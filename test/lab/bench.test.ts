import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { projectionSection, verdict } from '../../src/main/lab/bench/targets.ts';
import { bursts } from '../../src/main/lab/load/patterns.ts';
import { Checker, Flow, RawCircuit } from '../../src/main/lab/load/raw-circuit.ts';
import { percentile, summarize } from '../../src/main/lab/report/statistics.ts';
import { loadNative } from '../../src/shared/native/load.ts';
import { CellPool } from '../../src/shared/pool/cell-pool.ts';
import { ramson, scratch } from '../config/helpers.ts';

test('ramson bench moves checked load, and gives a table, JSON and a plot', { timeout: 180_000 }, () => {
  const out = scratch()();
  const flags = ['--only', 'ramson', '--repeats', '1', '--effort', '0.05', '--out', out];
  const { status, stdout } = ramson(['bench', 'saturated', 'ntor-v3', 'mixed', ...flags]);
  const { results, failures } = JSON.parse(readFileSync(join(out, 'bench.json'), 'utf8'));
  expect([status, failures]).toEqual([0, []]);
  const rates = results.filter(({ measure }) => measure === 'rate');
  expect(rates.map(({ workload, contenders }) => [workload, contenders.ramson.median > 0])).toEqual([
    ['saturated', true],
    ['ntor-v3', true],
    ['mixed', true],
  ]);
  expect(stdout).toMatch(/\| mixed +\| CPU per cell, µs +\| \d/);
  expect(stdout).toMatch(/\| saturated +\| main thread's CPU per GiB, s +\| \d/);
  expect(readFileSync(join(out, 'bench.svg'), 'utf8')).toContain('saturated: throughput, MiB/s');
  const html = readFileSync(join(out, 'bench.html'), 'utf8');
  expect([html.match(/<path d="M/g).length, html.includes('C tor')]).toEqual([3, false]);
});

test('an unknown workload is refused, with the list', () => {
  const { status, stdout, stderr } = ramson(['bench', 'fastest']);
  expect([status, stdout + stderr]).toEqual([
    1,
    expect.stringContaining('"fastest" is not one of: mixed, middle, exit'),
  ]);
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

const summaries = (samples) => Object.fromEntries(Object.entries(samples).map(([name, all]) => [name, summarize(all)]));

test.each([
  ['lower', [3], {}, '0.30 aim met (0.4)'],
  ['lower', [5], {}, '0.50 met (0.5), aim 0.4'],
  ['lower', [6], {}, '0.60 MISSED (0.5)'],
  ['higher', [3], {}, '0.30 MISSED (0.5)'],
  ['lower', [4, 9], {}, '0.60 MISSED (0.5), within the noise'],
  ['lower', [6], { tor: 'busy host' }, '0.60 not judged: busy host'],
])('where %s is better, %j against 10 with the doubts %j is "%s"', (better, ours, doubts, expected) => {
  const result = {
    better,
    doubts,
    target: { must: 0.5, aim: 0.4 },
    contenders: summaries({ ramson: ours, tor: [10, 10] }),
  };
  expect(verdict(result, 'ramson', 0.95)).toBe(expected);
});

test("a main thread is judged against C tor's whole CPU, by its contender's target", () => {
  const result = {
    better: 'lower',
    doubts: {},
    threadsTarget: { must: 0.4, aim: 0.2 },
    contenders: summaries({ ramson: [9], ramsonThreads: [3], tor: [5] }),
    whole: summaries({ tor: [10] }),
  };
  expect(['ramson', 'ramsonThreads'].map((name) => verdict(result, name, 0.95))).toEqual([
    undefined,
    '0.30 met (0.4), aim 0.2',
  ]);
});

test('the projected ceiling is set by the main thread once the others have enough cores', () => {
  const cost = (measure, median) => ({
    workload: 'mixed',
    measure,
    threadsTarget: {},
    contenders: { ramsonThreads: { median } },
  });
  expect(projectionSection([cost('cpu', 7), cost('cpuMain', 1)]).table.rows.slice(0, 2)).toEqual([
    ['4', '257', 'the link threads'],
    ['8', '514', 'the main thread'],
  ]);
});

test('mixed bursts have their stated sizes, circuits and directions, and repeat', () => {
  const draw = () => {
    const sent = [];
    const flow = (circuit, isUp) => ({ sent: 0, arrived: 0, sendCells: (size) => sent.push({ circuit, isUp, size }) });
    const next = bursts(
      Array.from({ length: 1000 }, (_, index) => ({ up: flow(index, true), down: flow(index, false) })),
      1,
    );
    while (sent.length < 20_000) next();
    return sent;
  };
  const sent = draw();
  const shares = [
    [({ size }) => size === 1, 0.55],
    [({ size }) => size >= 2 && size <= 8, 0.3],
    [({ size }) => size === 31, 0.13],
    [({ size }) => size === 100, 0.02],
    [({ circuit }) => circuit < 125, 0.5],
    [({ circuit }) => circuit === 0, 0.1],
    [({ isUp }) => isUp, 0.5],
  ];
  for (const [is, share] of shares) expect(Math.abs(sent.filter(is).length / sent.length - share)).toBeLessThan(0.01);
  expect(draw().slice(-50)).toEqual(sent.slice(-50));
});

test('percentiles interpolate', () => {
  expect([0, 0.5, 0.99, 1].map((fraction) => percentile([300, 0, 100, 200], fraction))).toEqual([
    0,
    150,
    expect.closeTo(297),
    300,
  ]);
});
