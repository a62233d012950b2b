import type { PeriodIdentity } from '../../shared/onion/blinding.ts';
import { type Epoch, type Epochs, epochsOf, periodKey } from '../../shared/onion/epochs.ts';
import { placeOnRing } from '../../shared/onion/hash-ring.ts';
import type { Options } from '../../shared/options/options.ts';
import type { RelayTarget } from '../../shared/relay-target.ts';
import type { Live } from '../../shared/util/signal.ts';
import type { Directory } from '../directory/directory.ts';
import type { KnownRelay } from '../directory/known-relay.ts';
import type { NetworkParams } from '../runtime/params.ts';
import type { WorkerPool } from '../runtime/worker-pool.ts';

const DEFAULT_SPREAD = { fetch: 3, store: 4 } as const;

export interface ResponsibleDir {
  readonly hsDir: RelayTarget;
  readonly hsDirIndex?: Buffer;
}

interface Deps {
  readonly options: Live<Pick<Options, 'TestingTorNetwork'>>;
  readonly directory: Pick<Directory, 'consensus' | 'relays' | 'hasEnoughForCircuits' | 'changed'>;
  readonly params: NetworkParams;
  readonly workers: Pick<WorkerPool, 'run'>;
}

/** Says which directories hold a descriptor. A ring is sorted when first needed, and again after any change. */
export class HashRings {
  readonly #deps: Deps;
  readonly #rings = new Map<string, Promise<{ ring: Buffer; members: KnownRelay[] }>>();
  readonly #unsubscribe: () => void;
  readonly #waiting: ((epochs: Epochs | undefined) => void)[] = [];

  constructor(deps: Deps) {
    this.#deps = deps;
    this.#unsubscribe = deps.directory.changed.on(() => {
      this.#rings.clear();
      if (this.epochs) for (const wake of this.#waiting.splice(0)) wake(this.epochs);
    });
  }

  /** Undefined until we know enough of the network to build circuits. */
  get epochs(): Epochs | undefined {
    const { directory, options, params } = this.#deps;
    if (!directory.consensus || !directory.hasEnoughForCircuits) return undefined;
    const minutes = options.current.TestingTorNetwork ? undefined : params.get('hsdir_interval', 1440, 5, 14_400);
    return epochsOf(directory.consensus, minutes);
  }

  /** Undefined if the node stops first. */
  async whenKnown(): Promise<Epochs | undefined> {
    return this.epochs ?? new Promise((resolve) => this.#waiting.push(resolve));
  }

  async responsible(
    use: 'fetch' | 'store',
    epoch: Epoch,
    { blindedKey }: Pick<PeriodIdentity, 'blindedKey'>,
  ): Promise<ResponsibleDir[]> {
    const { params } = this.#deps;
    const key = periodKey(epoch.period);
    const sorting = this.#rings.get(key) ?? this.#sort(epoch);
    this.#rings.set(key, sorting);
    const { ring, members } = await sorting.catch((error: unknown) => {
      this.#rings.delete(key);
      throw error;
    });
    const replicas = params.get('hsdir_n_replicas', 2, 1, 16);
    const spread = params.get(`hsdir_spread_${use}`, DEFAULT_SPREAD[use], 1, 128);
    return placeOnRing(ring, { blindedKey, period: epoch.period, replicas, spread }).flatMap(({ position, index }) => {
      const hsDir = members[position];
      return hsDir ? [{ hsDir, hsDirIndex: index }] : [];
    });
  }

  close(): void {
    this.#unsubscribe();
    for (const wake of this.#waiting.splice(0)) wake(undefined);
  }

  async #sort(epoch: Epoch): Promise<{ ring: Buffer; members: KnownRelay[] }> {
    const members: KnownRelay[] = [];
    const identities: Buffer[] = [];
    for (const relay of this.#deps.directory.relays.all) {
      const identity = relay.hasFlag('HSDir') && relay.protocols.supports('HSDir', 2) && relay.ed25519Id;
      if (!identity) continue;
      members.push(relay);
      identities.push(identity);
    }
    const ring = await this.#deps.workers.run('buildHashRing', { identities: Buffer.concat(identities), epoch });
    return { ring, members };
  }
}
