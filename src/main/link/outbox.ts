import type { Allowance } from '../runtime/allowance.ts';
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
   * circuit is left to shed in its place. If it `sparesCircuits`, DESTROYs for the circuits that the channel had when
   * they began to wait count as the newest data: one client can end all of those, and the link serves many.
   */
  oldestDataMs(fewDestroys: number, sparesCircuits: boolean): number;
  close(): void;
}

export interface Wire {
  readonly transport: Transport;
  readonly cellBytes: number;
  readonly allowance: Allowance;
  readonly lanes: { readonly size: number; values(): Iterable<Lane> };
}
