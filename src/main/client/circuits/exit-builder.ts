import { DestroyReason } from '../../../shared/cells/constants.ts';
import { ConfluxUx } from '../../../shared/cells/flow-messages.ts';
import { messageOf } from '../../../shared/errors.ts';
import type { Options } from '../../../shared/options/options.ts';
import type { RelayTarget } from '../../../shared/relay-target.ts';
import type { Live } from '../../../shared/util/signal.ts';
import type { CircuitContext } from '../../circuit/context.ts';
import { OriginConflux } from '../../circuit/origin-conflux.ts';
import { isConfluxEnabled } from '../../circuit/tuning.ts';
import type { NetworkParams } from '../../runtime/params.ts';
import { type BuildTimes, TIMED_HOPS } from './build-times.ts';
import { type CircuitBuilder, CircuitFailure } from './builder.ts';
import { Carrier } from './carrier.ts';
import type { ClientCircuit } from './client-circuit.ts';

const AIMS = {
  throughput: ConfluxUx.HIGH_THROUGHPUT,
  latency: ConfluxUx.MIN_LATENCY,
  throughput_lowmem: ConfluxUx.LOW_MEM_THROUGHPUT,
  latency_lowmem: ConfluxUx.LOW_MEM_LATENCY,
} as const;

interface Deps {
  readonly options: Live<Pick<Options, 'ConfluxEnabled' | 'ConfluxClientUX'>>;
  readonly params: NetworkParams;
  readonly context: CircuitContext;
  readonly builder: Pick<CircuitBuilder, 'build'>;
  readonly buildTimes: Pick<BuildTimes, 'closeMs'>;
}

/** Builds a carrier to a given exit: a circuit, or a conflux set. */
export class ExitBuilder {
  readonly #deps: Deps;

  constructor(deps: Deps) {
    this.#deps = deps;
  }

  canLink({ protocols }: RelayTarget): boolean {
    const { options, params } = this.#deps;
    return isConfluxEnabled(options.current, params) && (protocols?.supports('Conflux', 1) ?? false);
  }

  /** A set for which no second leg can be built comes back as a plain circuit. Rejects with a CircuitFailure. */
  async build(target: RelayTarget, isStable: boolean, isLinked: boolean): Promise<Carrier> {
    const { builder, params, context } = this.#deps;
    const request = { purpose: 'general', target, isStable, isExit: true } as const;
    const first = await builder.build({ ...request, attempts: 1 });
    const legs: [ClientCircuit, ...ClientCircuit[]] = [first];
    const canLink = isLinked && first.origin.streams.route.hasCongestionControl;
    const wanted = canLink ? params.get('cfx_num_legs_set', 2, 1, context.tuning.maxLegs) : 1;
    try {
      while (legs.length < wanted)
        legs.push(await builder.build({ ...request, siblings: legs.map(({ path }) => path) }));
    } catch (error) {
      context.log.info('circ', `A conflux set gets only ${legs.length} of its legs: ${messageOf(error)}`);
    }
    const conflux = legs.length > 1 ? await this.#link(legs) : undefined;
    const carrier = new Carrier(legs, context.clock.monotonicMs(), conflux);
    if (legs.every(({ origin }) => !origin.ending)) return carrier;
    carrier.close();
    throw new CircuitFailure('a circuit closed before it was used');
  }

  async #link(legs: readonly ClientCircuit[]): Promise<OriginConflux> {
    const { context, options, buildTimes } = this.#deps;
    const conflux = new OriginConflux(context, AIMS[options.current.ConfluxClientUX]);
    const abandon = (): void => {
      conflux.set.close(DestroyReason.TIMEOUT);
      for (const leg of legs) leg.close(DestroyReason.TIMEOUT);
    };
    const timer = context.clock.after(buildTimes.closeMs(TIMED_HOPS), abandon);
    try {
      await Promise.all(legs.map(({ origin }) => conflux.link(origin)));
      for (const leg of legs) leg.confluxId = conflux.nonce;
      return conflux;
    } catch (error) {
      abandon();
      throw new CircuitFailure(`a conflux leg was not linked: ${messageOf(error)}`);
    } finally {
      timer.cancel();
    }
  }
}
