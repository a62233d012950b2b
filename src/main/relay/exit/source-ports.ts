import { type Endpoint, formatEndpoint } from '../../../shared/policy/address.ts';
import { Shares } from '../../../shared/util/shares.ts';
import { StringMap } from '../../../shared/util/string-map.ts';
import type { Origin } from '../dns/exit-resolver.ts';

/**
 * Nobody pays unless open connections hold this much of the range. Closed ones keep their ports for a minute, and a
 * peer that used those up could otherwise have everyone's connections reset while it seemed to hold none.
 */
const HELD_FRACTION = 0.9;

interface Dial {
  readonly to: Endpoint;
  readonly origin: Origin;
}

/** Who holds the source ports toward each address and port. The system gives each destination the whole range. */
export class SourcePorts<Holder extends Dial> {
  /** A destination's holders are ranked only once its ports have run out. */
  readonly #byDestination = new StringMap<Set<Holder> | Shares<Holder>>();

  add(holder: Holder): void {
    const key = formatEndpoint(holder.to);
    const holders = this.#byDestination.get(key);
    if (holders) holders.add(holder, ownersOf(holder));
    else this.#byDestination.set(key, new Set([holder]));
  }

  delete(holder: Holder): void {
    const key = formatEndpoint(holder.to);
    const holders = this.#byDestination.get(key);
    if (holders?.delete(holder) && holders.size === 0) this.#byDestination.delete(key);
  }

  /** Who gives up a port for one that was added and found none: the oldest of a peer or circuit that has more. */
  payerFor(newcomer: Holder, portCount: number): Holder | undefined {
    const key = formatEndpoint(newcomer.to);
    const holders = this.#byDestination.get(key);
    if (!holders || holders.size <= portCount * HELD_FRACTION) return undefined;
    if (holders instanceof Shares) return holders.payerFor(newcomer, 'oldest');
    const ranked = new Shares<Holder>();
    for (const holder of holders) ranked.add(holder, ownersOf(holder));
    this.#byDestination.set(key, ranked);
    return ranked.payerFor(newcomer, 'oldest');
  }
}

function ownersOf({ origin }: Dial): unknown[] {
  return [origin.peer, origin.circuit];
}
