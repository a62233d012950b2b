import { randomBytes } from 'node:crypto';
import { NO_BYTES, secretsEqual } from '../../shared/bytes/encoding.ts';
import { DestroyReason, RelayCommand } from '../../shared/cells/constants.ts';
import { encodeConfluxLink, parseConfluxLink } from '../../shared/cells/flow-messages.ts';
import { PeerError } from '../../shared/errors.ts';
import { ConfluxSet } from './conflux-set.ts';
import type { CircuitContext } from './context.ts';
import type { OriginCircuit } from './origin-circuit.ts';

/** The client's end of a conflux set. Open streams on `set.streams` once a `link` has resolved; close it by `set`. */
export class OriginConflux {
  readonly set: ConfluxSet;
  readonly nonce = randomBytes(32);
  readonly #context: CircuitContext;

  /** `ux` is one of ConfluxUx: how both ends choose among the legs. */
  constructor(context: CircuitContext, ux: number) {
    this.#context = context;
    this.set = new ConfluxSet(context, ux, context.memory.capacity.own);
  }

  /** Adds a circuit that has congestion control with the set's exit and has had no stream. Rejects if it closes first. */
  link(circuit: OriginCircuit): Promise<void> {
    const { set, nonce } = this;
    const { clock } = this.#context;
    // Both ends start a leg's counters from these. At zero they cannot be ahead of what the exit has had.
    const counters = { lastSent: 0, lastReceived: 0 };
    return new Promise((resolve, reject) => {
      if (circuit.ending) throw circuit.ending;
      const sentMs = clock.monotonicMs();
      const { lastDelivered } = set;
      circuit.closed.on(reject);
      circuit.onMessage = (command, body) => {
        if (command !== RelayCommand.CONFLUX_LINKED) return false;
        const linked = parseConfluxLink(body);
        if (!secretsEqual(linked.nonce, nonce)) throw new PeerError('LINKED for another set');
        if (!set.isClosed && linked.lastSent < lastDelivered) {
          // The exit has closed the set, and has started a new one with the same nonce.
          set.close(DestroyReason.DESTROYED);
          throw new PeerError('LINKED for a set that the exit has forgotten');
        }
        circuit.onMessage = undefined;
        set.join(circuit.lastHop, counters).firstRttMs = Math.max(clock.monotonicMs() - sentMs, Number.EPSILON);
        circuit.send(RelayCommand.CONFLUX_LINKED_ACK, NO_BYTES);
        resolve();
        return true;
      };
      circuit.send(RelayCommand.CONFLUX_LINK, encodeConfluxLink({ nonce, ...counters, ux: set.ux }));
    });
  }
}
