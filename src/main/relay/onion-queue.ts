import { HandshakeType } from '../../shared/cells/constants.ts';
import { MAX_BATCH, MAX_REQUEST_BYTES } from '../../shared/jobs/handshakes.ts';
import { Shares } from '../../shared/util/shares.ts';
import type { Live } from '../../shared/util/signal.ts';
import { SECOND_MS } from '../../shared/util/time.ts';
import type { Clock, Timer } from '../runtime/clock.ts';
import type { Memory } from '../runtime/memory.ts';
import type { NetworkParams } from '../runtime/params.ts';
import {
  type HandshakeOutcome,
  type HandshakeRequest,
  HandshakeWorkers,
  type HandshakeWorkersDeps,
  type QueuedHandshakeType,
} from './handshake-workers.ts';

/** `dropped` includes those refused at once. */
type Counts = Record<'requested' | 'answered' | 'failed' | 'dropped' | 'cancelled', number>;

interface OnionQueueDeps extends HandshakeWorkersDeps {
  readonly clock: Clock;
  readonly memory: Memory;
  readonly params: NetworkParams;
  readonly options: Live<{ readonly MaxOnionQueueDelay: number }>;
}

interface Entry extends HandshakeRequest {
  readonly sinceMs: number;
  /** Undefined once it has been settled or cancelled. */
  onDone: ((outcome: HandshakeOutcome) => void) | undefined;
}

const ALWAYS_ADMITTED = 50;
const MAX_WAITING = 50_000;
const DEFAULT_MAX_DELAY_MS = 1750;
const ENTRY_OVERHEAD_BYTES = 512;
/** A job has a cost of its own, so a short queue is not spread over the threads. */
const MIN_SHARE = 16;
const NTORS_PER_TAP = 10;
/** TAP is slow, and an ntor request may arrive while a thread is busy with it. */
const MAX_TAPS_PER_BATCH = 6;
const TAP_SHARE_OF_DELAY = 2 / 3;
/** What is kept when memory is short. */
const KEPT_FRACTION = 0.1;
const WARNING_INTERVAL_SECONDS = 60;

/** Holds circuit requests until a worker is free, and hands them over in batches. Peers, and their links, take turns. */
export class OnionQueue {
  readonly counts: Readonly<Record<QueuedHandshakeType, Counts>> = {
    [HandshakeType.TAP]: noCounts(),
    [HandshakeType.NTOR]: noCounts(),
    [HandshakeType.NTOR_V3]: noCounts(),
  };
  readonly #deps: OnionQueueDeps;
  readonly #ntors = new Shares<Entry>();
  readonly #taps = new Shares<Entry>();
  readonly #workers: HandshakeWorkers;
  readonly #stopShedding: () => void;
  #dispatchIsDue = false;
  #ntorsSinceTap = 0;
  #expiry: Timer | undefined;
  #closed = false;

  constructor(deps: OnionQueueDeps) {
    this.#deps = deps;
    this.#workers = new HandshakeWorkers(deps);
    const holder = { oldestDataMs: () => this.#oldestMs(), shed: () => this.#shed() };
    this.#stopShedding = deps.memory.addHolders(() => [holder]);
  }

  get waiting(): number {
    return this.#ntors.size + this.#taps.size;
  }

  /**
   * Undefined if there is no room and its sender holds most. Otherwise `onDone` is called once, never from within this
   * call, unless it is cancelled first. `request` must stay unchanged until then.
   * The key stream is wiped when `onDone` returns.
   */
  submit(
    type: QueuedHandshakeType,
    request: Buffer,
    onDone: (outcome: HandshakeOutcome) => void,
    sender: readonly [peer: unknown, link: unknown],
  ): { cancel(): void } | undefined {
    if (request.length > MAX_REQUEST_BYTES) throw new RangeError('handshake longer than a cell');
    const { clock, memory } = this.#deps;
    this.counts[type].requested++;
    const entry: Entry = { type, request, sinceMs: clock.monotonicMs(), onDone };
    if (this.#closed || !this.#admit(entry, sender)) {
      this.counts[type].dropped++;
      return undefined;
    }
    memory.accounts.handshakes.charge(ENTRY_OVERHEAD_BYTES + request.length);
    if (!this.#dispatchIsDue) {
      this.#dispatchIsDue = true;
      clock.soon(() => {
        this.#dispatchIsDue = false;
        this.#dispatch();
      });
    }
    return { cancel: () => this.#settle(entry, 'cancelled') };
  }

  /** Requests that are waiting or under way are dropped. */
  close(): void {
    this.#closed = true;
    this.#workers.close();
    this.#expiry?.cancel();
    this.#stopShedding();
    this.#dropUpTo(Number.POSITIVE_INFINITY);
  }

  #lineOf(type: QueuedHandshakeType): Shares<Entry> {
    return type === HandshakeType.TAP ? this.#taps : this.#ntors;
  }

  #admit(entry: Entry, sender: readonly unknown[]): boolean {
    const line = this.#lineOf(entry.type);
    const hasRoom = this.#hasRoomFor(entry.type);
    line.add(entry, sender);
    if (hasRoom) return true;
    this.#warnTooSlow();
    const loser = line.loserTo(entry);
    if (loser === entry) line.delete(entry);
    else this.#settle(loser, 'dropped');
    return loser !== entry;
  }

  #shed(): void {
    for (const line of [this.#ntors, this.#taps]) {
      const kept = Math.floor(line.size * KEPT_FRACTION);
      while (line.size > kept) this.#settle(line.ofHeaviest('oldest') as Entry, 'dropped');
    }
  }

  #hasRoomFor(type: QueuedHandshakeType): boolean {
    const { options, params } = this.#deps;
    const { size } = this.#lineOf(type);
    if (size < ALWAYS_ADMITTED) return true;
    if (this.waiting >= MAX_WAITING) return false;
    const limitMs = options.current.MaxOnionQueueDelay || params.get('MaxOnionQueueDelay', DEFAULT_MAX_DELAY_MS, 1);
    return this.#workers.estimateMs(type, size) <= limitMs * (type === HandshakeType.TAP ? TAP_SHARE_OF_DELAY : 1);
  }

  #dispatch(): void {
    const { clock, params } = this.#deps;
    const cutoffMs = params.get('onion_queue_wait_cutoff', 5, 1) * SECOND_MS;
    if (this.#dropUpTo(clock.monotonicMs() - cutoffMs) > 0) this.#warnTooSlow();
    while (this.waiting > 0 && this.#workers.freeThreads > 0) {
      const share = Math.ceil(this.waiting / this.#workers.freeThreads);
      void this.#run(this.#take(Math.min(Math.max(share, MIN_SHARE), MAX_BATCH)));
    }
    if (this.waiting === 0 || this.#expiry) return;
    this.#expiry = clock.after(this.#oldestMs() + cutoffMs - clock.monotonicMs(), () => {
      this.#expiry = undefined;
      this.#dispatch();
    });
  }

  #take(limit: number): Entry[] {
    const taken: Entry[] = [];
    for (let tapCount = 0; taken.length < limit && tapCount < MAX_TAPS_PER_BATCH; ) {
      const isTapsTurn = this.#taps.size > 0 && (this.#ntors.size === 0 || this.#ntorsSinceTap >= NTORS_PER_TAP);
      const entry = (isTapsTurn ? this.#taps : this.#ntors).shift();
      if (!entry) break;
      this.#ntorsSinceTap = isTapsTurn || this.#taps.size === 0 ? 0 : this.#ntorsSinceTap + 1;
      if (isTapsTurn) tapCount++;
      taken.push(entry);
    }
    return taken;
  }

  async #run(entries: readonly Entry[]): Promise<void> {
    await this.#workers.answer(entries, (entry, outcome) => this.#settle(entry, outcome));
    this.#dispatch();
  }

  #settle(entry: Entry, outcome: HandshakeOutcome | 'cancelled'): void {
    const { onDone, type } = entry;
    if (!onDone) return;
    entry.onDone = undefined;
    this.#lineOf(type).delete(entry);
    this.#deps.memory.accounts.handshakes.release(ENTRY_OVERHEAD_BYTES + entry.request.length);
    this.counts[type][typeof outcome === 'string' ? outcome : 'answered']++;
    try {
      if (outcome !== 'cancelled') onDone(outcome);
    } catch (error) {
      this.#deps.log.bug('finishing a circuit handshake', error);
    }
  }

  #oldestMs(): number {
    const oldest = ([first]: Shares<Entry>) => first?.sinceMs ?? Number.POSITIVE_INFINITY;
    return Math.min(oldest(this.#ntors), oldest(this.#taps));
  }

  /** Drops the requests that arrived at or before a time, and returns how many. */
  #dropUpTo(arrivalMs: number): number {
    const before = this.waiting;
    for (const line of [this.#ntors, this.#taps]) {
      for (const entry of line) {
        if (entry.sinceMs > arrivalMs) break;
        this.#settle(entry, 'dropped');
      }
    }
    return before - this.waiting;
  }

  #warnTooSlow(): void {
    if (this.#closed) return;
    this.#deps.log.limited(
      'too many circuit requests',
      WARNING_INTERVAL_SECONDS,
      'warn',
      'general',
      'Your computer is too slow to handle this many circuit creation requests! Please consider using the ',
      'MaxAdvertisedBandwidth config option or choosing a more restricted exit policy.',
    );
  }
}

function noCounts(): Counts {
  return { requested: 0, answered: 0, failed: 0, dropped: 0, cancelled: 0 };
}
