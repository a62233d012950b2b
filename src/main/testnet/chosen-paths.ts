import { inspect } from 'node:util';
import { MINUTE_MS } from '../../shared/util/time.ts';
import type { CircuitBuilder } from '../client/circuits/builder.ts';
import type { ClientCircuit } from '../client/circuits/client-circuit.ts';
import { type ControlledCircuits, ControlRefusal } from '../client/circuits/controlled.ts';
import type { ClientStream } from '../client/streams/client-stream.ts';
import type { ClientStreams } from '../client/streams/client-streams.ts';
import { StreamFailure } from '../client/streams/failure.ts';
import type { Clock } from '../runtime/clock.ts';
import type { ConnectOptions } from './api.ts';
import { badArgument } from './connect-error.ts';

const HOPS = { least: 2, most: 8 };
/** A circuit is closed when it is found idle twice, since DESTROY could overtake the last data of a stream. */
const SWEEP_MS = MINUTE_MS;

interface Deps {
  readonly controlled: Pick<ControlledCircuits, 'create' | 'attach'>;
  readonly builder: Pick<CircuitBuilder, 'changed'>;
  readonly streams: Pick<ClientStreams, 'changed'>;
  readonly clock: Clock;
}

/** The nicknames and fingerprints in a `via`. */
export function namesIn(via: NonNullable<ConnectOptions['via']>, host: string): string[] {
  if (!Array.isArray(via) || via.length < HOPS.least || via.length > HOPS.most) {
    throw badArgument(`via must be a list of ${HOPS.least} to ${HOPS.most} relays.`);
  }
  if (/\.onion\.?$/i.test(host))
    throw badArgument('via chooses a path to an exit, so host cannot be an onion address.');
  return via.map((hop, index) => {
    const name = typeof hop === 'string' ? hop : hop?.fingerprint;
    if (typeof name === 'string') return name;
    throw badArgument(`via[${index}] is no relay, nickname or fingerprint: ${inspect(hop?.name ?? hop)}.`);
  });
}

/** Circuits along paths that a program names, built as a controller's are. Streams with the same path share one. */
export class ChosenPaths {
  readonly #deps: Deps;
  readonly #circuits = new Map<string, Promise<ClientCircuit>>();

  constructor(deps: Deps) {
    this.#deps = deps;
  }

  /** Resolves to a function that sends a request along that path and no other. Rejects with a StreamFailure. */
  async prepare(names: readonly string[], isolation: string | undefined): Promise<(request: ClientStream) => void> {
    const key = JSON.stringify([names, isolation]);
    const circuit = await (this.#circuits.get(key) ?? this.#build(key, names));
    return (request) => this.#pin(request, circuit);
  }

  #build(key: string, names: readonly string[]): Promise<ClientCircuit> {
    const circuit = this.#create(names);
    const built = new Promise<ClientCircuit>((resolve, reject) => {
      const fail = (): void => {
        const why = `the circuit failed at hop ${circuit.path.length + 1} of the chosen path`;
        reject(new StreamFailure('destroyed', `${why}: ${circuit.origin.ending?.message}`));
      };
      if (circuit.origin.ending) return fail();
      const stop = this.#deps.builder.changed.on(() => {
        if (circuit.status !== 'BUILT') return;
        stop();
        this.#closeWhenIdle(circuit);
        resolve(circuit);
      });
      circuit.closed.on(() => {
        stop();
        this.#circuits.delete(key);
        fail();
      });
    });
    if (!circuit.origin.ending) this.#circuits.set(key, built);
    return built;
  }

  #create(names: readonly string[]): ClientCircuit {
    try {
      return this.#deps.controlled.create(names, 'controller');
    } catch (error) {
      throw error instanceof ControlRefusal ? badArgument(`via: ${error.message}.`) : error;
    }
  }

  #closeWhenIdle(circuit: ClientCircuit): void {
    const { streams } = circuit.origin;
    let wasIdle = false;
    streams.emptied.on(() => {
      wasIdle = false;
    });
    const sweep = this.#deps.clock.every(SWEEP_MS, () => {
      if (wasIdle && streams.size === 0) circuit.close();
      wasIdle = streams.size === 0;
    });
    circuit.closed.on(sweep.cancel);
  }

  #pin(request: ClientStream, circuit: ClientCircuit): void {
    if (circuit.origin.ending) return void request.close('destroyed');
    const stop = this.#deps.streams.changed.on((changed) => {
      if (changed !== request) return;
      if (!request.isWaiting) stop();
      // Left to itself, the client would try again on a path of its own.
      else if (request.status === 'DETACHED') request.close(request.failure?.kind);
    });
    this.#deps.controlled.attach(request, circuit);
  }
}
