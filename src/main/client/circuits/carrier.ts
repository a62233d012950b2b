import { DestroyReason } from '../../../shared/cells/constants.ts';
import type { StreamGroup } from '../../circuit/stream-group.ts';
import type { ClientCircuit } from './client-circuit.ts';
import type { ConfluxLegs } from './conflux-legs.ts';

/** What carries applications' streams: one circuit, or the linked legs of a conflux set. */
export class Carrier {
  readonly closed: { on(listener: () => void): unknown };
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
  readonly #first: ClientCircuit;
  readonly #set: ConfluxLegs | undefined;

  /** `first` is the circuit, or the leg of `set` that was linked first. */
  constructor(first: ClientCircuit, nowMs: number, set?: ConfluxLegs) {
    this.#first = first;
    this.#set = set;
    this.sinceMs = nowMs;
    this.closed = set ? set.conflux.set.closed : first.closed;
    if (!set) return;
    set.isWanted = () => !this.isRetired || this.streams.size > 0;
    set.joined.on((leg) => {
      leg.credentials = this.circuit.credentials;
      leg.purpose = this.circuit.purpose;
    });
  }

  /** The oldest of the legs. */
  get circuit(): ClientCircuit {
    return this.#set?.linked[0] ?? this.#first;
  }

  get legs(): readonly ClientCircuit[] {
    return this.#set?.linked ?? [this.#first];
  }

  get isConflux(): boolean {
    return this.#set !== undefined;
  }

  get isClosed(): boolean {
    return this.#set?.conflux.set.isClosed ?? this.#first.origin.ending !== undefined;
  }

  /** Whether we may give it a stream unasked. A controller may have claimed it, or be extending it. */
  get isAvailable(): boolean {
    const { purpose, status, isFinished } = this.circuit;
    return !this.isRetired && !isFinished && purpose !== 'controller' && status === 'BUILT' && this.streams.canOpen;
  }

  get streams(): StreamGroup {
    return this.#set?.conflux.set.streams ?? this.#first.origin.streams;
  }

  close(): void {
    if (this.#set) this.#set.conflux.set.close(DestroyReason.FINISHED);
    else this.#first.finish();
  }
}
