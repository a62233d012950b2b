import type { DirectoryJobs } from './directory.ts';
import type { HandshakeJobs } from './handshakes.ts';
import type { OnionJobs } from './onion.ts';

/** Every kind of job, as `kind: { input: ...; output: ... }`. Both must survive a structured clone. */
type Jobs = HandshakeJobs & DirectoryJobs & OnionJobs;

export type JobKind = keyof Jobs;
export type JobInput<Kind extends JobKind> = Jobs[Kind]['input'];
export type JobOutput<Kind extends JobKind> = Jobs[Kind]['output'];

/** The functions that do one area's jobs. */
export type Handlers<Area extends { [Kind in keyof Area]: { input: unknown; output: unknown } }> = {
  readonly [Kind in keyof Area]: (input: Area[Kind]['input']) => Area[Kind]['output'] | Promise<Area[Kind]['output']>;
};
