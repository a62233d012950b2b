import { NO_BYTES } from '../../shared/bytes/encoding.ts';
import { CELL_BODY_BYTES } from '../../shared/cells/constants.ts';
import { type CellPool, offsetOf } from '../../shared/pool/cell-pool.ts';
import { CellQueue, type Chargeable } from '../../shared/pool/cell-queue.ts';
import { SLOT_BODY_AT, SLOT_CELL_AT, SLOT_COMMAND_AT } from '../../shared/pool/layout.ts';
import { type HeapItem, NOT_IN_HEAP } from '../../shared/util/heap.ts';
import type { Outbox } from './outbox.ts';

/** The circuit that owns a lane. What it throws closes the circuit, not the link. */
export interface LaneOwner {
  /** A RELAY or RELAY_EARLY cell, in a slot that is freed afterwards unless it has been queued. */
  relayCell(lane: Lane, command: number, slot: number, nowMs: number): void;
  /** CREATED, CREATED_FAST or CREATED2. `body` is valid only during the call. */
  createdCell(lane: Lane, command: number, body: Buffer): void;
  /** The peer sent DESTROY, or the link ended. The lane is already closed. */
  laneLost(lane: Lane, reason: number, byPeer: boolean): void;
  /** The queue has fallen from its high-water mark to its low one. */
  laneUnblocked(lane: Lane): void;
  /** Nothing has been sent on this client's link for a minute. */
  linkIdle?(): void;
  fail(error: unknown): void;
}

/** What a lane uses of its channel's table. */
export interface LaneHome {
  readonly pool: CellPool;
  readonly outbox: Outbox;
  readonly waterMarks: { readonly high: number; readonly low: number };
  removeLane(lane: Lane, destroyReason: number | undefined): void;
}

/** One circuit's end on one channel: its id there, and its queue of cells to send. */
export class Lane extends CellQueue implements HeapItem {
  readonly id: number;
  readonly owner: LaneOwner;
  /** The scheduler's decayed count of cells sent. */
  priority = 0;
  heapIndex = NOT_IN_HEAP;
  /** While true, streams stop packaging data for this circuit. */
  isBlocked = false;
  /** False for a circuit that we open, until its create cell has left. Till then its end needs no DESTROY. */
  isKnownToPeer = true;
  #home: LaneHome | undefined;

  constructor(home: LaneHome, account: Chargeable, id: number, owner: LaneOwner) {
    super(home.pool, account);
    this.#home = home;
    this.id = id;
    this.owner = owner;
  }

  get isOpen(): boolean {
    return this.#home !== undefined;
  }

  /** Queues the body in a loose slot. On a closed lane it does nothing. */
  send(command: number, slot: number, nowMs: number): void {
    const home = this.#home;
    if (!home) return;
    writeCellHeader(home.pool, slot, this.id, command);
    this.push(slot, nowMs);
    home.outbox.cellQueued(this);
    if (this.length >= home.waterMarks.high) this.isBlocked = true;
  }

  sendBody(command: number, body: Buffer, nowMs: number): void {
    if (this.#home) this.send(command, slotWithBody(this.#home.pool, body), nowMs);
  }

  /** For the scheduler, after it has taken a cell. True once for each fall to the low-water mark. */
  checkUnblocked(): boolean {
    if (!this.isBlocked || !this.#home || this.length > this.#home.waterMarks.low) return false;
    this.isBlocked = false;
    return true;
  }

  /** Drops what is queued. With a reason, the peer is sent DESTROY. */
  close(destroyReason?: number): void {
    this.detach(destroyReason);
    this.clear();
  }

  /** Closes it, and leaves what is queued to a later `clear`. */
  detach(destroyReason?: number): void {
    const home = this.#home;
    this.#home = undefined;
    // Its owner may not hear of this until a later turn, and must not choose it for data meanwhile.
    this.isBlocked = true;
    home?.removeLane(this, destroyReason);
  }
}

export function writeCellHeader(pool: CellPool, slot: number, circuitId: number, command: number): void {
  const bytes = pool.bytesOf(slot);
  const at = offsetOf(slot);
  bytes[at + SLOT_CELL_AT] = circuitId >>> 24;
  bytes[at + SLOT_CELL_AT + 1] = circuitId >>> 16;
  bytes[at + SLOT_CELL_AT + 2] = circuitId >>> 8;
  bytes[at + SLOT_CELL_AT + 3] = circuitId;
  bytes[at + SLOT_COMMAND_AT] = command;
}

/** A loose slot that holds `body` and then zeros, never what the slot's last user left in it. */
export function slotWithBody(pool: CellPool, body: Buffer = NO_BYTES): number {
  if (body.length > CELL_BODY_BYTES) throw new RangeError('a cell body is too long');
  const slot = pool.allocate();
  const at = offsetOf(slot) + SLOT_BODY_AT;
  pool.kernel.copyIn(slot, SLOT_BODY_AT, body, 0, body.length);
  pool.bytesOf(slot).fill(0, at + body.length, at + CELL_BODY_BYTES);
  return slot;
}
