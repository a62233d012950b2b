import type { System } from '../../shared/native/system.ts';
import type { NetworkParams } from '../runtime/params.ts';

export type SchedulerName = 'KIST' | 'KISTLite' | 'Vanilla';

/** What tells the three schedulers apart. */
export interface Policy {
  readonly name: SchedulerName;
  /** A busy channel's cells gather for this long, so that priority has something to choose from. */
  readonly intervalMs: number;
  /** The bytes that a socket may be given until the next interval. */
  limit(descriptor: number): number;
}

export interface PolicyChoice {
  readonly Schedulers: readonly string[];
  readonly KISTSchedRunInterval: number;
  readonly KISTSockBufSizeFactor: number;
}

const DEFAULT_INTERVAL_MS = 2;
const MAX_INTERVAL_MS = 100;
const NO_LIMIT = 2 ** 30;

/** KIST's limit: what TCP could send now, and `factor` windows more, less what the socket already holds unsent. */
export function kistLimit(figures: Int32Array, factor: number): number {
  const [cwnd = 0, unacked = 0, mss = 0, notSent = 0] = figures;
  return Math.max(0, Math.max(0, cwnd - unacked) * mss + cwnd * mss * factor - notSent);
}

/** The first scheduler in `Schedulers` that can run here; undefined if there is none. */
export function choosePolicy(
  options: PolicyChoice,
  params: NetworkParams,
  system: Pick<System, 'socketFigures'> | undefined,
  isRelay: boolean,
): Policy | undefined {
  const parameter = isRelay ? 'KISTSchedRunInterval' : 'KISTSchedRunIntervalClient';
  const wanted = options.KISTSchedRunInterval || params.get(parameter, DEFAULT_INTERVAL_MS);
  const intervalMs = Math.min(Math.max(wanted, DEFAULT_INTERVAL_MS), MAX_INTERVAL_MS);
  for (const name of options.Schedulers.map((text) => text.toLowerCase())) {
    if (name === 'vanilla') return { name: 'Vanilla', intervalMs: 0, limit: () => NO_LIMIT };
    if (name === 'kistlite') return { name: 'KISTLite', intervalMs, limit: () => NO_LIMIT };
    if (name !== 'kist' || !system) continue;
    const figures = new Int32Array(4);
    const limit = (descriptor: number): number =>
      descriptor >= 0 && system.socketFigures(descriptor, figures)
        ? kistLimit(figures, options.KISTSockBufSizeFactor)
        : NO_LIMIT;
    return { name: 'KIST', intervalMs, limit };
  }
  return undefined;
}
