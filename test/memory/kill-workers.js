// Preloaded into a relay: SIGURG ends its worker threads, as running out of heap would.
const workers = new Set();
process.on('worker', (worker) => workers.add(worker));
process.on('SIGURG', () => {
  for (const worker of workers) void worker.terminate();
});
