import { RelayCommand } from '../../../shared/cells/constants.ts';
import { PeerError } from '../../../shared/errors.ts';
import type { AcceptedInvitation } from '../../../shared/onion/introduce.ts';
import type { RelayTarget } from '../../../shared/relay-target.ts';
import { HOUR_MS } from '../../../shared/util/time.ts';
import { NoPath } from '../../client/circuits/builder.ts';
import type { ClientCircuit } from '../../client/circuits/client-circuit.ts';
import type { Memory } from '../../runtime/memory.ts';
import { Share } from '../../runtime/share.ts';
import type { OnionCircuits } from '../circuits.ts';
import { type StreamDeps, serveStream } from './streams.ts';

const MAX_SESSIONS = 16_384;
/** Clients close a circuit that they have no more use for well before this. */
const IDLE_MS = HOUR_MS;

interface Deps extends StreamDeps {
  readonly memory: Pick<Memory, 'capacity'>;
  readonly circuits: Pick<OnionCircuits, 'reachPoint' | 'mayExtendTo' | 'isLongLived'>;
  readonly address: string;
  readonly sendmeIncrement: () => number | undefined;
}

/** A service's rendezvous circuits, one for each client that it has met. */
export class Sessions {
  readonly #deps: Deps;
  readonly #all = new Set<ClientCircuit>();
  /** Those without a stream, and since when. Longest idle first. */
  readonly #idle = new Map<ClientCircuit, number>();
  /** A service cannot tell its clients apart, so together they count as one peer. */
  readonly #share: Share;
  #purges = 0;
  #isClosed = false;

  constructor(deps: Deps) {
    this.#deps = deps;
    this.#share = new Share(deps.memory.capacity.peers.all);
  }

  async meet(invitation: AcceptedInvitation, signal: AbortSignal): Promise<void> {
    const { circuits, counts, address, sendmeIncrement } = this.#deps;
    const { rendezvousPoint: target, wantsCongestionControl } = invitation;
    const increment = wantsCongestionControl ? sendmeIncrement() : undefined;
    if (wantsCongestionControl && !increment) throw new PeerError('congestion control is switched off');
    if (!circuits.mayExtendTo(target)) throw new PeerError('the rendezvous point has no address that we may use');
    const purges = this.#purges;
    counts.rendezvousLaunched++;
    // More tries would let a client draw more of our paths with each introduction.
    const circuit = (await this.#reach(target, true, signal)) ?? (await this.#reach(target, false, signal));
    if (circuit?.origin.ending) counts.rendezvousFailures.rendezvous1++;
    if (!circuit || circuit.origin.ending || this.#isClosed || purges !== this.#purges) return circuit?.close();
    circuit.origin.send(RelayCommand.RENDEZVOUS1, invitation.rendezvous1);
    circuit.origin.addOnionHop(invitation.keyStream, 'service', increment);
    circuit.setOnionState('HSSR_JOINED', address);
    this.#adopt(circuit);
  }

  closeLongIdle(): void {
    const oldMs = this.#deps.clock.monotonicMs() - IDLE_MS;
    for (const [circuit, sinceMs] of this.#idle) {
      if (sinceMs > oldMs) break;
      circuit.close();
    }
  }

  /** Circuits that are still being built go too: a client can keep one waiting for as long as its relay likes. */
  closeAll(): void {
    this.#purges++;
    for (const circuit of this.#all) circuit.close();
  }

  /** Streams that are open run to their end, as with tor. No new one is taken. */
  close(): void {
    this.#isClosed = true;
    for (const circuit of this.#idle.keys()) circuit.close();
  }

  async #reach(target: RelayTarget, isFirstTry: boolean, signal: AbortSignal): Promise<ClientCircuit | undefined> {
    const { clock, circuits, counts, settings } = this.#deps;
    const isStable = settings().ports.some(({ virtualPort }) => circuits.isLongLived(virtualPort));
    const startMs = clock.monotonicMs();
    const circuit = await circuits.reachPoint(
      { purpose: 'service-rend', target, isStable, isFirstTry, signal },
      (error) => {
        counts.rendezvousFailures[
          error instanceof NoPath ? (isFirstTry ? 'invalid_path' : 'retry') : 'rp_conn_failure'
        ]++;
      },
    );
    if (circuit) counts.rendezvousBuildTimes.add(clock.monotonicMs() - startMs);
    return circuit;
  }

  #adopt(circuit: ClientCircuit): void {
    const { counts } = this.#deps;
    const { streams, closed, share } = circuit.origin;
    const rest = (): void => void this.#idle.set(circuit, this.#deps.clock.monotonicMs());
    if (this.#all.size >= MAX_SESSIONS) this.#share.heaviest()?.claimant?.shed();
    share.moveUnder(this.#share);
    this.#all.add(circuit);
    counts.openRendezvousCircuits++;
    rest();
    streams.emptied.on(rest);
    streams.acceptor = (stream, request) => {
      this.#idle.delete(circuit);
      if (this.#isClosed) stream.abort();
      else serveStream(this.#deps, circuit, stream, request);
    };
    closed.on(() => {
      counts.openRendezvousCircuits--;
      this.#all.delete(circuit);
      this.#idle.delete(circuit);
    });
  }
}
