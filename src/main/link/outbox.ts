import type { Allowance } from '../runtime/bandwidth.ts';
import type { Lane } from './lane.ts';
import type { Transport } from './transport.ts';

/** An open channel's place in the scheduler: all that the channel sends goes through it. */
export interface Outbox {
  cellQueued(lane: Lane): void;
  laneGone(lane: Lane): void;
  /** Queues a cell that belongs to no circuit. */
  sendControl(command: number, body: Buffer): void;
  /** DESTROY has its own queue, so that it cannot wait behind data. */
  sendDestroy(circuitId: number, reason: number): void;
  /** An id may not be used again until its DESTROY has gone. */
  isDestroying(circuitId: number): boolean;
  readonly destroysWaiting: number;
  /** Nothing is queued or being written. */
  readonly isEmpty: boolean;
  readonly lastWriteMs: number;
  readonly bytesWritten: number;
  /**
   * When its DESTROYs, if there are more than these few, or its write began to wait. The write counts only once no
   * circuit is left to shed in its place.
   */
  oldestDataMs(fewDestroys: number): number;
  close(): void;
}

export interface Wire {
  readonly transport: Transport;
  readonly cellBytes: number;
  readonly allowance: Allowance;
  readonly lanes: { values(): Iterable<Lane> };
}
