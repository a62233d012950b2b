import { asBuffer } from '../bytes/encoding.ts';

export interface JobRequest {
  readonly kind: string;
  readonly input: unknown;
}

/** Failures travel as values: a cloned error loses its class, and a rejection then means only that the thread was lost. */
export type JobResult = { readonly busyMs: number } & (
  | { readonly output: unknown }
  | { readonly peerFault: string }
  | { readonly bug: unknown }
);

/** A structured clone turns Buffers into plain Uint8Arrays. This turns them back, in place and without copying. */
export function restoreBuffers(value: unknown): unknown {
  if (typeof value !== 'object' || value === null) return value;
  if (value instanceof Uint8Array) return asBuffer(value);
  if (value instanceof Map) {
    for (const [key, item] of value) value.set(key, restoreBuffers(item));
  } else if (Array.isArray(value)) {
    for (let at = 0; at < value.length; at++) value[at] = restoreBuffers(value[at]);
  } else if (Object.getPrototypeOf(value) === Object.prototype) {
    const record = value as Record<string, unknown>;
    for (const key of Object.keys(record)) record[key] = restoreBuffers(record[key]);
  }
  return value;
}
