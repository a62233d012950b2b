// An Onionbalance frontend lists our introduction points in a descriptor of its own (proposal 307). Its clients
// therefore seal their introductions with its subcredential, and not with ours.
import { periodKey, type TimePeriod } from '../../../shared/onion/epochs.ts';
import type { WorkerPool } from '../../runtime/worker-pool.ts';
import type { HashRings } from '../hash-rings.ts';
import type { ServiceSettings } from './settings.ts';

/** A client's consensus may be in the time period before ours, or in the one after. */
const PERIOD_STEPS = [-1, 0, 1];

interface Deps {
  readonly workers: Pick<WorkerPool, 'run'>;
  readonly rings: Pick<HashRings, 'epochs'>;
  readonly settings: () => Pick<ServiceSettings, 'frontends'>;
}

export class Frontends {
  readonly #deps: Deps;
  #known: { frontends: readonly Buffer[]; period: string; subcredentials: Promise<Buffer[]> } | undefined;

  constructor(deps: Deps) {
    this.#deps = deps;
  }

  /** Worked out once for each time period, and after each reload. */
  async subcredentials(): Promise<Buffer[]> {
    const { frontends } = this.#deps.settings();
    const period = this.#deps.rings.epochs?.fetch.period;
    if (!period || frontends.length === 0) return [];
    if (this.#known?.frontends !== frontends || this.#known.period !== periodKey(period)) {
      this.#known = { frontends, period: periodKey(period), subcredentials: this.#derive(frontends, period) };
    }
    return this.#known.subcredentials.catch((error: unknown) => {
      this.#known = undefined;
      throw error;
    });
  }

  async #derive(frontends: readonly Buffer[], { number, minutes }: TimePeriod): Promise<Buffer[]> {
    const subcredentials: Buffer[] = [];
    for (const identity of frontends) {
      for (const step of PERIOD_STEPS) {
        const period = { number: number + step, minutes };
        subcredentials.push((await this.#deps.workers.run('blindOnionIdentity', { identity, period })).subcredential);
      }
    }
    return subcredentials;
  }
}
