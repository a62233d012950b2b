import { restoreBuffers } from '../../src/shared/jobs/envelope.ts';
import { onionHandlers } from '../../src/workers/onion.ts';

/** Runs the onion jobs on this thread, on copies of their input and output as the pool does. */
export function inlineWorkers() {
  const copy = (value) => restoreBuffers(structuredClone(value));
  const run = async (kind, input) => {
    const own = copy(input);
    workers.started.push(kind);
    await workers.gate;
    return copy(onionHandlers[kind](own));
  };
  const workers = { run, runUrgent: run, size: 2, started: [], gate: undefined };
  return workers;
}
