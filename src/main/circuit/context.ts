import { randomFillSync } from 'node:crypto';
import type { CellPool } from '../../shared/pool/cell-pool.ts';
import { SECOND_MS } from '../../shared/util/time.ts';
import type { Clock, Timer } from '../runtime/clock.ts';
import type { Log } from '../runtime/log.ts';
import type { Holder, Memory } from '../runtime/memory.ts';
import type { NetworkParams } from '../runtime/params.ts';
import { StepBudget } from '../runtime/step-budget.ts';
import { Teardown } from '../runtime/teardown.ts';
import type { WriteBuffers } from '../runtime/write-buffers.ts';
import { FlowStats } from './flow-stats.ts';
import { readTuning, type Tuning } from './tuning.ts';

/** A stalled stream keeps one read, so this is also what it costs. A whole number of the smaller DATA cells. */
const STREAM_READ_BYTES = 128 * 488;
const PADDING_BATCH_BYTES = 65_536;
const EXPIRY_INTERVAL_MS = 10 * SECOND_MS;
/** As many as one read from a link can bring. */
const HELD_REQUESTS_PER_TURN = 128;
const FULL_READS_PER_TURN = 64;
const SOCKETS_CLOSED_PER_TURN = 64;

/** Something that keeps what a peer sent, for a time. */
export interface Expiring {
  expire(nowMs: number): void;
}

interface ContextDeps {
  readonly pool: CellPool;
  readonly clock: Clock;
  readonly log: Log;
  readonly memory: Memory;
  readonly params: NetworkParams;
  readonly buffers: WriteBuffers;
}

/** What all the hops and streams of one node share. */
export class CircuitContext {
  readonly pool: CellPool;
  readonly clock: Clock;
  readonly log: Log;
  readonly memory: Memory;
  readonly buffers: WriteBuffers;
  readonly stats = new FlowStats();
  /** Streams and conflux sets. A stream stays here until its last byte is delivered, even if its circuit has gone. */
  readonly holders = new Set<Holder>();
  /** Sockets read into this, one at a time. */
  readonly readBuffer: Buffer;
  /** For the stream requests that conflux has held back. One cell can free tens of thousands, and each may open a socket. */
  readonly heldRequests: StepBudget;
  /** For starting a stream's socket, and for going on after it has filled a read. */
  readonly socketReads: StepBudget;
  readonly closingSockets: Teardown;
  tuning: Tuning;
  readonly #random = Buffer.alloc(PADDING_BATCH_BYTES);
  #randomUsed = PADDING_BATCH_BYTES;
  #deferred: (() => void)[] = [];
  readonly #expiring = new Set<Expiring>();
  #expiryTimer: Timer | undefined;

  constructor({ pool, clock, log, memory, params, buffers }: ContextDeps) {
    this.pool = pool;
    this.clock = clock;
    this.log = log;
    this.memory = memory;
    this.buffers = buffers;
    this.readBuffer = pool.kernel.inbox.subarray(0, STREAM_READ_BYTES);
    this.heldRequests = new StepBudget(clock, HELD_REQUESTS_PER_TURN);
    this.socketReads = new StepBudget(clock, FULL_READS_PER_TURN);
    this.closingSockets = new Teardown(clock, SOCKETS_CLOSED_PER_TURN);
    this.tuning = readTuning(params);
    params.changed.on(() => {
      this.tuning = readTuning(params);
    });
    memory.addHolders(() => this.holders);
  }

  fillRandom(slot: number, at: number, length: number): void {
    if (this.#randomUsed + length > PADDING_BATCH_BYTES) {
      randomFillSync(this.#random);
      this.#randomUsed = 0;
    }
    this.pool.kernel.copyIn(slot, at, this.#random, this.#randomUsed, length);
    this.#randomUsed += length;
  }

  /** Runs after the current batch of reads, so that the cells of many reads go out in one write. */
  defer(action: () => void): void {
    if (this.#deferred.push(action) === 1) this.clock.soon(this.#runDeferred);
  }

  /** Calls its `expire` every few seconds, until `stopExpiring`. One timer serves all. */
  expireLater(item: Expiring): void {
    this.#expiring.add(item);
    this.#expiryTimer ??= this.clock.after(EXPIRY_INTERVAL_MS, () => {
      this.#expiryTimer = undefined;
      const nowMs = this.clock.monotonicMs();
      for (const due of this.#expiring) {
        this.expireLater(due);
        due.expire(nowMs);
      }
    });
  }

  stopExpiring(item: Expiring): void {
    this.#expiring.delete(item);
  }

  close(): void {
    for (const holder of this.holders) holder.shed();
    this.closingSockets.finish();
    this.#expiryTimer?.cancel();
  }

  readonly #runDeferred = (): void => {
    const actions = this.#deferred;
    this.#deferred = [];
    for (const action of actions) {
      try {
        action();
      } catch (error) {
        this.log.bug('serving a stream', error);
      }
    }
  };
}
