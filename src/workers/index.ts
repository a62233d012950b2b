import { PeerError } from '../shared/errors.ts';
import { type JobRequest, type JobResult, restoreBuffers } from '../shared/jobs/envelope.ts';
import { handshakeHandlers } from './handshakes.ts';

type Handler = (input: never) => unknown;
type Area = Readonly<Record<string, Handler>>;

/** Loaded on first use, so that a thread that only answers handshakes starts quickly and stays small. */
const OTHER_AREAS: readonly (() => Promise<Area>)[] = [
  async () => (await import('./directory.ts')).directoryHandlers,
  async () => (await import('./onion.ts')).onionHandlers,
];

async function findHandler(kind: string): Promise<Handler> {
  let handler = (handshakeHandlers as Area)[kind];
  for (const load of OTHER_AREAS) handler ??= (await load())[kind];
  if (!handler) throw new Error(`no handler for the job ${kind}`);
  return handler;
}

export default async function runJob({ kind, input }: JobRequest): Promise<JobResult> {
  const startMs = performance.now();
  try {
    const handler = await findHandler(kind);
    const output = await handler(restoreBuffers(input) as never);
    return { output, busyMs: performance.now() - startMs };
  } catch (error) {
    const busyMs = performance.now() - startMs;
    return error instanceof PeerError ? { peerFault: error.message, busyMs } : { bug: error, busyMs };
  }
}
