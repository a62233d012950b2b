import { OperatorError } from '../../../shared/errors.ts';
import { parseFingerprint } from '../../../shared/policy/router-set.ts';
import type { RelayTarget } from '../../../shared/relay-target.ts';
import type { Live } from '../../../shared/util/signal.ts';
import type { Directory } from '../../directory/directory.ts';
import type { KnownRelay } from '../../directory/known-relay.ts';
import type { Clock } from '../../runtime/clock.ts';
import type { PathSelector } from '../paths/path-selector.ts';
import { findRelay } from '../paths/relay-rules.ts';
import type { ClientStream } from '../streams/client-stream.ts';
import type { CircuitBuilder } from './builder.ts';
import { Carrier } from './carrier.ts';
import type { Carriers } from './carriers.ts';
import type { ClientCircuit } from './client-circuit.ts';

/** Each extension takes a RELAY_EARLY cell, and a circuit has at least seven. */
const MAX_HOPS = 8;
const WEB = { port: 443, ipv4: true, ipv6: false };

type ControlledPurpose = 'general' | 'controller';
/** Finds a relay that the directory cannot supply. */
type Unlisted = (name: string) => RelayTarget | undefined;

/** A controller's command cannot be carried out. `status` is the code that tor replies with. */
export class ControlRefusal extends OperatorError {
  readonly status: number;

  constructor(status: number, message: string) {
    super(message);
    this.status = status;
  }
}

interface Deps {
  readonly directory: Pick<Directory, 'relays'>;
  readonly bridges?: Live<readonly KnownRelay[] | undefined>;
  readonly builder: CircuitBuilder;
  readonly selector: PathSelector;
  readonly carriers: Carriers;
  readonly clock: Clock;
}

/** What a controller may do with circuits. Each method returns at once, or throws a ControlRefusal. */
export class ControlledCircuits {
  readonly #deps: Deps;

  constructor(deps: Deps) {
    this.#deps = deps;
  }

  /** Whether the directory has what it takes to extend to this relay. */
  knows(name: string): boolean {
    return findRelay(this.#deps.directory.relays, name)?.hasDescriptor ?? false;
  }

  /** EXTENDCIRCUIT 0. `names` are fingerprints or nicknames; with none, we choose a path to an exit. */
  create(names: readonly string[], purpose: ControlledPurpose, unlisted?: Unlisted): ClientCircuit {
    const { builder, selector, carriers, clock } = this.#deps;
    const hops = this.#find(names, 0, unlisted);
    const choose = () => (builder.isReady ? selector.choose({ purpose: 'general', need: WEB }) : 'not bootstrapped');
    const path = hops.length > 0 ? { hops } : choose();
    if (typeof path === 'string') throw new ControlRefusal(551, `Couldn't start circuit: ${path}`);
    const { circuit, built } = builder.launch({ purpose, isExit: true }, path);
    carriers.add(new Carrier(circuit, clock.monotonicMs()));
    built.catch(reportedByEvent);
    return circuit;
  }

  /** EXTENDCIRCUIT on a circuit that has been built. */
  extend(circuit: ClientCircuit, names: readonly string[], unlisted?: Unlisted): void {
    const hops = this.#find(names, circuit.path.length, unlisted);
    const carrier = this.#carrierOf(circuit);
    if (circuit.status !== 'BUILT' || carrier.isConflux || carrier.streams.hasHadStreams) {
      throw new ControlRefusal(551, 'Only a finished circuit that has had no stream can be extended');
    }
    this.#deps.builder.extend(circuit, { hops }).catch(reportedByEvent);
  }

  /** SETCIRCUITPURPOSE. */
  setPurpose(circuit: ClientCircuit, purpose: ControlledPurpose): void {
    for (const leg of this.#carrierOf(circuit).legs) leg.purpose = purpose;
  }

  /** CLOSECIRCUIT. */
  close(circuit: ClientCircuit, onlyIfUnused: boolean, reason: number): void {
    const carrier = this.#deps.carriers.of(circuit);
    const inUse = circuit.status === 'BUILT' && (carrier ?? circuit.origin).streams.size > 0;
    if (onlyIfUnused && inUse) return;
    if (inUse) circuit.close(reason);
    else circuit.finish(reason);
  }

  /** ATTACHSTREAM. With no circuit the choice is ours again. `hop` counts from 1. */
  attach(stream: ClientStream, circuit?: ClientCircuit, hop = circuit?.path.length ?? 0): void {
    if (!stream.isWaiting) throw new ControlRefusal(555, 'Connection is not managed by controller.');
    if (!circuit) return void stream.attach();
    if (circuit.status !== 'BUILT') throw new ControlRefusal(551, "Can't attach stream to non-open origin circuit");
    const carrier = this.#carrierOf(circuit);
    if (hop < 2) throw new ControlRefusal(551, "Can't attach stream to this one-hop circuit.");
    const group = hop === circuit.path.length ? carrier.streams : circuit.origin.hops[hop - 1]?.streams;
    if (!group) throw new ControlRefusal(551, `Circuit doesn't have ${hop} hops.`);
    stream.attach(carrier, group);
  }

  #carrierOf(circuit: ClientCircuit): Carrier {
    const carrier = this.#deps.carriers.of(circuit);
    if (!carrier) throw new ControlRefusal(551, `Circuit ${circuit.id} is not one for streams`);
    return carrier;
  }

  #findBridge(name: string): KnownRelay | undefined {
    const wanted = parseFingerprint(name) ?? name.toLowerCase();
    const isNamed = ({ fingerprint, nickname }: KnownRelay) =>
      wanted === fingerprint || wanted === nickname.toLowerCase();
    return this.#deps.bridges?.current?.find((bridge) => bridge.hasDescriptor && isNamed(bridge));
  }

  #find(names: readonly string[], existingHops: number, unlisted: Unlisted | undefined): RelayTarget[] {
    if (existingHops + names.length > MAX_HOPS) throw new ControlRefusal(551, `A circuit has at most ${MAX_HOPS} hops`);
    return names.map((name, index) => {
      const bridge = existingHops + index === 0 ? this.#findBridge(name) : undefined;
      const relay = bridge ?? findRelay(this.#deps.directory.relays, name);
      const target = relay?.hasDescriptor ? relay : unlisted?.(relay?.fingerprint ?? name);
      if (target) return target;
      throw new ControlRefusal(552, `${relay ? 'No descriptor for' : 'No such router'} ${JSON.stringify(name)}`);
    });
  }
}

/** The controller learns of a failed build from the circuit's FAILED status. */
function reportedByEvent(): void {}
