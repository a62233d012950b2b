import { DestroyReason } from '../../../shared/cells/constants.ts';
import { messageOf } from '../../../shared/errors.ts';
import type { RelayTarget } from '../../../shared/relay-target.ts';
import { Signal } from '../../../shared/util/signal.ts';
import type { CircuitContext } from '../../circuit/context.ts';
import { CircuitClosed } from '../../circuit/origin-circuit.ts';
import { OriginConflux } from '../../circuit/origin-conflux.ts';
import type { NetworkParams } from '../../runtime/params.ts';
import type { Path, PathSelector } from '../paths/path-selector.ts';
import type { RelayRules } from '../paths/relay-rules.ts';
import { type BuildTimes, TIMED_HOPS } from './build-times.ts';
import { type CircuitBuilder, CircuitFailure } from './builder.ts';
import type { ClientCircuit } from './client-circuit.ts';

export interface LegDeps {
  readonly params: NetworkParams;
  readonly context: CircuitContext;
  readonly builder: Pick<CircuitBuilder, 'isReady' | 'launch'>;
  readonly selector: Pick<PathSelector, 'choose'>;
  readonly rules: Pick<RelayRules, 'edition'>;
  readonly buildTimes: Pick<BuildTimes, 'closeMs'>;
}

/** What all the legs of a set have in common. */
export interface LegRequest {
  readonly purpose: 'general';
  readonly isExit: true;
  readonly target: RelayTarget;
  readonly isStable: boolean;
}

/** A circuit reached the exit, which did not link it. */
export class LinkFailure extends CircuitFailure {
  override readonly name: string = 'LinkFailure';
}

/**
 * Builds and links the legs of one conflux set, and replaces those that fail or are lost (proposal 329, section 2.2).
 * Whether a set can outlive a leg is for the set to say.
 */
export class ConfluxLegs {
  readonly conflux: OriginConflux;
  /** The legs that are linked and open. */
  readonly linked: ClientCircuit[] = [];
  /** A leg has been linked. */
  readonly joined = new Signal<ClientCircuit>();
  /** Resolves as soon as one leg is linked. Rejects with a CircuitFailure if none will be. */
  readonly usable: Promise<ClientCircuit>;
  /** Whether another leg would be of any use. */
  isWanted = (): boolean => true;
  readonly #deps: LegDeps;
  readonly #request: LegRequest;
  readonly #edition: string;
  /** Those not yet linked, with the paths that they are to take. */
  readonly #unlinked = new Map<ClientCircuit, Path>();
  /** For the set's whole life: an exit that could have circuits built without end could look for our guards with them. */
  #replacementsLeft: number;
  #failure = new CircuitFailure('the conflux set closed before it was used');

  /** Launches a leg along each path at once. `ux` is one of ConfluxUx. */
  constructor(deps: LegDeps, request: LegRequest, paths: readonly Path[], ux: number) {
    this.#deps = deps;
    this.#request = request;
    this.#edition = deps.rules.edition;
    this.#replacementsLeft = deps.params.get('cfx_max_unlinked_leg_retry', 3, 0, 255);
    this.conflux = new OriginConflux(deps.context, ux);
    this.usable = new Promise((resolve, reject) => {
      this.joined.on(resolve);
      this.conflux.set.closed.on(() => {
        // One that is still being built goes on, or its guard would be blamed for it.
        for (const leg of this.#unlinked.keys()) if (leg.status === 'BUILT') leg.close();
        reject(this.#failure);
      });
    });
    for (const [index, path] of paths.entries()) this.#launch(path, index === 0);
  }

  /** Only the building of a set's first leg counts for path bias. The exit has a say in all the rest. */
  #launch(path: Path, isFirst = false): void {
    const { builder, context } = this.#deps;
    const { circuit, built } = builder.launch({ ...this.#request, confluxId: this.conflux.nonce }, path);
    if (!isFirst) circuit.bias?.settle();
    this.#unlinked.set(circuit, path);
    built
      .then(() => this.#link(circuit))
      .catch((error) => {
        if (!(error instanceof CircuitFailure)) context.log.bug('building a conflux leg', error);
        this.#unlinked.delete(circuit);
        this.#failure = error instanceof CircuitFailure ? error : this.#failure;
        // An exit whose torrc turns conflux off still advertises it, and would refuse every other leg too.
        if (error instanceof LinkFailure && this.linked.length === 0) this.conflux.set.close(DestroyReason.FINISHED);
        else this.#replace(circuit);
      });
  }

  async #link(leg: ClientCircuit): Promise<void> {
    const { context, buildTimes } = this.#deps;
    const timer = context.clock.after(buildTimes.closeMs(TIMED_HOPS), () => leg.close(DestroyReason.TIMEOUT));
    leg.bias?.settle();
    try {
      if (this.conflux.set.isClosed || !leg.origin.lastHop.hasCongestionControl) leg.close();
      await this.conflux.link(leg.origin);
      // It may have been lost in the same read that linked it.
      if (leg.origin.ending) throw leg.origin.ending;
    } catch (error) {
      if (!(error instanceof CircuitClosed)) throw error;
      throw new LinkFailure(`a conflux leg was not linked: ${messageOf(error)}`);
    } finally {
      timer.cancel();
    }
    this.#unlinked.delete(leg);
    this.linked.push(leg);
    leg.isLinked = true;
    leg.closed.on(() => {
      this.linked.splice(this.linked.indexOf(leg), 1);
      // Not at once: a link that has failed is still closing its other circuits.
      context.clock.soon(() => this.#replace(leg));
    });
    this.joined.emit(leg);
  }

  #replace(lost: ClientCircuit): void {
    const { builder, selector, rules, context } = this.#deps;
    const { set } = this.conflux;
    const siblings = [
      ...this.linked.map(({ path }) => path),
      ...Array.from(this.#unlinked.values(), ({ hops }) => hops),
    ];
    if (siblings.length === 0) set.close(DestroyReason.FINISHED);
    if (set.isClosed || this.#replacementsLeft === 0 || !builder.isReady || !this.isWanted()) return;
    // The exit may be ruled out by now. And what we closed for want of memory must not come straight back.
    const { ending } = lost.origin;
    if (rules.edition !== this.#edition || (ending?.reason === DestroyReason.RESOURCELIMIT && !ending.byPeer)) return;
    const path = selector.choose({ ...this.#request, siblings });
    if (typeof path === 'string') {
      context.log.info('circ', `Circuit ${lost.id}, a conflux leg, cannot be replaced: ${path}`);
      return;
    }
    this.#replacementsLeft--;
    this.#launch(path);
  }
}
