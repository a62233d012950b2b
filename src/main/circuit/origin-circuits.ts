import type { Primitives } from '../../shared/crypto/handshakes/primitives.ts';
import type { Options } from '../../shared/options/options.ts';
import type { RelayTarget } from '../../shared/relay-target.ts';
import type { Live } from '../../shared/util/signal.ts';
import type { Channels } from '../link/channels.ts';
import type { NetworkParams } from '../runtime/params.ts';
import type { CircuitContext } from './context.ts';
import { OriginCircuit, type OriginHome } from './origin-circuit.ts';
import { type HopWishes, type StartedHandshake, startHandshake } from './origin-handshake.ts';

interface OriginDeps {
  readonly context: CircuitContext;
  readonly channels: Pick<Channels, 'request'>;
  readonly primitives: Primitives;
  readonly params: NetworkParams;
  readonly options: Live<Pick<Options, 'CircuitPadding' | 'ReducedCircuitPadding'>>;
}

/** The circuits that start at this node. */
export class OriginCircuits implements OriginHome {
  readonly context: CircuitContext;
  readonly channels: Pick<Channels, 'request'>;
  readonly all = new Set<OriginCircuit>();
  readonly #deps: OriginDeps;
  #lastId = 0;

  constructor(deps: OriginDeps) {
    this.#deps = deps;
    this.context = deps.context;
    this.channels = deps.channels;
    deps.context.memory.addHolders(() => this.all);
  }

  get padsCircuits(): boolean {
    const { options, params } = this.#deps;
    const isReduced = options.current.ReducedCircuitPadding || params.flag('circpad_padding_reduced', false);
    return options.current.CircuitPadding && !isReduced && !params.flag('circpad_padding_disabled', false);
  }

  create(): OriginCircuit {
    const circuit = new OriginCircuit(this, ++this.#lastId);
    this.all.add(circuit);
    return circuit;
  }

  startHandshake(target: RelayTarget, wishes: HopWishes): StartedHandshake {
    return startHandshake(this.#deps.primitives, target, wishes, this.context.tuning.sendmeIncrement);
  }

  forget(circuit: OriginCircuit): void {
    this.all.delete(circuit);
  }

  close(): void {
    for (const circuit of this.all) circuit.close();
  }
}
