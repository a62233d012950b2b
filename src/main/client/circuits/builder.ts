import { DestroyReason } from '../../../shared/cells/constants.ts';
import { messageOf, PeerError } from '../../../shared/errors.ts';
import type { Options } from '../../../shared/options/options.ts';
import type { RelayIdentity, RelayTarget } from '../../../shared/relay-target.ts';
import { type Live, Signal } from '../../../shared/util/signal.ts';
import { SECOND_MS } from '../../../shared/util/time.ts';
import { CircuitClosed } from '../../circuit/origin-circuit.ts';
import type { OriginCircuits } from '../../circuit/origin-circuits.ts';
import type { Directory } from '../../directory/directory.ts';
import type { Clock, Timer } from '../../runtime/clock.ts';
import { type Log, Sensitive } from '../../runtime/log.ts';
import type { Bootstrap } from '../bootstrap.ts';
import type { EntryGuards } from '../guards/entry-guards.ts';
import type { Path, PathRequest, PathSelector } from '../paths/path-selector.ts';
import { longName, type RelayRules } from '../paths/relay-rules.ts';
import type { RelayTest } from '../paths/weighted-relays.ts';
import { type BuildTimes, TIMED_HOPS } from './build-times.ts';
import { CircuitBias, type CircuitBiasDeps } from './circuit-bias.ts';
import { type CircuitStatus, type CircuitTraits, ClientCircuit, standalone } from './client-circuit.ts';
import { OnionStems } from './onion-stems.ts';

const DEFAULT_ATTEMPTS = 3;

/** A circuit could not be built. The message says why, and names no relay. */
export class CircuitFailure extends PeerError {
  override readonly name: string = 'CircuitFailure';
}

/** It failed before it was begun, for want of suitable relays. */
export class NoPath extends CircuitFailure {}

export interface BuildRequest extends PathRequest {
  readonly isExit?: boolean;
  /** Straight to the target, which `canReachDirectly` must allow. It hides nothing of where we are. */
  readonly isDirect?: boolean;
  /** How many paths to try. */
  readonly attempts?: number;
  /** Told of the hop before the last, before the circuit is begun. */
  readonly onMiddle?: ((relay: RelayIdentity) => void) | undefined;
  /** Aborting closes a circuit that is still being built. */
  readonly signal?: AbortSignal | undefined;
}

interface Deps extends CircuitBiasDeps {
  readonly options: Live<Pick<Options, 'DisableNetwork' | 'UseBridges' | '__DisablePredictedCircuits'>>;
  readonly origins: Pick<OriginCircuits, 'create'>;
  readonly directory: Pick<Directory, 'hasEnoughForCircuits' | 'changed'>;
  readonly selector: PathSelector;
  readonly rules: RelayRules;
  readonly guards: EntryGuards;
  readonly buildTimes: BuildTimes;
  readonly bootstrap: Bootstrap;
  readonly clock: Clock;
  readonly log: Log;
}

/** Builds every circuit that starts here, and tells the guards and the build times how each one went. */
export class CircuitBuilder {
  /** A circuit's status has changed. */
  readonly changed = new Signal<ClientCircuit>();
  readonly #deps: Deps;
  readonly #circuits = new Map<number, ClientCircuit>();
  readonly #closing = new Signal();
  readonly #stems: OnionStems;
  #isClosed = false;

  constructor(deps: Deps) {
    this.#deps = deps;
    this.#stems = new OnionStems({ ...deps, buildStem: () => this.#buildStem() });
  }

  /** By id. */
  get circuits(): ReadonlyMap<number, ClientCircuit> {
    return this.#circuits;
  }

  get isReady(): boolean {
    const { directory, options, guards } = this.#deps;
    return !this.#isClosed && directory.hasEnoughForCircuits && !options.current.DisableNetwork && !guards.lacksBridge;
  }

  /** Waits until we know enough of the network. The caller owns the circuit. Rejects with a CircuitFailure. */
  async build(request: BuildRequest): Promise<ClientCircuit> {
    const { signal, attempts = DEFAULT_ATTEMPTS } = request;
    for (let attempt = 1; ; attempt++) {
      if (!this.isReady || signal?.aborted) await this.#untilReady(signal);
      const { circuit, built } = this.#start(request);
      const abort = (): void => circuit.close();
      signal?.addEventListener('abort', abort);
      try {
        await built;
        if (circuit.origin.ending) throw new CircuitFailure(circuit.origin.ending.message);
        return circuit;
      } catch (error) {
        if (attempt >= attempts || !(error instanceof CircuitFailure)) throw error;
      } finally {
        signal?.removeEventListener('abort', abort);
      }
    }
  }

  chooseIntroPoint(avoid: readonly RelayIdentity[], suits?: (relay: RelayTarget) => boolean): RelayTarget | undefined {
    const relay = this.#deps.selector.chooseLastHop({ purpose: 'service-intro', avoid }, suits);
    return relay && standalone(relay);
  }

  canReachDirectly(relay: RelayTarget): boolean {
    const { rules } = this.#deps;
    return rules.reachablePorts(relay).length > 0 && !rules.isOurself(relay) && !rules.isForbidden(relay);
  }

  /** Starts a circuit along exactly this path. */
  launch(traits: CircuitTraits, path: Path): { circuit: ClientCircuit; built: Promise<void> } {
    const { origins, clock } = this.#deps;
    const circuit = new ClientCircuit(origins.create(), traits, clock.wallMs());
    this.#circuits.set(circuit.id, circuit);
    if (path.guardTest) circuit.bias = new CircuitBias(this.#deps, circuit, path.hops.length);
    circuit.closed.on(() => {
      this.#circuits.delete(circuit.id);
      this.#enter(circuit, circuit.status === 'BUILT' ? 'CLOSED' : 'FAILED');
    });
    this.changed.emit(circuit);
    if (this.#isClosed) circuit.close();
    return { circuit, built: this.extend(circuit, path) };
  }

  /** Adds hops. If it rejects, the circuit has closed or will close by itself. */
  extend(circuit: ClientCircuit, path: Path): Promise<void> {
    const { buildTimes, clock, log, options } = this.#deps;
    const length = circuit.path.length + path.hops.length;
    const bridge = options.current.UseBridges && circuit.path.length === 0 ? path.hops[0] : undefined;
    const nameOf = (hop: RelayTarget) => (hop === bridge ? new Sensitive(longName(hop), 'client') : longName(hop));
    if (circuit.status === 'BUILT') circuit.status = 'EXTENDED';
    if (!path.isChosen) circuit.bias?.settle();
    return new Promise((resolve, reject) => {
      const timers = [clock.after(buildTimes.closeMs(length), () => circuit.close(DestroyReason.TIMEOUT))];
      const giveUp = (): void => {
        reject(new CircuitFailure('the circuit took too long to build'));
        // A peer may have named the later hop, and must not be able to reset our time-outs by naming silent ones.
        if (circuit.path.length >= TIMED_HOPS) return void circuit.close(DestroyReason.TIMEOUT);
        if (circuit.path.length > 0) buildTimes.addOutcome(true);
        circuit.purpose = 'measuring';
      };
      const startClock = (): void => void timers.push(clock.after(buildTimes.timeoutMs(length), giveUp));
      // Only a path that we chose is held to the learned time-out, or says anything about it.
      this.#addHops(circuit, path.hops, path.isChosen ? startClock : undefined)
        .finally(() => timers.map((timer) => timer.cancel()))
        .then(() => this.#finish(circuit, path))
        .then(resolve, (error) => {
          if (!(error instanceof CircuitClosed || error instanceof PeerError)) log.bug('building a circuit', error);
          circuit.close(DestroyReason.INTERNAL);
          const hop = path.hops[path.hops.length - (length - circuit.path.length)];
          const where = hop ? [' at ', nameOf(hop)] : [];
          log.info('circ', `Circuit ${circuit.id} failed`, ...where, `: ${messageOf(error)}`);
          reject(new CircuitFailure(messageOf(error)));
        });
    });
  }

  close(): void {
    this.#isClosed = true;
    this.#deps.pathBias.close();
    this.#closing.emit();
    for (const circuit of this.#circuits.values()) circuit.close();
  }

  #start(request: BuildRequest): { circuit: ClientCircuit; built?: Promise<void> } {
    const { purpose, target } = request;
    if (request.isDirect && target) return this.launch(request, { hops: [target] });
    const circuit = this.#stems.take(request);
    if (circuit) {
      circuit.purpose = purpose;
      return { circuit, built: target && this.extend(circuit, { hops: [target], isChosen: true }) };
    }
    const path = this.#deps.selector.choose(request);
    if (typeof path === 'string') throw new NoPath(path);
    const middle = path.hops.at(-2);
    if (middle) request.onMiddle?.(middle);
    return this.launch(request, path);
  }

  async #buildStem(): Promise<ClientCircuit | undefined> {
    if (!this.isReady || this.#deps.options.current.__DisablePredictedCircuits) return undefined;
    try {
      return await this.build({ purpose: 'stem' });
    } catch (error) {
      if (!(error instanceof CircuitFailure)) this.#deps.log.bug('building a circuit ahead', error);
      return undefined;
    }
  }

  async #addHops(circuit: ClientCircuit, hops: readonly RelayTarget[], startClock?: () => void): Promise<void> {
    const { buildTimes, clock } = this.#deps;
    const startMs = clock.monotonicMs();
    let isTimed = false;
    if (circuit.path.length > 0) startClock?.();
    for (const [index, hop] of hops.entries()) {
      const congestionControl = circuit.isExit && index === hops.length - 1;
      if (circuit.path.length > 0) {
        await circuit.origin.extend(standalone(hop), { congestionControl });
      } else {
        const created = this.#addFirstHop(circuit, hop, hops.length, congestionControl);
        // The time that it takes to open a link is no part of a build time.
        isTimed = startClock !== undefined && circuit.origin.channel !== undefined;
        if (isTimed) startClock?.();
        await created;
        if (!isTimed) startClock?.();
      }
      if (isTimed && circuit.path.length === TIMED_HOPS) buildTimes.addSample(clock.monotonicMs() - startMs);
      circuit.bias?.extended();
      if (circuit.purpose === 'measuring' && circuit.path.length >= TIMED_HOPS) circuit.close(DestroyReason.TIMEOUT);
      this.#enter(circuit, 'EXTENDED');
    }
  }

  async #addFirstHop(circuit: ClientCircuit, hop: RelayTarget, length: number, congestionControl: boolean) {
    const { rules, guards, bootstrap } = this.#deps;
    const [port] = rules.reachablePorts(hop);
    if (!port) throw new CircuitFailure('the options let us reach none of its ORPorts');
    try {
      await circuit.origin.extend(standalone(hop, [port]), { congestionControl });
    } catch (error) {
      if (error instanceof CircuitClosed) this.#noteFirstHopFailure(circuit, hop, error);
      throw error;
    }
    guards.report(hop, true);
    bootstrap.noteFirstHop(length);
  }

  #noteFirstHopFailure({ origin: { channel } }: ClientCircuit, hop: RelayTarget, ending: CircuitClosed): void {
    const { guards, bootstrap, options } = this.#deps;
    if (options.current.DisableNetwork || isOurOwnDoing(ending)) return;
    bootstrap.noteProblem(messageOf(ending.cause ?? ending));
    // A guard that sends DESTROY is up. Otherwise whoever can overload it, or us, could move us to the next one.
    if (ending.byPeer) return;
    // A link that has gone silent counts once, and the next try gets a new one.
    if (!channel?.isRetired) guards.report(hop, false);
    if (channel) channel.isRetired = true;
  }

  async #finish(circuit: ClientCircuit, { guardTest, isChosen }: Path): Promise<void> {
    const { buildTimes, bootstrap } = this.#deps;
    if (isChosen && !circuit.origin.ending) buildTimes.addOutcome(false);
    if (guardTest) await this.#awaitGuard(circuit, guardTest);
    if (circuit.origin.ending) throw circuit.origin.ending;
    this.#enter(circuit, 'BUILT');
    if (isChosen) bootstrap.noteBuilt();
  }

  /** Closes the circuit if a better guard may work. */
  #awaitGuard(circuit: ClientCircuit, guardTest: RelayTest): Promise<void> {
    const { guards, clock } = this.#deps;
    return new Promise((resolve) => {
      let timer: Timer | undefined;
      const check = (): void => {
        timer?.cancel();
        const [first] = circuit.path;
        const verdict = first && !circuit.origin.ending ? guards.judge(first, guardTest) : 'discard';
        if (verdict === 'wait') {
          timer = clock.after(SECOND_MS, check);
          if (circuit.status !== 'GUARD_WAIT') this.#enter(circuit, 'GUARD_WAIT');
          return;
        }
        unsubscribe();
        if (verdict === 'discard') circuit.close();
        resolve();
      };
      const unsubscribe = circuit.closed.on(check);
      check();
    });
  }

  #untilReady(signal: AbortSignal | undefined): Promise<void> {
    const { directory, options } = this.#deps;
    return new Promise((resolve, reject) => {
      const check = (): void => {
        const isAbandoned = this.#isClosed || signal?.aborted;
        if (!isAbandoned && !this.isReady) return;
        for (const unsubscribe of subscriptions) unsubscribe();
        signal?.removeEventListener('abort', check);
        if (isAbandoned) reject(new CircuitFailure('the circuit is no longer wanted'));
        else resolve();
      };
      const subscriptions = [directory.changed, options.changed, this.#closing].map((event) => event.on(check));
      signal?.addEventListener('abort', check);
      check();
    });
  }

  #enter(circuit: ClientCircuit, status: CircuitStatus): void {
    if (circuit.status === 'FAILED' || circuit.status === 'CLOSED') return;
    circuit.status = status;
    this.changed.emit(circuit);
  }
}

/** Our own reasons for closing a circuit say nothing about its first hop. */
function isOurOwnDoing({ reason, byPeer }: CircuitClosed): boolean {
  const { FINISHED, REQUESTED, RESOURCELIMIT, INTERNAL } = DestroyReason;
  return !byPeer && (reason === FINISHED || reason === REQUESTED || reason === RESOURCELIMIT || reason === INTERNAL);
}
