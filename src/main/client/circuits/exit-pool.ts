import { messageOf } from '../../../shared/errors.ts';
import { isRelay, type Options } from '../../../shared/options/options.ts';
import type { RelayTarget } from '../../../shared/relay-target.ts';
import type { Live } from '../../../shared/util/signal.ts';
import { SECOND_MS } from '../../../shared/util/time.ts';
import type { Directory } from '../../directory/directory.ts';
import type { KnownRelay } from '../../directory/known-relay.ts';
import type { Clock, Timer } from '../../runtime/clock.ts';
import type { Log } from '../../runtime/log.ts';
import type { NetworkParams } from '../../runtime/params.ts';
import type { Bootstrap } from '../bootstrap.ts';
import type { ExitNeed } from '../paths/exit-need.ts';
import type { PathSelector } from '../paths/path-selector.ts';
import { findRelay, isAmong, isSameRelay, type RelayRules } from '../paths/relay-rules.ts';
import { StreamFailure } from '../streams/failure.ts';
import type { BuildTimes } from './build-times.ts';
import { type CircuitBuilder, CircuitFailure } from './builder.ts';
import type { Carrier } from './carrier.ts';
import type { Carriers } from './carriers.ts';
import { type ExitDemand, lightestFirst } from './demand.ts';
import type { ExitBuilder } from './exit-builder.ts';
import { PredictedPorts } from './predicted-ports.ts';

const UPKEEP_MS = 10 * SECOND_MS;
const CLEAN_PER_PORT = 2;
const MAX_CLEAN = 12;
/** After this many failures in a row, each further one doubles the pause before the next build. */
const FREE_FAILURES = 3;
const FAILURES_BEFORE_NOTICE = 12;
const NOTICE_INTERVAL_SECONDS = 600;
const PAUSE_MS = { first: 50, longest: 5 * SECOND_MS };

interface Deps {
  readonly options: Live<
    Pick<
      Options,
      'MaxClientCircuitsPending' | 'LongLivedPorts' | '__DisablePredictedCircuits' | 'ORPort' | 'ClientOnly'
    >
  >;
  readonly directory: Pick<Directory, 'relays' | 'changed'>;
  readonly carriers: Carriers;
  readonly builder: Pick<CircuitBuilder, 'isReady' | 'build'>;
  readonly exitBuilder: ExitBuilder;
  readonly selector: PathSelector;
  readonly rules: RelayRules;
  readonly buildTimes: Pick<BuildTimes, 'needsSamples'>;
  readonly bootstrap: Pick<Bootstrap, 'isDone'>;
  readonly dormancy?: Live<boolean> | undefined;
  readonly params: NetworkParams;
  readonly clock: Clock;
  readonly log: Log;
}

/** A carrier, built or on its way, as far as choosing one goes. */
interface Offer {
  readonly exit: RelayTarget | undefined;
  readonly isStable: boolean;
  readonly isConflux: boolean;
}

interface Build extends Offer {
  readonly legs: number;
  /** The streams that are counting on it. */
  isolation: string | undefined;
}

/** Finds each stream a carrier to an exit, building one if need be, and keeps some built ahead (path-spec 2.1). */
export class ExitPool {
  readonly #deps: Deps;
  readonly #demands = new Set<ExitDemand>();
  readonly #builds = new Set<Build>();
  readonly #predicted: PredictedPorts;
  readonly #subscriptions: (() => void)[];
  readonly #upkeep: Timer;
  #failures = 0;
  #pause: Timer | undefined;
  #isTendDue = false;
  #isClosed = false;

  constructor(deps: Deps) {
    this.#deps = deps;
    this.#predicted = new PredictedPorts(deps.clock);
    let { edition } = deps.rules;
    const reconsider = (): void => {
      if (deps.rules.edition !== edition) deps.carriers.retire('all');
      edition = deps.rules.edition;
      // What kept builds from succeeding may just have arrived.
      this.#pause?.cancel();
      this.#pause = undefined;
      this.#tendSoon();
    };
    this.#subscriptions = [
      deps.options.changed.on(reconsider),
      deps.directory.changed.on(reconsider),
      deps.carriers.changed.on(() => this.#tendSoon()),
    ];
    this.#upkeep = deps.clock.every(UPKEEP_MS, () => {
      deps.carriers.sweep();
      this.#tend();
      this.#measure();
    });
    this.#tendSoon();
  }

  /** Returns the function that withdraws the demand. */
  acquire(demand: ExitDemand): () => void {
    this.#demands.add(demand);
    if (demand.route.exitName === undefined) this.#predicted.note(demand.route.port);
    this.#tendSoon();
    return () => this.#demands.delete(demand);
  }

  /** Builds ahead for this port, as if an application had just used it. */
  expect(port: number): void {
    this.#predicted.note(port);
    this.#tendSoon();
  }

  close(): void {
    this.#isClosed = true;
    this.#upkeep.cancel();
    this.#pause?.cancel();
    for (const unsubscribe of this.#subscriptions) unsubscribe();
  }

  get #mayBuild(): boolean {
    return this.#room > 0 && this.#deps.builder.isReady && !this.#pause && !this.#isClosed;
  }

  /** How many more circuits may be under way. */
  get #room(): number {
    const pending = [...this.#builds].reduce((sum, { legs }) => sum + legs, 0);
    return this.#deps.options.current.MaxClientCircuitsPending - pending;
  }

  #tendSoon(): void {
    if (this.#isTendDue) return;
    this.#isTendDue = true;
    this.#deps.clock.soon(() => {
      this.#isTendDue = false;
      this.#tend();
    });
  }

  #tend(): void {
    const { carriers, options, bootstrap } = this.#deps;
    for (const build of this.#builds) build.isolation = undefined;
    for (const demand of lightestFirst(this.#demands)) {
      if (!this.#demands.has(demand)) continue;
      const suits = this.#testFor(demand);
      const carrier = carriers.find(demand.isolation, (one) => suits(offerOf(one)));
      if (carrier && this.#demands.delete(demand)) demand.granted(carrier);
      else this.#provideFor(demand, suits);
    }
    if (this.#deps.dormancy?.current) return;
    if (!options.current.__DisablePredictedCircuits) this.#buildAhead();
    if (!bootstrap.isDone && this.#builds.size === 0 && this.#mayBuild) this.#proveNetwork();
  }

  #provideFor(demand: ExitDemand, suits: (offer: Offer) => boolean): void {
    const { isolation, route } = demand;
    const isFree = (build: Build): boolean => (build.isolation ?? isolation) === isolation;
    const underWay = [...this.#builds].find((build) => isFree(build) && suits(build));
    if (underWay) underWay.isolation = isolation;
    if (underWay || !this.#mayBuild) return;
    const exit = this.#chooseExit(demand);
    if (exit) {
      this.#launch(exit, route.need, true, isolation);
      return;
    }
    this.#demands.delete(demand);
    const why = route.exitName === undefined ? 'no exit allows it' : 'the exit that it names is unknown or excluded';
    demand.refused(new StreamFailure('exit-policy', why));
  }

  #chooseExit({ route, avoid }: ExitDemand): KnownRelay | undefined {
    const { selector, rules, directory } = this.#deps;
    const { need, exitName } = route;
    if (exitName === undefined) {
      return selector.chooseLastHop({ purpose: 'general', need, avoid, isStable: this.#needsStable(need) });
    }
    const named = findRelay(directory.relays, exitName);
    const isAllowed = named?.hasDescriptor && !rules.isExcludedExit(named) && !rules.isForbidden(named);
    return isAllowed && !isAmong(avoid, named) ? named : undefined;
  }

  #testFor(demand: ExitDemand): (offer: Offer) => boolean {
    const { route, avoid } = demand;
    if (route.exitName === undefined) {
      return (offer) => offer.exit !== undefined && !isAmong(avoid, offer.exit) && this.#serves(offer, route.need);
    }
    const named = this.#chooseExit(demand);
    return ({ exit }) => named !== undefined && exit !== undefined && isSameRelay(named, exit);
  }

  #serves({ exit, isStable }: Offer, need: ExitNeed): boolean {
    const { directory, selector } = this.#deps;
    const relay = exit && directory.relays.byRsaId(exit.rsaId);
    return relay !== undefined && (isStable || !this.#needsStable(need)) && selector.isGoodExit(relay, need);
  }

  #needsStable({ port }: ExitNeed): boolean {
    return this.#deps.options.current.LongLivedPorts.includes(String(port));
  }

  #buildAhead(): void {
    const { carriers, exitBuilder } = this.#deps;
    for (const port of this.#predicted.ports) {
      const need = { port, ipv4: true, ipv6: false };
      while (this.#mayBuild) {
        const unclaimed = [...this.#builds].filter((build) => build.isolation === undefined);
        const spare = [...carriers.clean.map(offerOf), ...unclaimed];
        if (spare.length >= MAX_CLEAN) return;
        if (spare.filter((offer) => this.#serves(offer, need)).length >= CLEAN_PER_PORT) break;
        if (!this.#launchAhead(need, countSets(spare) < exitBuilder.maxPrebuiltSets)) break;
      }
    }
  }

  #launchAhead(need: ExitNeed, mayLink: boolean): boolean {
    const exit = this.#deps.selector.chooseLastHop({ purpose: 'general', need, isStable: this.#needsStable(need) });
    if (exit) this.#launch(exit, need, mayLink, undefined);
    else this.#predicted.forget(need.port);
    return exit !== undefined;
  }

  /** Until there are enough build times to learn from, a client in use builds some circuits just to time them. */
  #measure(): void {
    const { buildTimes, carriers, params, options } = this.#deps;
    const [port] = this.#predicted.ports;
    if (port === undefined || !buildTimes.needsSamples || options.current.__DisablePredictedCircuits) return;
    const hasRoom = carriers.all.length + this.#builds.size < params.get('cbtmaxopencircs', 10, 0, 14);
    if (hasRoom && this.#mayBuild) this.#launchAhead({ port, ipv4: true, ipv6: false }, false);
  }

  /** Bootstrapping ends with a first circuit, so a node that has no use for one builds just that. */
  #proveNetwork(): void {
    const { builder, options } = this.#deps;
    const built = builder.build({ purpose: isRelay(options.current) ? 'testing' : 'general', attempts: 1 });
    const build = { exit: undefined, isStable: false, isConflux: false, legs: 1, isolation: undefined };
    this.#follow(build, built, (circuit) => circuit.close());
  }

  #launch(exit: KnownRelay, need: ExitNeed, mayLink: boolean, isolation: string | undefined): void {
    const { exitBuilder, carriers, rules, params } = this.#deps;
    const { edition } = rules;
    const hasRoomForSet = countSets([...carriers.all, ...this.#builds]) < params.get('cfx_max_linked_set', 10, 0, 255);
    const legs = mayLink && hasRoomForSet ? Math.min(exitBuilder.legsTo(exit), this.#room) : 1;
    const build = { exit, isStable: this.#needsStable(need), isConflux: legs > 1, legs, isolation };
    this.#follow(build, exitBuilder.build(exit, build.isStable, legs), (carrier) => {
      // Its path may break rules that have been set since.
      if (rules.edition === edition) carriers.add(carrier);
      else carrier.close();
    });
  }

  #follow<T>(build: Build, built: Promise<T>, use: (result: T) => void): void {
    const { clock, log } = this.#deps;
    this.#builds.add(build);
    built
      .then((result) => {
        this.#failures = 0;
        use(result);
      })
      .catch((error) => {
        if (!(error instanceof CircuitFailure)) log.bug('building a circuit for streams', error);
        if (++this.#failures <= FREE_FAILURES || this.#isClosed) return;
        if (this.#failures >= FAILURES_BEFORE_NOTICE) {
          const notice = `The last ${this.#failures} attempts to build a circuit failed: ${messageOf(error)}.`;
          log.limited('no circuit', NOTICE_INTERVAL_SECONDS, 'notice', 'circ', notice);
        }
        const pauseMs = Math.min(PAUSE_MS.first * 2 ** (this.#failures - FREE_FAILURES), PAUSE_MS.longest);
        this.#pause ??= clock.after(pauseMs, () => {
          this.#pause = undefined;
          this.#tend();
        });
      })
      .finally(() => {
        this.#builds.delete(build);
        this.#tendSoon();
      });
  }
}

function countSets(offers: readonly Pick<Offer, 'isConflux'>[]): number {
  return offers.filter(({ isConflux }) => isConflux).length;
}

function offerOf({ circuit, onionAddress, isConflux }: Carrier): Offer {
  const isExit = onionAddress === undefined && circuit.path.length > 1;
  return { exit: isExit ? circuit.lastHop : undefined, isStable: circuit.isStable, isConflux };
}
