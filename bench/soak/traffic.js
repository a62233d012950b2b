import { setTimeout as delay } from 'node:timers/promises';
import { download, upload } from '../../dist/main/lab/traffic.js';
import { CLIENTS } from './network.js';

const TRANSFER_BYTES = 1 << 20;
const PAUSE_MS = 3000;
const STALL_MS = 60_000;
/** Streams take turns among this many isolation groups, so that circuits are built and reused throughout. */
const GROUPS = 5;

/** Each client keeps moving checked bytes to and from each target. A transfer may fail in a fault, but never be wrong. */
export function startTraffic(network, targets, isOver) {
  const routes = CLIENTS.flatMap((client) => Object.keys(targets).map((target) => ({ client, target })));
  return Promise.all(
    routes.map((route) => keepGoing(route, network.node(route.client), targets[route.target], isOver)),
  );
}

async function keepGoing(route, client, { host, port }, isOver) {
  const tally = { ...route, intact: 0, broken: 0, wrong: 0, longestGapSeconds: 0 };
  let lastIntactMs = Date.now();
  for (let turn = 0; !isOver(); turn++, await delay(PAUSE_MS)) {
    try {
      const stream = await client.dial({ host, port, isolation: String(turn % GROUPS) });
      stream.setTimeout(STALL_MS, () => stream.destroy(new Error('stalled')));
      await (turn % 2 === 0 ? download : upload)(stream, TRANSFER_BYTES);
      tally.intact++;
      lastIntactMs = Date.now();
    } catch (error) {
      tally[/wrong bytes|more than the/.test(error.message) ? 'wrong' : 'broken']++;
    }
    tally.longestGapSeconds = Math.max(tally.longestGapSeconds, Math.round((Date.now() - lastIntactMs) / 1000));
  }
  return tally;
}
