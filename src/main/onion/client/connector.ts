import { parseOnionAddress } from '../../../shared/onion/address.ts';
import type { IntroPoint } from '../../../shared/onion/descriptor/inner.ts';
import { type Random, shuffled } from '../../../shared/util/random.ts';
import { MINUTE_MS } from '../../../shared/util/time.ts';
import type { ClientCircuit } from '../../client/circuits/client-circuit.ts';
import { StreamFailure } from '../../client/streams/failure.ts';
import type { OnionConnector } from '../../client/streams/onion-hook.ts';
import type { Clock } from '../../runtime/clock.ts';
import { type Log, Sensitive } from '../../runtime/log.ts';
import type { Descriptors, KnownDescriptor } from './descriptors.ts';
import { type Setback, Visit, type VisitDeps } from './visit.ts';

/** A hostile service could otherwise have us build circuits without end, until one starts at a relay of its own. */
const MAX_TRIES = 12;
const MAX_TRIES_PER_POINT = 2;
const MAX_RENDEZVOUS_FAILURES = 3;
/** An introduction circuit stays open as long as an ordinary one, so that its guard cannot tell it by its short life. */
const RETIRED_MS = 10 * MINUTE_MS;
const MAX_RETIRED = 64;

interface Deps extends Omit<VisitDeps, 'retire'> {
  readonly clock: Clock;
  readonly log: Log;
  readonly random: Random;
  readonly descriptors: Pick<Descriptors, 'cached' | 'fetch'>;
}

/** Joins circuits to onion services, going from one introduction point to the next and then to a newer descriptor. */
export class Connector implements OnionConnector {
  readonly #deps: Deps;
  readonly #visits = new Set<Visit>();
  readonly #retired = new Set<ClientCircuit>();
  /** Points that failed an earlier visit are tried last. */
  readonly #doubtful = new WeakSet<IntroPoint>();

  constructor(deps: Deps) {
    this.#deps = deps;
  }

  isValid(address: string): boolean {
    return parseOnionAddress(address) !== undefined;
  }

  async connect(address: string, port: number, signal: AbortSignal): Promise<ClientCircuit> {
    const visit = new Visit({ ...this.#deps, retire: (circuit) => this.#retire(circuit) }, address, port);
    const end = (): void => visit.end();
    this.#visits.add(visit);
    signal.addEventListener('abort', end);
    try {
      if (signal.aborted) end();
      return await this.#reach(address, visit);
    } finally {
      signal.removeEventListener('abort', end);
      this.#visits.delete(visit);
      end();
    }
  }

  close(): void {
    for (const visit of this.#visits) visit.end();
    for (const circuit of this.#retired) circuit.close();
  }

  async #reach(address: string, visit: Visit): Promise<ClientCircuit> {
    const { descriptors, log } = this.#deps;
    let descriptor: KnownDescriptor | undefined = descriptors.cached(address) ?? (await descriptors.fetch({ address }));
    const setbacks: { point: IntroPoint; setback: Setback }[] = [];
    const count = (kind: Setback): number => setbacks.filter(({ setback }) => setback === kind).length;
    for (let tries = 0; descriptor && tries < MAX_TRIES && !visit.hasEnded; tries++) {
      const point = this.#choose(descriptor, setbacks);
      if (!point) {
        descriptor = await this.#newer(address, descriptor);
        continue;
      }
      const outcome = await visit.tryThrough(point, descriptor);
      if (typeof outcome !== 'string') return outcome;
      log.info('rend', 'A try to reach ', new Sensitive(address, 'client'), ` ended with: ${outcome}.`);
      this.#doubtful.add(point);
      setbacks.push({ point, setback: outcome });
      if (count('rendezvous-failed') === MAX_RENDEZVOUS_FAILURES) break;
    }
    if (setbacks.at(-1)?.setback === 'rendezvous-failed') throw new StreamFailure('onion-rend-failed');
    const hasOnlyTimedOut = setbacks.length > 0 && count('intro-timeout') === setbacks.length;
    throw new StreamFailure(hasOnlyTimedOut ? 'onion-intro-timeout' : 'onion-intro-failed');
  }

  /** One of the least tried, at random. A point that has refused is not asked again. */
  #choose(descriptor: KnownDescriptor, setbacks: { point: IntroPoint; setback: Setback }[]): IntroPoint | undefined {
    const { random, circuits } = this.#deps;
    const candidates = shuffled(random, descriptor.introPoints).flatMap((point) => {
      const own = setbacks.filter((other) => other.point.authKey.equals(point.authKey));
      const isSpent = own.length >= MAX_TRIES_PER_POINT || own.some(({ setback }) => setback === 'refused');
      const cost = 2 * own.length + Number(this.#doubtful.has(point));
      return isSpent || !circuits.mayExtendTo(point.relay) ? [] : [{ point, cost }];
    });
    return candidates.sort((a, b) => a.cost - b.cost)[0]?.point;
  }

  async #newer(address: string, stale: KnownDescriptor): Promise<KnownDescriptor | undefined> {
    try {
      return await this.#deps.descriptors.fetch({ address, stale });
    } catch (error) {
      if (error instanceof StreamFailure && error.kind === 'onion-not-found') return undefined;
      throw error;
    }
  }

  #retire(circuit: ClientCircuit): void {
    if (circuit.origin.ending) return;
    const timer = this.#deps.clock.after(RETIRED_MS, () => circuit.close());
    circuit.setOnionState('HSCI_DONE');
    circuit.origin.closed.on(() => {
      timer.cancel();
      this.#retired.delete(circuit);
    });
    const [oldest] = this.#retired.add(circuit);
    if (this.#retired.size > MAX_RETIRED) oldest?.close();
  }
}
