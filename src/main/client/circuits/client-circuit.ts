import { ownedCopy } from '../../../shared/bytes/encoding.ts';
import type { RelayTarget } from '../../../shared/relay-target.ts';
import type { Signal } from '../../../shared/util/signal.ts';
import type { CircuitClosed, OriginCircuit } from '../../circuit/origin-circuit.ts';
import type { PathPurpose } from '../paths/path-selector.ts';

/**
 * A `stem` is the start of an onion circuit, built ahead. A `measuring` circuit has timed out, and goes on only to be
 * timed. Only a controller attaches streams to a `controller` one. A `path-bias-testing` one is being probed before it closes.
 */
export type CircuitPurpose = PathPurpose | 'one-hop' | 'controller' | 'measuring' | 'path-bias-testing';

/** As in CIRC events. */
export type CircuitStatus = 'LAUNCHED' | 'EXTENDED' | 'GUARD_WAIT' | 'BUILT' | 'FAILED' | 'CLOSED';

/** What a circuit's users tell path-bias accounting. CircuitBias describes each. */
export interface BiasNotes {
  extended(): void;
  noteUse(): void;
  noteAnswer(endReason?: number): void;
  noteRetry(): void;
  settle(): void;
  probe(): boolean;
}

export interface CircuitTraits {
  readonly purpose: CircuitPurpose;
  /** Whether its last hop is meant to carry streams out of the network. */
  readonly isExit?: boolean | undefined;
  readonly isStable?: boolean | undefined;
  readonly confluxId?: Buffer | undefined;
  /** A single onion service's, whose only hop is its introduction or rendezvous point. */
  readonly isDirect?: boolean | undefined;
}

/** A circuit that starts here, with what it is for and how far it has come. */
export class ClientCircuit {
  readonly origin: OriginCircuit;
  readonly isExit: boolean;
  readonly isStable: boolean;
  readonly isDirect: boolean;
  readonly createdWallMs: number;
  purpose: CircuitPurpose;
  status: CircuitStatus = 'LAUNCHED';
  /** HS_STATE and REND_QUERY on the control port. */
  onion: { readonly state: string; readonly address: string | undefined } | undefined;
  /** The nonce of the conflux set that it is, or is to be, a leg of. */
  confluxId: Buffer | undefined;
  isLinked = false;
  /** Only if its first hop was chosen as a guard. */
  bias: BiasNotes | undefined;
  /** The SOCKS credentials by which it is isolated. */
  credentials: { readonly username: string; readonly password: string } | undefined;

  constructor(origin: OriginCircuit, traits: CircuitTraits, createdWallMs: number) {
    this.origin = origin;
    this.purpose = traits.purpose;
    this.isExit = traits.isExit ?? false;
    this.isStable = traits.isStable ?? false;
    this.isDirect = traits.isDirect ?? false;
    this.confluxId = traits.confluxId;
    this.createdWallMs = createdWallMs;
  }

  get id(): number {
    return this.origin.id;
  }

  /** The relays that it has reached so far. */
  get path(): readonly RelayTarget[] {
    return this.origin.path;
  }

  get lastHop(): RelayTarget {
    const last = this.path.at(-1);
    if (!last) throw new Error('the circuit has no hop yet');
    return last;
  }

  /** It is closed, or stays open only to be probed. */
  get isFinished(): boolean {
    return this.origin.ending !== undefined || this.purpose === 'path-bias-testing';
  }

  get closed(): Signal<CircuitClosed> {
    return this.origin.closed;
  }

  setOnionState(state: string, address = this.onion?.address): void {
    this.onion = { state, address };
  }

  /** Closes it, though not yet if path-bias accounting wants to probe it. */
  finish(reason?: number): void {
    if (!this.bias?.probe()) this.close(reason);
  }

  close(reason?: number): void {
    this.origin.close(reason);
  }
}

/** A copy that does not keep a whole consensus alive for as long as a circuit lasts. */
export function standalone(relay: RelayTarget, orPorts = relay.orPorts): RelayTarget {
  const { rsaId, ed25519Id, ntorKey, protocols, nickname } = relay;
  const keys = { ed25519Id: ed25519Id && ownedCopy(ed25519Id), ntorKey: ntorKey && ownedCopy(ntorKey) };
  return { rsaId: ownedCopy(rsaId), ...keys, protocols, nickname, orPorts };
}
