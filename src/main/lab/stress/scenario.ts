import type { LineShape } from '../../testnet/forwarder.ts';
import type { Lab } from '../lab.ts';
import type { FullTarget } from '../load/identities.ts';

/** What a scenario is given. */
export interface Stage {
  /** What it owns is closed when the load ends. */
  readonly own: Lab['own'];
  readonly relay: FullTarget;
  /** The relay's process. */
  readonly pid: number;
  /** The relay's MaxMemInQueues, by which a load sizes itself. */
  readonly limitBytes: number;
  /** Links to the relay cross such a line already. One that it dials to a next hop needs its own. */
  readonly line?: LineShape | undefined;
  /** The load's time is up. */
  readonly timeUp: AbortSignal;
}

/** A well-behaved download that is under way. */
export interface Download {
  /** Resolves with its size once the last byte has come and all have been checked. */
  finish(): Promise<number>;
}

export interface Outcome {
  /** A few words on what was done. */
  readonly load: string;
  /** The relay failed the scenario's own check: it turned away peers that did no wrong, or let one peer cost too much. */
  readonly isUnfair?: boolean;
}

export interface Plan {
  readonly download: Download;
  /**
   * Resolves at the load's peak, with a few words on what was done, or with a function that tells once the load has been
   * held. What it has built or set going stays until the stage is cleared.
   */
  press(): Promise<string | (() => Outcome)>;
}

export interface Scenario {
  readonly name: string;
  readonly about: string;
  /** Its load has a fixed size, and is meant for this MaxMemInQueues. Other loads grow with the limit. */
  readonly limitMiB?: number;
  /** Ramson's MaxMemInConnections, if not half of the limit. */
  readonly connectionsMiB?: number | 'default';
  readonly torrc?: readonly string[];
  /** The subprotocols that its load needs, as in a descriptor. */
  readonly protocols?: string;
  readonly isRateLimited?: boolean;
  /** Starts what the relay needs before it starts, and returns more of its torrc. */
  setUp?(lab: Lab): Promise<string[]>;
  prepare(stage: Stage): Promise<Plan>;
}

export const MIB = 2 ** 20;
/** A load offers this many times the limit, so that the relay must shed more than once. */
export const OVERFILL = 1.6;
/** What Linux takes into the two buffers of a loopback connection that is not read. */
export const SOCKET_BUFFERS_BYTES = 4 * MIB;
export const DOWNLOAD_TICK_MS = 25;
/** How long a load that has no size runs before it counts as being at its peak. */
export const SUSTAIN_MS = 4000;

/** Settles as `work` does, or with undefined once the time is up. */
function untilTimeUp<T>({ timeUp }: Stage, work: Promise<T>): Promise<T | undefined> {
  return new Promise((resolve, reject) => {
    const giveUp = (): void => resolve(undefined);
    timeUp.addEventListener('abort', giveUp);
    work.then(resolve, reject).finally(() => timeUp.removeEventListener('abort', giveUp));
    if (timeUp.aborted) giveUp();
  });
}

/** Runs `step` that many times, a few at once, or until the time is up. Returns how many times it gave true. */
export async function repeat(
  stage: Stage,
  count: number,
  atOnce: number,
  step: (index: number) => Promise<boolean>,
): Promise<number> {
  let [next, succeeded] = [0, 0];
  const work = async (): Promise<void> => {
    while (next < count && !stage.timeUp.aborted) if (await step(next++)) succeeded++;
  };
  await untilTimeUp(stage, Promise.all(Array.from({ length: atOnce }, work)));
  return succeeded;
}

export function mebibytes(bytes: number): string {
  return `${Math.round(bytes / MIB)} MiB`;
}
