import { CELL_BYTES, CellCommand } from '../../shared/cells/constants.ts';
import { wireBytes } from '../../shared/link/tls-settings.ts';
import type { CellPool } from '../../shared/pool/cell-pool.ts';
import { CellQueue } from '../../shared/pool/cell-queue.ts';
import { Heap, type HeapItem, NOT_IN_HEAP } from '../../shared/util/heap.ts';
import { type Lane, slotWithBody, writeCellHeader } from '../link/lane.ts';
import type { Outbox, Wire } from '../link/outbox.ts';
import type { Clock } from '../runtime/clock.ts';
import type { Account } from '../runtime/memory.ts';
import { MAX_WRITE_BYTES, type WriteBuffers } from '../runtime/write-buffers.ts';
import { DestroyQueue } from './destroy-queue.ts';

/** Named as in tor: whether the channel has cells, and whether it can write. */
type QueueState = 'idle' | 'waiting for cells' | 'waiting to write' | 'pending';

/** What a channel's queue uses of the scheduler. */
export interface QueueHome {
  readonly pool: CellPool;
  readonly clock: Clock;
  readonly account: Account;
  readonly buffers: WriteBuffers;
  /** The slots chosen in the current round, which are loose until its writes. Each channel has a stretch of it. */
  readonly chosen: Int32Array;
  /** The queue's state or its best circuit may have changed. */
  reconsider(queue: ChannelQueue): void;
  forget(queue: ChannelQueue): void;
}

export const FULL_WRITE_CELLS = Math.floor(MAX_WRITE_BYTES / CELL_BYTES);

/** Times that change with each write are whole numbers, which V8 stores without a box of their own. */
const LONG_AGO_MS = -1000;
const DESTROY_ENTRY_BYTES = 64;
/** Below any circuit's count, so that a channel with a control cell goes first. */
const URGENT = -1;

/** One channel as the scheduler sees it: its circuits with cells, quietest first, and its one write in flight. */
export class ChannelQueue implements Outbox, HeapItem {
  readonly wire: Wire;
  priority = 0;
  heapIndex = NOT_IN_HEAP;
  lastWriteMs: number;
  bytesWritten = 0;
  /** What is left of the scheduler's limit for this socket, and when that was measured. */
  limitBytes = 0;
  limitMeasuredMs = LONG_AGO_MS;
  /** Out of KIST limit or bandwidth. */
  isHeld = false;
  isGathering = false;
  /** Cells come fast enough to fill writes, so waiting out the interval would only add delay. */
  isSaturated = false;
  /** How many cells have been chosen in the current run, and how many may be. */
  chosenCount = 0;
  quota = 0;
  chosenAt = 0;
  queuedSinceWrite = 0;
  /** Its last write left cells behind. */
  hasBacklog = false;
  /** The decayed count of its DESTROYs, which compete with other channels as one circuit's cells would. */
  destroyPriority = 0;
  readonly #home: QueueHome;
  readonly #lanes = new Heap<Lane>();
  #control: CellQueue | undefined;
  #destroys: DestroyQueue | undefined;
  #destroyWentLast = false;
  #writing: Buffer | undefined;
  #isClosed = false;

  constructor(home: QueueHome, wire: Wire) {
    this.#home = home;
    this.wire = wire;
    this.lastWriteMs = home.clock.monotonicMs();
  }

  get state(): QueueState {
    const canWrite = !this.#writing && !this.isHeld && !this.#isClosed;
    if (this.hasCells) return canWrite ? 'pending' : 'waiting to write';
    return canWrite ? 'waiting for cells' : 'idle';
  }

  get hasCells(): boolean {
    return this.#lanes.size > 0 || this.#destroys !== undefined || this.#control !== undefined;
  }

  get isEmpty(): boolean {
    return !this.hasCells && !this.#writing;
  }

  get destroysWaiting(): number {
    return this.#destroys?.size ?? 0;
  }

  cellQueued(lane: Lane): void {
    const fillsWrite = ++this.queuedSinceWrite === FULL_WRITE_CELLS;
    if (fillsWrite) this.isSaturated = true;
    if (lane.length === 1) this.#lanes.place(lane);
    if (lane.length === 1 || fillsWrite) this.#home.reconsider(this);
  }

  laneGone(lane: Lane): void {
    if (lane.heapIndex === NOT_IN_HEAP) return;
    this.#lanes.remove(lane);
    this.#home.reconsider(this);
  }

  sendControl(command: number, body: Buffer): void {
    if (this.#isClosed) return;
    const { pool, account, clock } = this.#home;
    this.#control ??= new CellQueue(pool, account);
    this.#control.push(this.#cell(0, command, body), clock.monotonicMs());
    this.#home.reconsider(this);
  }

  sendDestroy(circuitId: number, reason: number): void {
    if (this.#isClosed || this.isDestroying(circuitId)) return;
    this.#destroys ??= new DestroyQueue(this.#home.clock.monotonicMs(), this.wire.lanes.size);
    this.#destroys.push(circuitId, reason);
    this.#home.account.charge(DESTROY_ENTRY_BYTES);
    this.#home.reconsider(this);
  }

  isDestroying(circuitId: number): boolean {
    return this.#destroys?.has(circuitId) ?? false;
  }

  oldestDataMs(fewDestroys: number, sparesCircuits: boolean): number {
    const writeMs = this.#writing ? this.#writeSinceMs() : Number.POSITIVE_INFINITY;
    const destroys = this.#destroys;
    if (!destroys || destroys.size <= fewDestroys) return writeMs;
    const isSpared = sparesCircuits && destroys.size <= fewDestroys + destroys.circuitsBefore;
    return Math.min(writeMs, isSpared ? this.#home.clock.monotonicMs() + 1 : destroys.sinceMs);
  }

  close(): void {
    this.#isClosed = true;
    this.#control?.clear();
    this.#control = undefined;
    this.#home.account.release(this.destroysWaiting * DESTROY_ENTRY_BYTES);
    this.#destroys = undefined;
    if (this.#writing) this.#home.buffers.abandon(this.#writing);
    this.#writing = undefined;
    this.wire.allowance.cancelWait();
    this.#home.forget(this);
  }

  updatePriority(): void {
    const lane = this.#lanes.first;
    if (this.#control) this.priority = URGENT;
    else if (!lane) this.priority = this.destroyPriority;
    else if (this.#destroys && !this.#destroyWentLast) this.priority = Math.min(lane.priority, this.destroyPriority);
    else this.priority = lane.priority;
  }

  /** Chooses up to `limit` more cells, and says how many. DESTROYs and circuits take turns. */
  choose(limit: number, weight: number, unblocked: Lane[]): number {
    const before = this.chosenCount;
    const end = before + limit;
    while (this.chosenCount < end) {
      const lane = this.#lanes.first;
      if (this.#control) {
        this.#home.chosen[this.chosenAt + this.chosenCount++] = this.#control.shift();
        if (this.#control.length === 0) this.#control = undefined;
      } else if (this.#destroys && !(lane && this.#destroyWentLast)) {
        this.#chooseDestroy(this.#destroys);
        this.destroyPriority += weight;
      } else if (lane) {
        this.#chooseFrom(lane, this.#destroys ? 1 : end - this.chosenCount, weight);
        if (lane.checkUnblocked()) unblocked.push(lane);
      } else {
        break;
      }
    }
    return this.chosenCount - before;
  }

  /** Sends the chosen cells in one write. `slots` is scratch space. */
  write(slots: Int32Array, nowMs: number): void {
    const { pool, buffers, chosen } = this.#home;
    const count = this.chosenCount;
    const bytes = count * this.wire.cellBytes;
    const buffer = buffers.take(bytes);
    this.chosenCount = 0;
    for (let index = 0; index < count; index++) slots[index] = chosen[this.chosenAt + index] as number;
    pool.kernel.gather(slots, count, this.wire.cellBytes, buffer);
    for (let index = 0; index < count; index++) pool.release(slots[index] as number);
    // The cells were paid for as they were chosen.
    this.wire.allowance.spend(nowMs, wireBytes(bytes) - bytes);
    this.limitBytes -= bytes;
    this.bytesWritten += bytes;
    this.lastWriteMs = Math.floor(nowMs);
    this.hasBacklog = this.hasCells;
    this.isSaturated = count === FULL_WRITE_CELLS;
    this.queuedSinceWrite = 0;
    this.#writing = buffer;
    this.wire.transport.write(buffer.subarray(0, bytes), this.#written);
  }

  /** Just after the last of its circuits. If it were left out until they had gone, other links' would go before it. */
  #writeSinceMs(): number {
    const nowMs = this.#home.clock.monotonicMs();
    let sinceMs = this.lastWriteMs;
    for (const lane of this.wire.lanes.values())
      if (lane.length > 0) sinceMs = Math.max(sinceMs, lane.oldestMs(nowMs) + 1);
    return sinceMs;
  }

  readonly #written = (): void => {
    if (this.#writing) this.#home.buffers.giveBack(this.#writing);
    this.#writing = undefined;
    if (this.hasCells) this.#home.reconsider(this);
  };

  /** Takes the first lane's cells for as long as it would stay first. */
  #chooseFrom(lane: Lane, limit: number, weight: number): void {
    const rival = this.#lanes.secondPriority;
    const end = this.chosenCount + Math.min(limit, lane.length);
    do {
      this.#home.chosen[this.chosenAt + this.chosenCount++] = lane.shift();
      lane.priority += weight;
    } while (this.chosenCount < end && lane.priority <= rival);
    lane.isKnownToPeer = true;
    this.#destroyWentLast = false;
    if (lane.length > 0) this.#lanes.place(lane);
    else this.#lanes.remove(lane);
  }

  #chooseDestroy(destroys: DestroyQueue): void {
    const { circuitId, reason } = destroys.shift();
    this.#home.chosen[this.chosenAt + this.chosenCount++] = this.#cell(
      circuitId,
      CellCommand.DESTROY,
      Buffer.of(reason),
    );
    this.#home.account.release(DESTROY_ENTRY_BYTES);
    this.#destroyWentLast = true;
    if (destroys.size === 0) this.#destroys = undefined;
  }

  #cell(circuitId: number, command: number, body: Buffer): number {
    const slot = slotWithBody(this.#home.pool, body);
    writeCellHeader(this.#home.pool, slot, circuitId, command);
    return slot;
  }
}
