// A worker entry with jobs that only a test of the pool would want.
import { threadId } from 'node:worker_threads';

const JOBS = {
  echo: (input) => ({ output: input }),
  thread: () => ({ output: threadId }),
  refuse: (input) => ({ peerFault: input }),
  die: () => process.exit(1),
  block: (gate) => ({ output: Atomics.wait(gate, 0, 0) }),
};

export default ({ kind, input }) => ({ busyMs: 500, ...JOBS[kind](input) });
