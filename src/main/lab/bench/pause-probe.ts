// Loaded into a Ramson under test with --import. One SIGURG starts timing the event loop; the next prints the result.
import { monitorEventLoopDelay } from 'node:perf_hooks';
import { isMainThread } from 'node:worker_threads';

const RESOLUTION_MS = 10;

if (isMainThread) {
  const delays = monitorEventLoopDelay({ resolution: RESOLUTION_MS });
  process.on('SIGURG', () => {
    if (delays.enable()) return;
    delays.disable();
    // The histogram holds the time between ticks, so a pause is at most this long.
    console.log(`longest pause: ${Math.max(0, delays.max / 1e6 - RESOLUTION_MS)}`);
    delays.reset();
  });
}
