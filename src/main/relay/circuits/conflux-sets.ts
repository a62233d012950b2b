import { RelayCommand } from '../../../shared/cells/constants.ts';
import { ConfluxUx, encodeConfluxLink, parseConfluxLink } from '../../../shared/cells/flow-messages.ts';
import { sha256 } from '../../../shared/crypto/digests.ts';
import { PeerError } from '../../../shared/errors.ts';
import { StringMap } from '../../../shared/util/string-map.ts';
import { ConfluxSet, type SetMember } from '../../circuit/conflux-set.ts';
import type { CircuitContext } from '../../circuit/context.ts';
import type { Stream } from '../../circuit/stream.ts';
import { RelayCircuit } from './relay-circuit.ts';

interface ConfluxSetsDeps {
  readonly context: CircuitContext;
  isEnabled(): boolean;
  stream(legs: readonly RelayCircuit[], stream: Stream, request: Buffer): void;
}

/** The exit's conflux sets, by nonce. A set is forgotten as it closes, so its nonce can only start a new one. */
export class ConfluxSets {
  readonly #deps: ConfluxSetsDeps;
  /** Keyed by the nonce's hash, so that the time of a look-up says nothing of the nonces held. */
  readonly #sets = new StringMap<ConfluxSet>();
  readonly #awaitingAck = new WeakMap<RelayCircuit, { member: SetMember; sinceMs: number }>();

  constructor(deps: ConfluxSetsDeps) {
    this.#deps = deps;
  }

  get size(): number {
    return this.#sets.size;
  }

  link(circuit: RelayCircuit, body: Buffer): void {
    const { hop } = circuit;
    if (!this.#deps.isEnabled() || !hop?.hasCongestionControl || !circuit.isFresh)
      throw new PeerError('LINK on an unsuitable circuit');
    const link = parseConfluxLink(body);
    const key = sha256(link.nonce).toString('latin1');
    const set = this.#sets.get(key) ?? this.#start(key, link.ux, circuit);
    // Its streams were allowed because no leg was a single hop.
    if (circuit.previous.isClient && set.streams.hasHadStreams)
      throw new PeerError('LINK of a single hop to a set in use');
    const member = set.join(hop, link);
    set.ux = link.ux;
    circuit.role = 'conflux';
    this.#awaitingAck.set(circuit, { member, sinceMs: this.#deps.context.clock.monotonicMs() });
    const answer = {
      nonce: link.nonce,
      lastSent: set.lastSent,
      lastReceived: set.lastDelivered,
      ux: ConfluxUx.MIN_LATENCY,
    };
    circuit.send(RelayCommand.CONFLUX_LINKED, encodeConfluxLink(answer));
  }

  acknowledged(circuit: RelayCircuit): void {
    const awaited = this.#awaitingAck.get(circuit);
    if (!awaited) throw new PeerError('LINKED_ACK that answers nothing');
    this.#awaitingAck.delete(circuit);
    awaited.member.firstRttMs = Math.max(this.#deps.context.clock.monotonicMs() - awaited.sinceMs, Number.EPSILON);
    circuit.hop?.resume();
  }

  #start(key: string, ux: number, firstLeg: RelayCircuit): ConfluxSet {
    const { context } = this.#deps;
    const set: ConfluxSet = new ConfluxSet(context, ux, firstLeg.share, (stream, request) => {
      const legs = set.members.map(({ hop }) => hop.wire).filter((wire) => wire instanceof RelayCircuit);
      this.#deps.stream(legs, stream, request);
    });
    this.#sets.set(key, set);
    set.closed.on(() => this.#sets.delete(key));
    return set;
  }
}
