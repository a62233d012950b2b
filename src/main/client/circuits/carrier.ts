import { DestroyReason } from '../../../shared/cells/constants.ts';
import type { OriginConflux } from '../../circuit/origin-conflux.ts';
import type { StreamGroup } from '../../circuit/stream-group.ts';
import type { ClientCircuit } from './client-circuit.ts';

/** What carries applications' streams: one circuit, or the linked legs of a conflux set. */
export class Carrier {
  /** The first of the legs. */
  readonly circuit: ClientCircuit;
  readonly legs: readonly ClientCircuit[];
  /** The key of the streams that may use it. Undefined while it is clean. */
  isolation: string | undefined;
  /** The onion service that it is joined to. */
  onionAddress: string | undefined;
  /** When it became dirty or, while it is clean, when it was built. */
  sinceMs: number;
  /** Whether use starts its dirtiness afresh. */
  isKeptAlive = false;
  /** It takes no new streams. */
  isRetired = false;
  /** It had no stream when it was last looked at, and has had none since. */
  wasIdle = false;
  readonly #conflux: OriginConflux | undefined;

  constructor(legs: readonly [ClientCircuit, ...ClientCircuit[]], nowMs: number, conflux?: OriginConflux) {
    [this.circuit] = legs;
    this.legs = legs;
    this.sinceMs = nowMs;
    this.#conflux = conflux;
    for (const leg of legs) {
      leg.closed.on(() => {
        this.isRetired = true;
      });
    }
  }

  get isConflux(): boolean {
    return this.#conflux !== undefined;
  }

  get isClosed(): boolean {
    return this.legs.every(({ origin }) => origin.ending);
  }

  /** Whether we may give it a stream unasked. A controller may have claimed it, or be extending it. */
  get isAvailable(): boolean {
    const { purpose, status } = this.circuit;
    return !this.isRetired && purpose !== 'controller' && status === 'BUILT' && this.streams.canOpen;
  }

  get streams(): StreamGroup {
    return this.#conflux?.set.streams ?? this.circuit.origin.streams;
  }

  close(): void {
    this.#conflux?.set.close(DestroyReason.FINISHED);
    for (const leg of this.legs) leg.close();
  }
}
