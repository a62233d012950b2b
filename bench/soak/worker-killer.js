// Loaded into each Ramson with --import. SIGURG ends all of its worker threads, whatever they are doing.
import { isMainThread } from 'node:worker_threads';

if (isMainThread) {
  const workers = new Set();
  process.on('worker', (worker) => workers.add(worker.once('exit', () => workers.delete(worker))));
  process.on('SIGURG', () => {
    console.log(`ending ${workers.size} worker threads`);
    for (const worker of workers) void worker.terminate();
  });
}
