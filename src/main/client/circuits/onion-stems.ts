import { HOUR_MS, MINUTE_MS } from '../../../shared/util/time.ts';
import type { Clock, Timer } from '../../runtime/clock.ts';
import type { PathRequest, PathSelector } from '../paths/path-selector.ts';
import { isAmong, type RelayRules } from '../paths/relay-rules.ts';
import type { ClientCircuit } from './client-circuit.ts';

/** One visit to a service takes three circuits. */
const WANTED = 3;
const LIFETIME_MS = 30 * MINUTE_MS;
/** Those that somebody waits for. A rendezvous point is the stem's own third hop; the others add a fourth. */
const PURPOSES: readonly PathRequest['purpose'][] = ['client-hsdir', 'client-intro', 'client-rend', 'service-rend'];

interface Deps {
  readonly selector: Pick<PathSelector, 'hasPlainVanguards'>;
  readonly rules: Pick<RelayRules, 'edition' | 'isForbidden'>;
  readonly clock: Clock;
  /** Undefined if it failed, or nothing is to be built ahead. */
  readonly buildStem: () => Promise<ClientCircuit | undefined>;
}

/** The first three hops of onion circuits, built ahead for an hour after one was last asked for. */
export class OnionStems {
  readonly #deps: Deps;
  readonly #ready = new Map<ClientCircuit, { edition: string; expiry: Timer }>();
  #underWay = 0;
  #wantedUntilMs = 0;

  constructor(deps: Deps) {
    this.#deps = deps;
  }

  /** The caller owns the stem, and extends it to the request's target if it has one. */
  take({ purpose, target, avoid = [], isStable }: PathRequest): ClientCircuit | undefined {
    const { selector, rules, clock } = this.#deps;
    if (!PURPOSES.includes(purpose) || !selector.hasPlainVanguards) return undefined;
    if (isStable || (purpose === 'client-rend') === (target !== undefined)) return undefined;
    if (target && rules.isForbidden(target)) return undefined;
    for (const [stem, { edition }] of this.#ready) if (edition !== rules.edition) stem.close();
    const suits = (stem: ClientCircuit): boolean =>
      target ? !isAmong(stem.path.slice(1), target) : !isAmong(avoid, stem.lastHop);
    const stem = [...this.#ready.keys()].find(suits);
    if (stem) this.#forget(stem);
    this.#wantedUntilMs = clock.monotonicMs() + HOUR_MS;
    clock.soon(() => this.#replenish());
    return stem;
  }

  /** A failure is not made up for until the next request, so that a bad network is not hammered. */
  #replenish(): void {
    const { clock, rules, buildStem } = this.#deps;
    while (clock.monotonicMs() < this.#wantedUntilMs && this.#ready.size + this.#underWay < WANTED) {
      const { edition } = rules;
      this.#underWay++;
      void buildStem().then((stem) => {
        this.#underWay--;
        if (!stem || stem.origin.ending) return;
        const expiry = clock.after(LIFETIME_MS, () => {
          stem.close();
          this.#replenish();
        });
        this.#ready.set(stem, { edition, expiry });
        stem.closed.on(() => this.#forget(stem));
      });
    }
  }

  #forget(stem: ClientCircuit): void {
    this.#ready.get(stem)?.expiry.cancel();
    this.#ready.delete(stem);
  }
}
