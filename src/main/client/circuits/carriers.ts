import type { Options } from '../../../shared/options/options.ts';
import type { Random } from '../../../shared/util/random.ts';
import { type Live, Signal } from '../../../shared/util/signal.ts';
import { MINUTE_MS, SECOND_MS } from '../../../shared/util/time.ts';
import type { Clock } from '../../runtime/clock.ts';
import type { NetworkParams } from '../../runtime/params.ts';
import type { BuildTimes } from './build-times.ts';
import type { Carrier } from './carrier.ts';
import type { ClientCircuit } from './client-circuit.ts';

const CLEAN_LIFETIME_MS = 30 * MINUTE_MS;

interface Deps {
  readonly options: Live<Pick<Options, 'MaxCircuitDirtiness' | 'CircuitsAvailableTimeout'>>;
  readonly buildTimes: Pick<BuildTimes, 'needsSamples'>;
  readonly params: NetworkParams;
  readonly clock: Clock;
  readonly random: Random;
}

/** The carriers that are open: which of them a stream may use, and when each has had its time. */
export class Carriers {
  /** One has come or gone. */
  readonly changed = new Signal();
  readonly #deps: Deps;
  /** Each with a factor from 1 to 2 on its clean lifetime, so that its end does not tell when it began. */
  readonly #all = new Map<Carrier, number>();

  constructor(deps: Deps) {
    this.#deps = deps;
  }

  get all(): Carrier[] {
    return [...this.#all.keys()];
  }

  get clean(): Carrier[] {
    return this.all.filter((carrier) => carrier.isolation === undefined && carrier.isAvailable);
  }

  add(carrier: Carrier): void {
    if (carrier.isClosed) return;
    this.#all.set(carrier, 1 + this.#deps.random());
    carrier.closed.on(() => {
      this.#all.delete(carrier);
      this.changed.emit();
    });
    this.changed.emit();
  }

  of(circuit: ClientCircuit): Carrier | undefined {
    return this.all.find(({ legs }) => legs.includes(circuit));
  }

  /** Prefers one that is dirty already, to leave the clean ones to others, and then a conflux set. */
  find(isolation: string, suits: (carrier: Carrier) => boolean): Carrier | undefined {
    let best: Carrier | undefined;
    for (const carrier of this.#all.keys()) {
      if ((carrier.isolation ?? isolation) !== isolation || !carrier.isAvailable) continue;
      if (this.#isSpent(carrier) || !suits(carrier)) continue;
      if (carrier.isolation !== undefined) return carrier;
      if (!best || (carrier.isConflux && !best.isConflux)) best = carrier;
    }
    return best;
  }

  use(carrier: Carrier, isolation: string, keepsAlive: boolean): void {
    // A controller may attach any stream to any circuit. Once mixed, the circuit is no one's.
    if ((carrier.isolation ?? isolation) !== isolation) carrier.isRetired = true;
    carrier.isKeptAlive ||= keepsAlive;
    if (carrier.isolation === undefined || carrier.isKeptAlive) carrier.sinceMs = this.#deps.clock.monotonicMs();
    carrier.isolation = isolation;
    carrier.wasIdle = false;
  }

  retire(which: 'dirty' | 'all'): void {
    for (const carrier of this.#all.keys()) carrier.isRetired ||= which === 'all' || carrier.isolation !== undefined;
  }

  /** A carrier goes only when found idle twice, since DESTROY could overtake the last data of a stream. */
  sweep(): void {
    for (const carrier of this.#all.keys()) {
      if (carrier.circuit.purpose === 'controller' || carrier.circuit.path.length === 0) continue;
      const isIdle = carrier.streams.size === 0;
      if (!isIdle && carrier.isKeptAlive) carrier.sinceMs = this.#deps.clock.monotonicMs();
      if (isIdle && carrier.wasIdle && (carrier.isRetired || this.#isSpent(carrier))) carrier.close();
      carrier.wasIdle = isIdle;
    }
  }

  #isSpent(carrier: Carrier): boolean {
    const { options, buildTimes, params, clock } = this.#deps;
    const { MaxCircuitDirtiness, CircuitsAvailableTimeout } = options.current;
    const ageMs = clock.monotonicMs() - carrier.sinceMs;
    if (carrier.isolation !== undefined) return ageMs >= MaxCircuitDirtiness * SECOND_MS;
    if (buildTimes.needsSamples) return ageMs >= params.get('cbtlearntimeout', 180, 10, 60_000) * SECOND_MS;
    return ageMs >= (CircuitsAvailableTimeout * SECOND_MS || CLEAN_LIFETIME_MS) * (this.#all.get(carrier) ?? 1);
  }
}
