import { ownedCopy } from '../../shared/bytes/encoding.ts';
import { CELL_BYTES } from '../../shared/cells/constants.ts';
import { Shares } from '../../shared/util/shares.ts';
import type { Clock } from '../runtime/clock.ts';
import type { LinkShare } from './link-share.ts';

/** For costly cells, from all links together, in one turn of the loop. */
const TURN_MS = 4;
/** What a link gets through before it is the next peer's turn. */
const SLICE_BYTES = 8 * CELL_BYTES;
/** A quiet circuit's read, which need not wait. */
const SHORT_READ_BYTES = 2 * CELL_BYTES;

interface Link {
  readonly share: Pick<LinkShare, 'payer' | 'charge' | 'release'>;
  readonly isCheap: boolean;
  handle(bytes: Buffer, at: number, length: number): void;
  stopReading(): void;
  readAgain(): void;
}

/**
 * Shares the main thread's time among the peers whose cells are costly to handle, as requests are. Once such cells have
 * had their part of a turn, what those peers send is kept for later turns, and their links are not read meanwhile.
 */
export class CellTurns {
  /** While false, no read has to wait. */
  isShort = false;
  readonly #clock: Pick<Clock, 'monotonicMs' | 'soon'>;
  readonly #waiting = new Shares<Link>();
  readonly #kept = new Map<Link, { readonly bytes: Buffer; at: number }[]>();
  readonly #spenders = new Set<object>();
  #spentMs = 0;
  #renewsSoon = false;

  constructor(clock: Pick<Clock, 'monotonicMs' | 'soon'>) {
    this.#clock = clock;
  }

  has(link: Link): boolean {
    return this.#kept.has(link);
  }

  spend(link: Link, tookMs: number): void {
    this.#spenders.add(link.share.payer);
    this.#spentMs += tookMs;
    this.isShort ||= this.#spentMs >= TURN_MS;
    this.#renewSoon();
  }

  /** Ask only while time `isShort`. If true, the bytes have been copied and will be given to the link's `handle`. */
  keeps(link: Link, bytes: Buffer, at: number, length: number): boolean {
    const { payer } = link.share;
    const kept = this.#kept.get(link);
    const isLight = link.isCheap || length <= SHORT_READ_BYTES;
    if (!kept && isLight && !this.#spenders.has(payer) && this.#waiting.heldBy(payer) === 0) return false;
    const read = { bytes: ownedCopy(bytes.subarray(at, at + length)), at: 0 };
    link.share.charge(length);
    if (kept) {
      kept.push(read);
    } else {
      this.#kept.set(link, [read]);
      this.#waiting.add(link, [payer]);
      link.stopReading();
    }
    return true;
  }

  /** For a link that has closed, and so released its charges. */
  forget(link: Link): void {
    if (this.#kept.delete(link)) this.#waiting.delete(link);
  }

  #renewSoon(): void {
    if (!this.#renewsSoon) this.#clock.soon(this.#renew);
    this.#renewsSoon = true;
  }

  readonly #renew = (): void => {
    const endMs = this.#clock.monotonicMs() + TURN_MS;
    this.#renewsSoon = false;
    this.#spenders.clear();
    this.#spentMs = 0;
    while (this.#waiting.size > 0 && this.#spentMs < TURN_MS && this.#clock.monotonicMs() < endMs)
      this.#serve(this.#waiting.shift() as Link);
    this.isShort = this.#waiting.size > 0 || this.#spentMs >= TURN_MS;
    if (this.isShort) this.#renewSoon();
  };

  #serve(link: Link): void {
    const kept = this.#kept.get(link) ?? [];
    const [read] = kept;
    if (!read) return;
    const length = Math.min(SLICE_BYTES, read.bytes.length - read.at);
    link.handle(read.bytes, read.at, length);
    if (!this.#kept.has(link)) return;
    read.at += length;
    if (read.at === read.bytes.length) {
      kept.shift();
      link.share.release(read.at);
    }
    if (kept.length > 0) {
      this.#waiting.add(link, [link.share.payer]);
    } else {
      this.#kept.delete(link);
      link.readAgain();
    }
  }
}
