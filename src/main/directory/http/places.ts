import { peerOf } from '../../../shared/policy/address.ts';
import { Shares } from '../../../shared/util/shares.ts';
import { SECOND_MS } from '../../../shared/util/time.ts';
import type { Clock } from '../../runtime/clock.ts';
import type { Exchange } from './exchange.ts';
import type { DirPeer } from './routes.ts';

/** A reader that has been stalled for this long gives way to anyone. */
const STALLED_MS = 10 * SECOND_MS;
/** After this long, it gives way to someone who has no other request. */
const SLOW_MS = SECOND_MS;

export function ownersOf({ address, link, circuit }: DirPeer): readonly unknown[] {
  return [peerOf(address), link, circuit];
}

/** The exchanges that a server has under way, and which of them must go when there is no room for another. */
export class Places {
  readonly #clock: Clock;
  readonly #longestStalledFirst = new Set<Exchange>();
  readonly #shares = new Shares<Exchange>();
  #onDirPort = 0;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  get all(): ReadonlySet<Exchange> {
    return this.#longestStalledFirst;
  }

  add(exchange: Exchange): void {
    this.#longestStalledFirst.add(exchange);
    this.#shares.add(exchange, ownersOf(exchange.peer));
    if (exchange.peer.via === 'dirport') this.#onDirPort++;
  }

  noteProgress(exchange: Exchange): void {
    if (this.#longestStalledFirst.delete(exchange)) this.#longestStalledFirst.add(exchange);
    this.#shares.touch(exchange);
  }

  delete(exchange: Exchange): void {
    this.#longestStalledFirst.delete(exchange);
    if (this.#shares.delete(exchange) && exchange.peer.via === 'dirport') this.#onDirPort--;
  }

  /** Whether it is its peer's only request, while other peers have some on the DirPort. */
  isNewOnDirPort({ peer }: Exchange): boolean {
    return this.#onDirPort > 1 && this.#shares.heldBy(peerOf(peer.address)) === 1;
  }

  /** Ends other exchanges until there is room, or the newcomer has taken one's place. False if it must itself give way. */
  makeRoom(newcomer: Exchange, hasRoom: () => boolean): boolean {
    const nowMs = this.#clock.monotonicMs();
    while (!hasRoom()) {
      const slowest = this.#slowestBut(newcomer);
      const stalledMs = nowMs - (slowest?.oldestDataMs() ?? nowMs);
      const loser = stalledMs >= STALLED_MS ? slowest : this.#shares.payerFor(newcomer, 'oldest');
      if (loser) {
        loser.shed();
        if (stalledMs < STALLED_MS) return true;
      } else {
        const replaces = stalledMs >= SLOW_MS && this.#shares.heldBy(...ownersOf(newcomer.peer)) === 1;
        if (replaces) slowest?.shed();
        return replaces;
      }
    }
    return true;
  }

  #slowestBut(newcomer: Exchange): Exchange | undefined {
    const [first, second] = this.#longestStalledFirst;
    return first === newcomer ? second : first;
  }
}
