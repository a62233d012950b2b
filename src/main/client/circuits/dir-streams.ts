import type { Duplex } from 'node:stream';
import { toHex } from '../../../shared/bytes/encoding.ts';
import { formatEndpoint } from '../../../shared/policy/address.ts';
import type { RelayTarget } from '../../../shared/relay-target.ts';
import { MINUTE_MS } from '../../../shared/util/time.ts';
import { toDuplex } from '../../circuit/duplex.ts';
import type { Directory } from '../../directory/directory.ts';
import type { Clock, Timer } from '../../runtime/clock.ts';
import { type CircuitBuilder, CircuitFailure } from './builder.ts';
import type { ClientCircuit } from './client-circuit.ts';

const IDLE_MS = MINUTE_MS;

interface Deps {
  readonly builder: Pick<CircuitBuilder, 'build' | 'launch'>;
  readonly directory: Pick<Directory, 'relays'>;
  readonly clock: Clock;
}

/** BEGIN_DIR streams. Direct ones to one relay share a circuit; an anonymous one has a circuit to itself. */
export class DirStreams {
  readonly #deps: Deps;
  readonly #direct = new Map<string, Promise<ClientCircuit>>();

  constructor(deps: Deps) {
    this.#deps = deps;
  }

  async open(target: RelayTarget, isAnonymous: boolean): Promise<Duplex> {
    // A bridge can have several addresses, of which one is blocked.
    const key = [toHex(target.rsaId), ...target.orPorts.map(formatEndpoint)].join(' ');
    const pending = isAnonymous
      ? this.#buildAnonymous(target)
      : (this.#direct.get(key) ?? this.#buildDirect(key, target));
    const { origin, bias } = await pending;
    const { streams } = origin;
    if (!streams.canOpen) throw new CircuitFailure('the circuit closed');
    const stream = streams.beginDir();
    bias?.noteUse();
    stream.onConnected = () => bias?.noteAnswer();
    // A circuit that gave no answer must not be given the next request too.
    stream.onEnded = () => stream.isConnected || this.#forget(key, pending);
    return toDuplex(stream);
  }

  async #buildAnonymous(server: RelayTarget): Promise<ClientCircuit> {
    // The line that names an authority has no onion key.
    const target = server.ntorKey ? server : this.#deps.directory.relays.byRsaId(server.rsaId);
    if (!target?.ntorKey) throw new CircuitFailure('we have no descriptor of that server');
    const circuit = await this.#deps.builder.build({ purpose: 'directory', target });
    this.#closeWhenIdle(circuit);
    return circuit;
  }

  #buildDirect(key: string, target: RelayTarget): Promise<ClientCircuit> {
    const { circuit, built } = this.#deps.builder.launch({ purpose: 'one-hop' }, { hops: [target] });
    const pending = built.then(() => {
      this.#closeWhenIdle(circuit);
      return circuit;
    });
    if (!circuit.origin.ending) this.#direct.set(key, pending);
    circuit.closed.on(() => this.#forget(key, pending));
    return pending;
  }

  #closeWhenIdle(circuit: ClientCircuit): void {
    const { streams } = circuit.origin;
    let timer: Timer | undefined;
    circuit.closed.on(() => timer?.cancel());
    streams.emptied.on(() => {
      timer?.cancel();
      timer = this.#deps.clock.after(IDLE_MS, () => streams.size === 0 && circuit.finish());
    });
  }

  #forget(key: string, pending: Promise<ClientCircuit>): void {
    if (this.#direct.get(key) === pending) this.#direct.delete(key);
  }
}
