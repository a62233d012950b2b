import type { KeyObject } from 'node:crypto';
import { HandshakeType } from '../../shared/cells/constants.ts';
import { wipe } from '../../shared/crypto/digests.ts';
import type { HandshakeAnswer } from '../../shared/crypto/handshakes/hop-keys.ts';
import { messageOf } from '../../shared/errors.ts';
import { HandshakeBatch, MAX_BATCH, MAX_REQUEST_BYTES, type NtorSecrets } from '../../shared/jobs/handshakes.ts';
import { type Live, Signal } from '../../shared/util/signal.ts';
import { SECOND_MS } from '../../shared/util/time.ts';
import type { Clock, Timer } from '../runtime/clock.ts';
import type { Log } from '../runtime/log.ts';
import type { Memory } from '../runtime/memory.ts';
import type { NetworkParams } from '../runtime/params.ts';
import type { WorkerPool } from '../runtime/worker-pool.ts';

export type QueuedHandshakeType = (typeof HandshakeType)['TAP' | 'NTOR' | 'NTOR_V3'];

/** `failed` is a bad request. `dropped` is our want of time, memory or a worker. */
export type HandshakeOutcome = HandshakeAnswer | 'failed' | 'dropped';

/** `dropped` includes those refused at once. */
type Counts = Record<'requested' | 'answered' | 'failed' | 'dropped' | 'cancelled', number>;

export interface OnionSecrets extends NtorSecrets {
  readonly tapKeys: readonly KeyObject[];
}

interface OnionQueueDeps {
  readonly clock: Clock;
  readonly log: Log;
  readonly memory: Memory;
  readonly params: NetworkParams;
  readonly workers: Pick<WorkerPool, 'size' | 'runUrgent'>;
  readonly options: Live<{ readonly MaxOnionQueueDelay: number }>;
  readonly keys: { readonly onionSecrets: OnionSecrets };
}

interface Entry {
  readonly type: QueuedHandshakeType;
  readonly request: Buffer;
  readonly sinceMs: number;
  /** Undefined once it has been settled or cancelled. */
  onDone: ((outcome: HandshakeOutcome) => void) | undefined;
}

const ALWAYS_ADMITTED = 50;
const MAX_WAITING = 50_000;
const DEFAULT_MAX_DELAY_MS = 1750;
const ENTRY_OVERHEAD_BYTES = 400;
/** A job has a cost of its own, so a short queue is not spread over the threads. */
const MIN_SHARE = 16;
const NTORS_PER_TAP = 10;
/** TAP is slow, and an ntor request may arrive while a thread is busy with it. */
const MAX_TAPS_PER_BATCH = 6;
const TAP_COST_IN_NTORS = 10;
const TAP_SHARE_OF_DELAY = 2 / 3;
const FIRST_COST_GUESS_MS = 0.25;
/** The estimate of a handshake's cost follows about this many of the latest. */
const COST_MEMORY = 1000;
const MIN_REQUESTS_FOR_OVERLOAD = 1000;
const WARNING_INTERVAL_SECONDS = 60;

/** Holds circuit requests until a worker is free, and hands them over in batches. */
export class OnionQueue {
  readonly counts: Readonly<Record<QueuedHandshakeType, Counts>> = {
    [HandshakeType.TAP]: noCounts(),
    [HandshakeType.NTOR]: noCounts(),
    [HandshakeType.NTOR_V3]: noCounts(),
  };
  /** Too large a share of a period's ntor requests was dropped: tor's rule for `overload-general`. */
  readonly overload = new Signal();
  readonly #deps: OnionQueueDeps;
  readonly #ntors = new Set<Entry>();
  readonly #taps = new Set<Entry>();
  readonly #spareBatches: HandshakeBatch[] = [];
  readonly #stopShedding: () => void;
  #running = 0;
  #dispatchIsDue = false;
  #ntorsSinceTap = 0;
  #ntorCostMs = FIRST_COST_GUESS_MS;
  #expiry: Timer | undefined;
  #assessment: Timer;
  #closed = false;

  constructor(deps: OnionQueueDeps) {
    this.#deps = deps;
    this.#assessment = this.#assessLater();
    const holder = { oldestDataMs: () => this.#oldestMs(), shed: () => this.#dropUpTo(Number.POSITIVE_INFINITY) };
    this.#stopShedding = deps.memory.addHolders(() => [holder]);
  }

  get waiting(): number {
    return this.#ntors.size + this.#taps.size;
  }

  /**
   * Undefined if there is no room. Otherwise `onDone` is called once, never from within this call, unless it is
   * cancelled first. `request` must stay unchanged until then. The key stream is wiped when `onDone` returns.
   */
  submit(
    type: QueuedHandshakeType,
    request: Buffer,
    onDone: (outcome: HandshakeOutcome) => void,
  ): { cancel(): void } | undefined {
    if (request.length > MAX_REQUEST_BYTES) throw new RangeError('handshake longer than a cell');
    const { clock, memory } = this.#deps;
    this.counts[type].requested++;
    if (this.#closed || !this.#hasRoomFor(type)) {
      this.counts[type].dropped++;
      this.#warnTooSlow();
      return undefined;
    }
    const entry: Entry = { type, request, sinceMs: clock.monotonicMs(), onDone };
    this.#lineOf(type).add(entry);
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
    this.#assessment.cancel();
    this.#expiry?.cancel();
    this.#stopShedding();
    this.#dropUpTo(Number.POSITIVE_INFINITY);
  }

  #lineOf(type: QueuedHandshakeType): Set<Entry> {
    return type === HandshakeType.TAP ? this.#taps : this.#ntors;
  }

  #hasRoomFor(type: QueuedHandshakeType): boolean {
    const { options, params, workers } = this.#deps;
    const { size } = this.#lineOf(type);
    if (size < ALWAYS_ADMITTED) return true;
    if (this.waiting >= MAX_WAITING) return false;
    const limitMs = options.current.MaxOnionQueueDelay || params.get('MaxOnionQueueDelay', DEFAULT_MAX_DELAY_MS, 1);
    const cost = type === HandshakeType.TAP ? TAP_COST_IN_NTORS / TAP_SHARE_OF_DELAY : 1;
    return (size * cost * this.#ntorCostMs) / workers.size <= limitMs;
  }

  #dispatch(): void {
    const { clock, params, workers } = this.#deps;
    const cutoffMs = params.get('onion_queue_wait_cutoff', 5, 1) * SECOND_MS;
    if (this.#dropUpTo(clock.monotonicMs() - cutoffMs) > 0) this.#warnTooSlow();
    while (this.waiting > 0 && this.#running < workers.size) {
      const share = Math.ceil(this.waiting / (workers.size - this.#running));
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
    const ntors = this.#ntors.values();
    const taps = this.#taps.values();
    for (let tapCount = 0; taken.length < limit && tapCount < MAX_TAPS_PER_BATCH; ) {
      const isTapsTurn = this.#taps.size > 0 && (this.#ntors.size === 0 || this.#ntorsSinceTap >= NTORS_PER_TAP);
      const entry = (isTapsTurn ? taps : ntors).next().value;
      if (!entry) break;
      this.#ntorsSinceTap = isTapsTurn || this.#taps.size === 0 ? 0 : this.#ntorsSinceTap + 1;
      if (isTapsTurn) tapCount++;
      this.#lineOf(entry.type).delete(entry);
      taken.push(entry);
    }
    return taken;
  }

  async #run(entries: readonly Entry[]): Promise<void> {
    const batch = this.#spareBatches.pop() ?? new HandshakeBatch();
    this.#running++;
    const worked = await this.#work(batch, entries);
    for (const [slot, entry] of entries.entries()) {
      const answer = batch.answer(slot);
      this.#settle(entry, worked && !this.#closed ? (answer ?? 'failed') : 'dropped');
      wipe(answer?.keyStream);
    }
    batch.wipe(entries.length);
    this.#spareBatches.push(batch);
    this.#running--;
    this.#dispatch();
  }

  /** False if the job was lost. */
  async #work(batch: HandshakeBatch, entries: readonly Entry[]): Promise<boolean> {
    const { keys, log, params, workers } = this.#deps;
    const tapCount = entries.filter(({ type }) => type === HandshakeType.TAP).length;
    try {
      const secrets = keys.onionSecrets;
      batch.putSecrets(secrets);
      for (const [slot, { type, request }] of entries.entries()) batch.putRequest(slot, type, request);
      const { peerFaults, bugs, busyMs } = await workers.runUrgent('answerHandshakes', {
        memory: batch.memory,
        count: entries.length,
        tapKeys: tapCount > 0 ? secrets.tapKeys : [],
        sendmeIncrement: params.get('cc_alg', 2) === 0 ? undefined : params.get('cc_sendme_inc', 31, 1, 254),
      });
      const ntorsWorth = entries.length + tapCount * (TAP_COST_IN_NTORS - 1);
      this.#ntorCostMs += (busyMs - ntorsWorth * this.#ntorCostMs) / COST_MEMORY;
      for (const fault of peerFaults) log.peerFault('Refusing a circuit: ', fault);
      for (const bug of bugs) log.bug('answering a circuit handshake', bug);
      return true;
    } catch (error) {
      const text = `A worker thread failed, and its circuit requests were dropped: ${messageOf(error)}`;
      if (!this.#closed) log.limited('handshakes lost', WARNING_INTERVAL_SECONDS, 'warn', 'or', text);
      return false;
    }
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
    const oldest = (line: Set<Entry>) => line.values().next().value?.sinceMs ?? Number.POSITIVE_INFINITY;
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

  #assessLater(): Timer {
    const { clock, params } = this.#deps;
    const total = (name: keyof Counts) =>
      this.counts[HandshakeType.NTOR][name] + this.counts[HandshakeType.NTOR_V3][name];
    const before = { requested: total('requested'), dropped: total('dropped') };
    return clock.after(params.get('overload_onionskin_ntor_period_secs', 21_600, 1) * SECOND_MS, () => {
      const requested = total('requested') - before.requested;
      const dropped = total('dropped') - before.dropped;
      // The parameter counts thousandths of a percent.
      const fraction = params.get('overload_onionskin_ntor_scale_percent', 1000, 0, 100_000) / 100_000;
      this.#assessment = this.#assessLater();
      if (requested >= MIN_REQUESTS_FOR_OVERLOAD && dropped >= requested * fraction) this.overload.emit();
    });
  }
}

function noCounts(): Counts {
  return { requested: 0, answered: 0, failed: 0, dropped: 0, cancelled: 0 };
}
