import type { Random } from '../../../shared/util/random.ts';
import type { Directory } from '../../directory/directory.ts';
import type { KnownRelay } from '../../directory/known-relay.ts';
import type { NetworkParams } from '../../runtime/params.ts';

/** The second letter of the consensus's bandwidth weights: guard, middle or exit. */
export type Position = 'g' | 'm' | 'e';
export type RelayTest = (relay: KnownRelay) => boolean;

/** Drawing until a relay is acceptable is quick when many are. After this many misses, we look at them all. */
const MAX_MISSES = 64;
/** So that there is still a choice in a new network, where every bandwidth is zero. */
const LEAST_WEIGHT = 0.0005;

interface Deps {
  readonly directory: Pick<Directory, 'consensus' | 'relays'>;
  readonly params: NetworkParams;
  readonly random: Random;
}

/** Draws relays in proportion to their bandwidth, as the consensus weighs it for each position in a path. */
export class WeightedRelays {
  readonly #deps: Deps;
  readonly #runningTotals = new WeakMap<readonly KnownRelay[], Partial<Record<Position, Float64Array>>>();

  constructor(deps: Deps) {
    this.#deps = deps;
  }

  draw(position: Position, isAcceptable: RelayTest): KnownRelay | undefined {
    const { all } = this.#deps.directory.relays;
    const cached = this.#runningTotals.get(all) ?? {};
    cached[position] ??= this.#accumulate(all, position);
    this.#runningTotals.set(all, cached);
    for (let misses = 0; misses < MAX_MISSES; misses++) {
      const relay = all[this.#drawIndex(cached[position])];
      if (relay && isAcceptable(relay)) return relay;
    }
    const acceptable = all.filter(isAcceptable);
    return acceptable[this.#drawIndex(this.#accumulate(acceptable, position))];
  }

  #accumulate(relays: readonly KnownRelay[], position: Position): Float64Array {
    const scale = this.#deps.params.get('bwweightscale', 10_000, 1);
    const weights = this.#deps.directory.consensus?.bandwidthWeights;
    const share = (name: string): number => Math.min(1, Math.max(0, (weights?.get(name) ?? scale) / scale));
    const shareOf = (kind: string): number => (position === 'g' && kind === 'e' ? 0 : share(`W${position}${kind}`));
    const totals = new Float64Array(relays.length);
    let total = 0;
    for (const [index, relay] of relays.entries()) {
      const isExit = relay.hasFlag('Exit') && !relay.hasFlag('BadExit');
      const kind = relay.hasFlag('Guard') ? (isExit ? 'd' : 'g') : isExit ? 'e' : 'm';
      total += relay.weight * shareOf(kind) * (relay.hasFlag('V2Dir') ? share(`W${kind}b`) : 1) + LEAST_WEIGHT;
      totals[index] = total;
    }
    return totals;
  }

  #drawIndex(totals: Float64Array): number {
    const point = this.#deps.random() * (totals.at(-1) ?? 0);
    let low = 0;
    for (let high = totals.length - 1; low < high; ) {
      const middle = (low + high) >>> 1;
      if ((totals[middle] ?? 0) > point) high = middle;
      else low = middle + 1;
    }
    return low;
  }
}
