import { CELL_BODY_BYTES, DestroyReason } from '../../shared/cells/constants.ts';
import { PeerError } from '../../shared/errors.ts';
import type { CellPool } from '../../shared/pool/cell-pool.ts';
import { SLOT_BODY_AT } from '../../shared/pool/layout.ts';
import type { IntMap } from '../../shared/util/int-map.ts';
import type { Clock } from '../runtime/clock.ts';
import type { Memory } from '../runtime/memory.ts';
import type { Teardown } from '../runtime/teardown.ts';
import type { CircuitIds } from './circuit-ids.ts';
import { Lane, type LaneHome, type LaneOwner } from './lane.ts';
import type { Outbox } from './outbox.ts';
import { type QueueTimes, TimedLane } from './timed-lane.ts';

/** A peer that provokes this many DESTROYs without reading them loses the link. */
const MAX_DESTROYS_WAITING = 200_000;

export interface LaneTableDeps {
  readonly pool: CellPool;
  readonly clock: Clock;
  readonly memory: Memory;
  readonly waterMarks: LaneHome['waterMarks'];
  readonly lostCircuits: Teardown;
  /** Where this circuit's time in queues is added up, if it is. */
  queueTimes(owner: LaneOwner): QueueTimes | undefined;
}

/** The circuits on an open channel, by id. It hands each its cells, and keeps one circuit's fault from the others. */
export class LaneTable implements LaneHome {
  readonly pool: CellPool;
  readonly waterMarks: LaneHome['waterMarks'];
  readonly outbox: Outbox;
  /** When its last lane closed, if one has. */
  emptiedMs: number | undefined;
  readonly #deps: LaneTableDeps;
  readonly #ids: CircuitIds;
  readonly #lanes: IntMap<Lane>;

  constructor(deps: LaneTableDeps, lanes: IntMap<Lane>, ids: CircuitIds, outbox: Outbox) {
    this.pool = deps.pool;
    this.waterMarks = deps.waterMarks;
    this.outbox = outbox;
    this.#deps = deps;
    this.#ids = ids;
    this.#lanes = lanes;
  }

  /** A lane with an id of our choosing; undefined if there is none to spare. */
  open(owner: LaneOwner): Lane | undefined {
    const id = this.#ids.choose((other) => this.#isTaken(other));
    if (id === undefined) return undefined;
    const lane = this.accept(id, owner);
    lane.isKnownToPeer = false;
    return lane;
  }

  /** Whether the peer may create a circuit with this id. One from our own half is answered with DESTROY. */
  admitsCreate(id: number): boolean {
    if (this.outbox.destroysWaiting >= MAX_DESTROYS_WAITING)
      throw new PeerError('it creates circuits and reads nothing');
    if (id === 0 || this.#isTaken(id)) return false;
    if (this.#ids.isPeers(id)) return true;
    this.outbox.sendDestroy(id, DestroyReason.TORPROTOCOL);
    return false;
  }

  accept(id: number, owner: LaneOwner): Lane {
    const { clock, memory, queueTimes } = this.#deps;
    const times = queueTimes(owner);
    const account = memory.accounts.cells;
    const lane = times ? new TimedLane(times, clock, this, account, id, owner) : new Lane(this, account, id, owner);
    this.#lanes.set(id, lane);
    return lane;
  }

  removeLane(lane: Lane, destroyReason: number | undefined): void {
    this.#lanes.delete(lane.id);
    if (this.#lanes.size === 0) this.emptiedMs = this.#deps.clock.monotonicMs();
    this.outbox.laneGone(lane);
    if (destroyReason !== undefined && lane.isKnownToPeer) this.outbox.sendDestroy(lane.id, destroyReason);
  }

  relayCell(id: number, command: number, bytes: Buffer, bodyAt: number, nowMs: number): void {
    const lane = this.#lanes.get(id);
    if (lane === undefined) return;
    const { pool } = this;
    const slot = pool.allocate();
    try {
      pool.kernel.copyIn(slot, SLOT_BODY_AT, bytes, bodyAt, CELL_BODY_BYTES);
      lane.owner.relayCell(lane, command, slot, nowMs);
    } catch (error) {
      lane.owner.fail(error);
    }
    pool.settle(slot);
  }

  createdCell(id: number, command: number, body: Buffer): void {
    const lane = this.#lanes.get(id);
    if (lane) tellOwner(lane, () => lane.owner.createdCell(lane, command, body));
  }

  destroyCell(id: number, reason: number): void {
    const lane = this.#lanes.get(id);
    if (lane) this.#lose(lane, reason, true);
  }

  /** The link has ended. */
  loseAll(): void {
    for (const lane of this.#lanes.values()) this.#lose(lane, DestroyReason.CHANNEL_CLOSED, false);
  }

  /** The lane closes now, but of a great many circuits some are told in later turns. */
  #lose(lane: Lane, reason: number, byPeer: boolean): void {
    lane.detach();
    this.#deps.lostCircuits.run(() => {
      lane.clear();
      tellOwner(lane, () => lane.owner.laneLost(lane, reason, byPeer));
    });
  }

  #isTaken(id: number): boolean {
    return this.#lanes.has(id) || this.outbox.isDestroying(id);
  }
}

function tellOwner(lane: Lane, action: () => void): void {
  try {
    action();
  } catch (error) {
    lane.owner.fail(error);
  }
}
