import type { Options } from '../../../shared/options/options.ts';
import { Shares } from '../../../shared/util/shares.ts';
import type { Live } from '../../../shared/util/signal.ts';
import type { Clock } from '../../runtime/clock.ts';
import type { Log } from '../../runtime/log.ts';
import { StreamFailure } from '../streams/failure.ts';
import type { OnionConnector } from '../streams/onion-hook.ts';
import { Carrier } from './carrier.ts';
import type { Carriers } from './carriers.ts';
import type { OnionDemand } from './demand.ts';

interface Deps {
  readonly options: Live<Pick<Options, 'MaxClientCircuitsPending'>>;
  readonly carriers: Carriers;
  readonly clock: Clock;
  readonly log: Log;
}

interface Rendezvous {
  readonly key: string;
  readonly address: string;
  /** Of the first request. */
  readonly port: number;
  readonly isolation: string;
  readonly demands: Set<OnionDemand>;
  readonly abort: AbortController;
  readonly asker: readonly unknown[];
}

/** Finds a carrier to an onion service. Requests that may share one also share the wait for it. */
export class OnionPool {
  connector: OnionConnector | undefined;
  readonly #deps: Deps;
  readonly #wanted = new Map<string, Rendezvous>();
  readonly #waiting = new Shares<Rendezvous>();
  readonly #underWay = new Shares<Rendezvous>();

  constructor(deps: Deps) {
    this.#deps = deps;
  }

  /** Returns the function that withdraws the demand. */
  acquire(demand: OnionDemand): () => void {
    const { isolation, asker } = demand;
    const { address, port } = demand.route;
    const ready = this.#deps.carriers.find(isolation, (carrier) => carrier.onionAddress === address);
    if (ready || !this.connector?.isValid(address)) {
      if (ready) demand.granted(ready);
      else demand.refused(new StreamFailure(this.connector ? 'onion-bad-address' : 'cannot-attach'));
      return () => {};
    }
    const key = `${address} ${isolation}`;
    const wanted = this.#wanted.get(key) ?? {
      key,
      address,
      port,
      isolation,
      asker,
      demands: new Set(),
      abort: new AbortController(),
    };
    wanted.demands.add(demand);
    if (!this.#wanted.has(key)) {
      this.#wanted.set(key, wanted);
      this.#waiting.add(wanted, asker);
      // A service that is down keeps its place for minutes, so an application that has none does not wait for one.
      const isFirst = this.#underWay.heldBy(...asker.slice(0, -1)) === 0;
      if (isFirst && this.#underWay.size < 2 * this.#limit) this.#start(wanted);
    }
    this.#startWaiting();
    return () => {
      if (!wanted.demands.delete(demand) || wanted.demands.size > 0 || this.#wanted.get(key) !== wanted) return;
      this.#wanted.delete(key);
      this.#waiting.delete(wanted);
      wanted.abort.abort();
    };
  }

  get #limit(): number {
    return this.#deps.options.current.MaxClientCircuitsPending;
  }

  #startWaiting(): void {
    while (this.#waiting.size > 0 && this.#underWay.size < this.#limit)
      this.#start(this.#waiting.shift() as Rendezvous);
  }

  #start(wanted: Rendezvous): void {
    const { connector } = this;
    if (!connector) return;
    this.#waiting.delete(wanted);
    this.#underWay.add(wanted, wanted.asker);
    this.#connect(connector, wanted).catch((error) => this.#deps.log.bug('reaching an onion service', error));
  }

  async #connect(connector: OnionConnector, wanted: Rendezvous): Promise<void> {
    const { carriers, clock, log } = this.#deps;
    const { key, address, port, isolation, demands, abort } = wanted;
    let outcome: Carrier | StreamFailure;
    try {
      outcome = new Carrier(await connector.connect(address, port, abort.signal), clock.monotonicMs());
      outcome.onionAddress = address;
      carriers.use(outcome, isolation, true);
      carriers.add(outcome);
    } catch (error) {
      if (!(error instanceof StreamFailure || abort.signal.aborted)) log.bug('reaching an onion service', error);
      outcome = error instanceof StreamFailure ? error : new StreamFailure('internal');
    }
    this.#underWay.delete(wanted);
    if (this.#wanted.get(key) === wanted) this.#wanted.delete(key);
    this.#startWaiting();
    for (const demand of demands) {
      if (outcome instanceof Carrier) demand.granted(outcome);
      else demand.refused(outcome);
    }
  }
}
