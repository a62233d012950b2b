// For ThreadSanitizer, under which the test runner is too slow: two nodes with link threads open links to each other,
// fill them, lose a thread and close.
import assert from 'node:assert';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { setTimeout as delay } from 'node:timers/promises';
import { throwawayCredentials } from '../../dist/main/lab/load/identities.js';
import { createCore } from '../../dist/main/node/core.js';
import { SystemClock } from '../../dist/main/runtime/clock.js';
import { Log } from '../../dist/main/runtime/log.js';
import { loadNative } from '../../dist/shared/native/load.js';
import { parseOptions } from '../../dist/shared/options/parse.js';
import { Variable } from '../../dist/shared/util/signal.js';

const HOST = '127.0.0.1';
const CELLS = 3000;
const workers = [];
process.on('worker', (worker) => workers.push(worker));

async function start() {
  const options = new Variable(parseOptions('LinkThreads 2'));
  const core = createCore({ options, clock: new SystemClock(assert.ifError), log: new Log(), native: loadNative() });
  const own = await throwawayCredentials();
  core.channels.serveAs({ credentials: () => own, addresses: () => [HOST], isKnownRelay: () => true });
  const server = createServer({ pauseOnConnect: true }, (socket) =>
    core.channels.accept(socket, { host: HOST, port: 1 }),
  );
  await once(server.listen(0, HOST), 'listening');
  return { ...core, server, target: { ...own.identity, orPorts: [{ host: HOST, port: server.address().port }] } };
}

const nodes = [await start(), await start()];
const [a, b] = nodes;
for (let round = 1; round <= 4; round++) {
  const channel = await new Promise((resolve) => a.channels.request(b.target, resolve));
  assert.equal(channel.state, 'open');
  while (![...b.channels.all].every(({ state }) => state === 'open')) await delay(10);
  for (const one of [channel, [...b.channels.all].at(-1)]) for (let sent = 0; sent < CELLS; sent++) one.sendPadding();
  while (nodes.some(({ channels }) => channels.counts.paddingReceived < round * CELLS)) await delay(10);
  if (round === 2) await Promise.all(workers.slice(1, 3).map((worker) => worker.terminate()));
  channel.close();
  while (b.channels.size > 0) await delay(10);
}
for (const node of nodes) node.server.close();
await Promise.all(nodes.map((node) => node.close()));
console.log(`${4 * CELLS} cells went each way between link threads.`);
