// The cost of each part alone. Run: npm run bench:parts
import { randomBytes } from 'node:crypto';
import { Bench } from 'tinybench';
import { formatNumber } from '../dist/main/lab/report/statistics.js';
import { formatTable } from '../dist/main/lab/report/table.js';
import { Lane } from '../dist/main/link/lane.js';
import { createCore } from '../dist/main/node/core.js';
import { Log } from '../dist/main/runtime/log.js';
import { Framer } from '../dist/shared/link/framer.js';
import { loadNative } from '../dist/shared/native/load.js';
import { createPortableKernel } from '../dist/shared/native/portable.js';
import { parseOptions } from '../dist/shared/options/parse.js';
import { CellPool } from '../dist/shared/pool/cell-pool.js';
import { Variable } from '../dist/shared/util/signal.js';
import { addHandshakes, addParsers } from './slow-parts.js';

/** A timer's own cost would drown a single cell, so each call does this many. */
const CELLS = 127;
const RELAY = 3;

const bench = new Bench({ time: 300, throws: true });
const perCall = new Map();
const add = (name, count, work) => bench.add(name, work) && perCall.set(name, count);
const addPerCell = (name, work) =>
  add(name, CELLS, () => {
    for (let cell = 0; cell < CELLS; cell++) work();
  });

for (const [name, kernel] of [
  ['kernel', loadNative().kernel],
  ['twin', createPortableKernel()],
]) {
  const slot = new CellPool(kernel).allocate();
  for (const [kind, keyBytes] of [
    ['tor1', 72],
    ['cgo', 160],
  ]) {
    const cipher = kernel.createCipher(kind, 'relay', randomBytes(keyBytes));
    addPerCell(`${kind}, ${name}: pass a cell on`, () => cipher.wrap(slot, RELAY));
    addPerCell(`${kind}, ${name}: originate a cell`, () => cipher.seal(slot, RELAY));
  }
}

const due = [];
const clock = {
  monotonicMs: () => performance.now(),
  soon: (action) => due.push(action),
  after: () => ({ cancel() {} }),
  every: () => ({ cancel() {} }),
};
const options = new Variable(parseOptions('Schedulers Vanilla\nBandwidthRate 2147483647\nBandwidthBurst 2147483647'));
const { pool, scheduler, bandwidth, memory } = createCore({ options, clock, log: new Log(), native: loadNative() });

addPerCell('pool: take a slot, copy a cell in, give it back', () => {
  const slot = pool.allocate();
  pool.kernel.copyIn(slot, 16, pool.kernel.inbox, 5, 509);
  pool.release(slot);
});

const framer = new Framer({ idBytes: 4, cell: () => true }, memory.accounts.links);
const cells = Buffer.alloc(CELLS * 514);
add('framer: cut out a cell', CELLS, () => framer.feed(cells, cells.length));

for (const circuits of [1, 100, 10_000]) {
  const transport = { write: (_bytes, done) => due.push(done) };
  const outbox = scheduler.attach({
    transport,
    cellBytes: 514,
    allowance: bandwidth.meter('127.0.0.1', true).write,
    lanes: new Map(),
  });
  const home = { pool, outbox, waterMarks: { high: 256, low: 10 } };
  const lanes = Array.from({ length: circuits }, (_, id) => new Lane(home, memory.accounts.cells, id, undefined));
  const count = Math.max(circuits, CELLS);
  add(`scheduler: queue, choose and gather a cell, among ${circuits} circuits`, count, () => {
    for (let cell = 0; cell < count; cell++) lanes[cell % circuits].send(RELAY, pool.allocate(), 0);
    while (due.length > 0) due.shift()();
  });
}

addHandshakes(add);
addParsers(add);
await bench.run();
const rows = bench.tasks.map(({ name, result }) => [
  name,
  formatNumber((1000 * result.latency.p50) / perCall.get(name)),
]);
console.log(formatTable(['Part', 'µs each (median)'], rows));
