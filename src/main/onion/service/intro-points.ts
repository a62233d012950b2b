import { DESCRIPTOR_LIFETIME_MINUTES } from '../../../shared/onion/descriptor/outer.ts';
import type { RelayIdentity, RelayTarget } from '../../../shared/relay-target.ts';
import { MINUTE_MS } from '../../../shared/util/time.ts';
import type { Directory } from '../../directory/directory.ts';
import type { Log } from '../../runtime/log.ts';
import { TokenBucket } from '../../runtime/token-bucket.ts';
import { type IntroPointDeps, ServiceIntroPoint } from './intro-point.ts';
import type { ServiceSettings } from './settings.ts';

/** These two stop a relay that keeps closing our circuits from drawing ever more paths out of us. */
const MAX_LAUNCHES_PER_POINT = 4;
const BUDGET_SECONDS = 300;
const MAX_SHUNNED = 8;
const MAX_RETIRED = 20;

export interface IntroPointsDeps extends IntroPointDeps {
  readonly log: Log;
  readonly directory: Pick<Directory, 'relays'>;
  readonly settings: () => Pick<ServiceSettings, 'introPointCount' | 'introLimit'>;
  /** A point has opened. */
  readonly onProgress: () => void;
}

/** The introduction points of one descriptor. Each time period has its own, so that relays cannot link the two. */
export class IntroPoints {
  readonly #deps: IntroPointsDeps;
  readonly #active = new Set<ServiceIntroPoint>();
  /** No longer published, but named in descriptors that clients may still hold: each with the time it closes. */
  readonly #retired = new Map<ServiceIntroPoint, number>();
  #shunned: RelayIdentity[] = [];
  readonly #budget: TokenBucket;

  constructor(deps: IntroPointsDeps) {
    this.#deps = deps;
    this.#budget = new TokenBucket(...this.#allowance(), deps.clock.monotonicMs());
  }

  get open(): ServiceIntroPoint[] {
    return [...this.#active].filter((point) => point.hasBeenOpen);
  }

  /** No point is still on its way to being open for the first time. */
  get isSettled(): boolean {
    return [...this.#active].every((point) => point.hasBeenOpen);
  }

  /** Replaces what has failed or worn out, and launches what is missing. */
  maintain(): void {
    const { clock, circuits, directory, settings } = this.#deps;
    const nowMs = clock.monotonicMs();
    const wanted = settings().introPointCount;
    this.#budget.configure(...this.#allowance());
    for (const point of this.#active) {
      const relay = directory.relays.byRsaId(point.published.relay.rsaId);
      if (point.isClosed || (point.lacksCircuit && point.launches >= MAX_LAUNCHES_PER_POINT)) this.#drop(point);
      else if (!relay || point.isWorn || this.#active.size > wanted) this.#retire(point, nowMs);
      else if (point.lacksCircuit && relay.hasDescriptor && this.#budget.tryTake(nowMs)) this.#launch(point, relay);
    }
    for (const [point, closesMs] of this.#retired) {
      if (nowMs >= closesMs || point.lacksCircuit || this.#retired.size > MAX_RETIRED) this.#drop(point);
    }
    while (this.#active.size < wanted && this.#budget.available(nowMs) >= 1) {
      const used = [...this.#active].map((point) => point.published.relay);
      const relay = circuits.chooseIntroPoint([...used, ...this.#shunned]) ?? circuits.chooseIntroPoint(used);
      if (!relay) break;
      const point = new ServiceIntroPoint(this.#deps, relay);
      this.#active.add(point);
      this.#budget.spend(nowMs, 1);
      this.#launch(point, relay);
    }
  }

  /** Closes every point at once. The next `maintain` starts afresh. */
  closeAll(): void {
    for (const point of [...this.#active, ...this.#retired.keys()]) point.close();
    this.#active.clear();
    this.#retired.clear();
  }

  #allowance(): [perSecond: number, burst: number] {
    const launches = this.#deps.settings().introPointCount * MAX_LAUNCHES_PER_POINT + 2;
    return [launches / BUDGET_SECONDS, launches];
  }

  #launch(point: ServiceIntroPoint, relay: RelayTarget): void {
    const { log, settings, onProgress } = this.#deps;
    point
      .launch(relay, settings().introLimit)
      .then(() => point.lacksCircuit || onProgress())
      .catch((error: unknown) => log.bug('opening an introduction point', error));
  }

  #retire(point: ServiceIntroPoint, nowMs: number): void {
    this.#active.delete(point);
    this.#retired.set(point, nowMs + DESCRIPTOR_LIFETIME_MINUTES * MINUTE_MS);
  }

  #drop(point: ServiceIntroPoint): void {
    point.close();
    this.#retired.delete(point);
    if (this.#active.delete(point)) this.#shunned = [point.published.relay, ...this.#shunned].slice(0, MAX_SHUNNED);
  }
}
