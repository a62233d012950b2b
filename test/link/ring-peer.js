// The other thread in ring.property.test.ts: it sends back each message that it gets.
import { workerData } from 'node:worker_threads';
import { RingPort } from '../../dist/shared/link/ring-port.js';
import { serveAtOnce } from '../../dist/shared/link/source.js';
import { loadBuiltAddon } from '../../dist/shared/native/load.js';

const pause = new Int32Array(new SharedArrayBuffer(4));
const port = new RingPort(loadBuiltAddon().links, workerData, {
  message(kind, link, value, bytes, at, length) {
    // Some messages make it slow, so that either ring can fill.
    if (kind === 0) Atomics.wait(pause, 0, 0, 0.2);
    port.post(kind, link, value, Buffer.from(bytes.subarray(at, at + length)));
  },
  turnEnded() {},
  serve: serveAtOnce,
});
