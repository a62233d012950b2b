import { ConfluxUx } from '../../../shared/cells/flow-messages.ts';
import type { Options } from '../../../shared/options/options.ts';
import type { Live } from '../../../shared/util/signal.ts';
import { isConfluxEnabled } from '../../circuit/tuning.ts';
import type { Directory } from '../../directory/directory.ts';
import type { KnownRelay, RelayList } from '../../directory/known-relay.ts';
import type { Path } from '../paths/path-selector.ts';
import { type CircuitBuilder, CircuitFailure } from './builder.ts';
import { Carrier } from './carrier.ts';
import { standalone } from './client-circuit.ts';
import { ConfluxLegs, type LegDeps, type LegRequest, LinkFailure } from './conflux-legs.ts';

const AIMS = {
  throughput: ConfluxUx.HIGH_THROUGHPUT,
  latency: ConfluxUx.MIN_LATENCY,
  throughput_lowmem: ConfluxUx.LOW_MEM_THROUGHPUT,
  latency_lowmem: ConfluxUx.LOW_MEM_LATENCY,
} as const;

/** The unit of cfx_low_exit_threshold. */
const ALL_EXITS = 10_000;

interface Deps extends LegDeps {
  readonly options: Live<Pick<Options, 'ConfluxEnabled' | 'ConfluxClientUX'>>;
  readonly directory: Pick<Directory, 'relays'>;
  readonly builder: Pick<CircuitBuilder, 'isReady' | 'launch' | 'build'>;
}

/** Builds a carrier to a given exit: a circuit, or a conflux set. */
export class ExitBuilder {
  readonly #deps: Deps;
  /** Both are forgotten with the consensus. */
  readonly #unwilling = new WeakSet<KnownRelay>();
  readonly #confluxShares = new WeakMap<RelayList, number>();

  constructor(deps: Deps) {
    this.#deps = deps;
  }

  /** While few exits have conflux, sets built ahead would draw every client's streams to those few. */
  get maxPrebuiltSets(): number {
    const { params, directory } = this.#deps;
    const share = this.#confluxShares.get(directory.relays) ?? confluxShare(directory.relays);
    this.#confluxShares.set(directory.relays, share);
    const usual = params.get('cfx_max_prebuilt_set', 3, 0, 255);
    if (share === 0) return 0;
    return share < params.get('cfx_low_exit_threshold', 6000, 0, ALL_EXITS) / ALL_EXITS ? Math.min(usual, 1) : usual;
  }

  /** How many legs a set to this exit would have. 1 means that it cannot have a set. */
  legsTo(exit: KnownRelay): number {
    const { options, params, context } = this.#deps;
    const isEnabled = isConfluxEnabled(options.current, params) && context.tuning.sendmeIncrement !== undefined;
    const canLink = isEnabled && hasConflux(exit) && !this.#unwilling.has(exit);
    return canLink ? params.get('cfx_num_legs_set', 2, 1, context.tuning.maxLegs) : 1;
  }

  /**
   * A set is ready with its first leg. One that has no second path, or that the exit will not link, comes back as a
   * plain circuit. Rejects with a CircuitFailure.
   */
  async build(exit: KnownRelay, isStable: boolean, legs: number): Promise<Carrier> {
    const { builder, context, options } = this.#deps;
    const request = { purpose: 'general', target: exit, isStable, isExit: true } as const;
    const paths = legs > 1 ? this.#choosePaths(request, legs) : [];
    if (paths.length > 1) {
      const aim = AIMS[options.current.ConfluxClientUX];
      const set = new ConfluxLegs(this.#deps, { ...request, target: standalone(exit) }, paths, aim);
      try {
        return new Carrier(await set.usable, context.clock.monotonicMs(), set);
      } catch (error) {
        if (!(error instanceof LinkFailure)) throw error;
        context.log.info('circ', `Building a plain circuit instead, since ${error.message}`);
        this.#unwilling.add(exit);
      }
    }
    const circuit = await builder.build({ ...request, attempts: 1 });
    if (circuit.origin.ending) throw new CircuitFailure('a circuit closed before it was used');
    return new Carrier(circuit, context.clock.monotonicMs());
  }

  #choosePaths(request: LegRequest, count: number): Path[] {
    const paths: Path[] = [];
    while (paths.length < count) {
      const path = this.#deps.selector.choose({ ...request, siblings: paths.map(({ hops }) => hops) });
      if (typeof path === 'string') break;
      paths.push(path);
    }
    return paths;
  }
}

function hasConflux({ protocols }: KnownRelay): boolean {
  return protocols.supports('Conflux', 1);
}

/** By number, not by weight. */
function confluxShare({ all }: RelayList): number {
  const exits = all.filter((relay) => relay.hasFlag('Exit') && !relay.hasFlag('BadExit'));
  return exits.length === 0 ? 0 : exits.filter(hasConflux).length / exits.length;
}
