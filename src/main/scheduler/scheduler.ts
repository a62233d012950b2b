import { OperatorError } from '../../shared/errors.ts';
import type { System } from '../../shared/native/system.ts';
import type { CellPool } from '../../shared/pool/cell-pool.ts';
import { Heap, NOT_IN_HEAP } from '../../shared/util/heap.ts';
import type { Live } from '../../shared/util/signal.ts';
import type { Lane } from '../link/lane.ts';
import type { Outbox, Wire } from '../link/outbox.ts';
import type { Clock, Timer } from '../runtime/clock.ts';
import type { Log } from '../runtime/log.ts';
import type { Account } from '../runtime/memory.ts';
import type { NetworkParams } from '../runtime/params.ts';
import { MAX_WRITE_BYTES, type WriteBuffers } from '../runtime/write-buffers.ts';
import { CellWeight } from './cell-weight.ts';
import { ChannelQueue, FULL_WRITE_CELLS, type QueueHome } from './channel-queue.ts';
import { HeldChannels } from './held-channels.ts';
import { StarvedChannels } from './starved-channels.ts';
import { choosePolicy, type Policy, type PolicyChoice, type SchedulerName } from './write-limits.ts';

interface SchedulerDeps {
  readonly pool: CellPool;
  readonly clock: Clock;
  readonly log: Log;
  readonly account: Account;
  readonly buffers: WriteBuffers;
  readonly params: NetworkParams;
  readonly options: Live<PolicyChoice & { readonly CircuitPriorityHalflife: number }>;
  readonly system: Pick<System, 'socketFigures'> | undefined;
  readonly isRelay: boolean;
}

/** A socket that stays full is asked less and less often, down to this. */
const MAX_HOLD_MS = 250;
/** KIST's limit for a socket that has only TCP's initial window. So much of an old limit is used without asking again. */
const OLD_LIMIT_BYTES = 2 * 10 * 1460;
/** Channels chosen from in one round, and rounds before links are read again. */
const MAX_SERVED = 256;
const MAX_ROUNDS = 4;

/** Chooses which cells go out: across all channels, the cell of the circuit that has lately sent least. */
export class Scheduler implements QueueHome {
  readonly pool: CellPool;
  readonly clock: Clock;
  readonly account: Account;
  readonly buffers: WriteBuffers;
  readonly chosen = new Int32Array(MAX_SERVED * FULL_WRITE_CELLS);
  readonly #deps: SchedulerDeps;
  readonly #queues = new Set<ChannelQueue>();
  readonly #pending = new Heap<ChannelQueue>();
  /** Channels written within the last interval, which join the heap when the timer fires. */
  readonly #gathering: ChannelQueue[] = [];
  readonly #held = new HeldChannels();
  readonly #starved = new StarvedChannels();
  readonly #weight: CellWeight;
  readonly #served: ChannelQueue[] = [];
  readonly #unblocked: Lane[] = [];
  readonly #slots = new Int32Array(FULL_WRITE_CELLS);
  #policy: Policy;
  #timer: Timer | undefined;
  #runsSoon = false;
  #isInBatch = false;
  #tickWork: (() => void) | undefined;

  constructor(deps: SchedulerDeps) {
    this.#deps = deps;
    this.pool = deps.pool;
    this.clock = deps.clock;
    this.account = deps.account;
    this.buffers = deps.buffers;
    this.#weight = new CellWeight(deps.clock.monotonicMs(), (factor) => this.#rescale(factor));
    this.#policy = this.#configure(undefined);
    for (const { changed } of [deps.options, deps.params]) {
      changed.on(() => {
        this.#policy = this.#configure(this.#policy);
      });
    }
  }

  get name(): SchedulerName {
    return this.#policy.name;
  }

  attach(wire: Wire): Outbox {
    const queue = new ChannelQueue(this, wire);
    this.#queues.add(queue);
    return queue;
  }

  reconsider(queue: ChannelQueue): void {
    if (queue.state !== 'pending') {
      this.#pending.remove(queue);
    } else if (queue.heapIndex !== NOT_IN_HEAP || queue.isSaturated || this.#hasRested(queue)) {
      this.#makePending(queue);
      this.#runSoon();
    } else if (!queue.isGathering) {
      // A client's answers to a read are mostly SENDMEs. Holding them would cost a wake-up, and gather nothing.
      if (this.#isInBatch && !this.#deps.isRelay) this.#makePending(queue);
      else this.#gather(queue);
    }
  }

  /** Runs `work`, and then writes what it has queued, which saves a turn of the loop. */
  batch(work: () => void): void {
    this.#isInBatch = true;
    try {
      work();
      this.#serve();
    } finally {
      this.#isInBatch = false;
      if (this.#pending.size > 0) this.#runSoon();
    }
  }

  /** Runs `work` when the interval next ends, ahead of the writes that wait for that. False if there is no interval. */
  atNextTick(work: () => void): boolean {
    if (this.#policy.intervalMs === 0) return false;
    this.#tickWork = work;
    this.#setTimer();
    return true;
  }

  forget(queue: ChannelQueue): void {
    this.#queues.delete(queue);
    this.#held.delete(queue);
    this.#starved.delete(queue);
    this.#pending.remove(queue);
  }

  close(): void {
    this.#timer?.cancel();
  }

  #configure(before: Policy | undefined): Policy {
    const { options, params, system, isRelay, log } = this.#deps;
    const seconds = options.current.CircuitPriorityHalflife;
    this.#weight.halfLifeMs = seconds > 0 ? seconds * 1000 : params.get('CircuitPriorityHalflifeMsec', 30_000, 1);
    const policy = choosePolicy(options.current, params, system, isRelay);
    if (!policy) {
      const problem = 'None of the Schedulers can run: KIST needs the native kernel on Linux. Add KISTLite or Vanilla.';
      if (!before) throw new OperatorError(problem);
      log.warn('sched', `${problem} Keeping ${before.name}.`);
      return before;
    }
    if (policy.name !== before?.name) log.notice('sched', `Scheduler type ${policy.name} has been enabled.`);
    return policy;
  }

  /** A channel is written at most once an interval, so a quiet one need not wait, and a busy one's cells gather. */
  #hasRested(queue: ChannelQueue): boolean {
    return !queue.isGathering && this.clock.monotonicMs() - queue.limitMeasuredMs >= this.#policy.intervalMs;
  }

  #gather(queue: ChannelQueue): void {
    queue.isGathering = true;
    this.#gathering.push(queue);
    this.#setTimer();
  }

  #makePending(queue: ChannelQueue): void {
    queue.updatePriority();
    if (queue.state === 'pending') this.#pending.place(queue);
  }

  #setTimer(): void {
    this.#timer ??= this.clock.after(Math.max(1, this.#policy.intervalMs), () => this.batch(this.#tick));
  }

  #runSoon(): void {
    if (this.#runsSoon || this.#isInBatch) return;
    this.#runsSoon = true;
    this.clock.soon(() =>
      this.batch(() => {
        this.#runsSoon = false;
      }),
    );
  }

  readonly #tick = (): void => {
    const work = this.#tickWork;
    this.#timer = undefined;
    this.#tickWork = undefined;
    work?.();
    for (const queue of this.#gathering) {
      queue.isGathering = false;
      this.#makePending(queue);
    }
    this.#gathering.length = 0;
    if (this.#held.size > 0) this.#releaseHeld(this.clock.monotonicMs());
  };

  #serve(): void {
    for (let round = 0; round < MAX_ROUNDS && this.#pending.size > 0; round++) {
      const nowMs = this.clock.monotonicMs();
      this.#chooseCells(nowMs);
      for (const queue of this.#served) {
        this.#pending.remove(queue);
        queue.write(this.#slots, nowMs);
      }
      this.#served.length = 0;
      // Only now, with the loop behind us, may circuits queue more or close.
      if (this.#unblocked.length > 0) this.#wakeLanes();
    }
    if (this.#held.size > 0) this.#setTimer();
  }

  #chooseCells(nowMs: number): void {
    const weight = this.#weight.at(nowMs);
    for (let first = this.#pending.first; first; first = this.#pending.first) {
      const queue = this.#starved.size > 0 ? this.#starved.choose(first, nowMs) : first;
      if (queue.chosenCount === 0 && this.#served.length === MAX_SERVED) return;
      if (queue.chosenCount === 0 && !this.#admit(queue, nowMs)) {
        this.#pending.remove(queue);
        continue;
      }
      const { allowance, cellBytes } = queue.wire;
      // With bandwidth for every pending channel's write, taking turns cell by cell would choose the very same cells.
      const isAmple = allowance.available(nowMs) >= this.#pending.size * MAX_WRITE_BYTES;
      const count = queue.choose(isAmple ? queue.quota - queue.chosenCount : 1, weight, this.#unblocked);
      const mayGoOn = allowance.spend(nowMs, count * cellBytes);
      if (this.#starved.size > 0) this.#starved.served(queue, queue === first);
      if (mayGoOn && queue.hasCells && queue.chosenCount < queue.quota) {
        queue.updatePriority();
        this.#pending.place(queue);
      } else {
        this.#pending.remove(queue);
      }
    }
  }

  /** Sets the channel's quota for this run, or holds the channel until it may write again. */
  #admit(queue: ChannelQueue, nowMs: number): boolean {
    const { allowance, cellBytes } = queue.wire;
    // Spending nothing pays off what the channel owes, which it might never do if it only looked.
    if (!allowance.spend(nowMs, 0)) {
      queue.isHeld = true;
      if (!allowance.own || allowance.own.available(nowMs) > 0) this.#starved.add(queue, nowMs);
      else this.#starved.delete(queue);
      // We pay cell by cell, so all channels can be woken together and priority can choose among them.
      allowance.waitTogether(() => this.#release(queue));
      return false;
    }
    // What is left of an earlier limit is still safe: since then the socket can only have drained.
    if (queue.limitBytes < cellBytes || nowMs - queue.limitMeasuredMs >= this.#policy.intervalMs) {
      queue.limitBytes = Math.min(queue.limitBytes, OLD_LIMIT_BYTES);
      queue.limitMeasuredMs = Math.floor(nowMs);
      if (queue.limitBytes <= (queue.queuedSinceWrite + 1) * cellBytes || queue.hasBacklog) this.#measure(queue);
    }
    queue.quota = Math.min(Math.floor(queue.limitBytes / cellBytes), FULL_WRITE_CELLS);
    if (queue.quota > 0) {
      queue.chosenAt = FULL_WRITE_CELLS * (this.#served.push(queue) - 1);
      return true;
    }
    queue.isHeld = true;
    this.#starved.delete(queue);
    const restedMs = queue.limitMeasuredMs + this.#policy.intervalMs;
    this.#held.add(queue, Math.max(restedMs, nowMs + Math.min((nowMs - queue.lastWriteMs) / 8, MAX_HOLD_MS)));
    return false;
  }

  #measure(queue: ChannelQueue): void {
    const { transport } = queue.wire;
    // Asked first: bytes that leave a ring for the socket meanwhile then count twice, and never not at all.
    const unsentBytes = transport.unsentBytes ?? 0;
    queue.limitBytes = Math.floor(this.#policy.limit(transport.descriptor)) - unsentBytes;
  }

  #releaseHeld(nowMs: number): void {
    for (let queue = this.#held.takeDue(nowMs); queue; queue = this.#held.takeDue(nowMs)) {
      queue.isHeld = false;
      this.#makePending(queue);
    }
  }

  #release(queue: ChannelQueue): void {
    queue.isHeld = false;
    this.reconsider(queue);
  }

  #wakeLanes(): void {
    for (const lane of this.#unblocked.splice(0)) {
      try {
        if (lane.isOpen) lane.owner.laneUnblocked(lane);
      } catch (error) {
        lane.owner.fail(error);
      }
    }
  }

  #rescale(factor: number): void {
    for (const queue of this.#queues) {
      for (const lane of queue.wire.lanes.values()) lane.priority *= factor;
      queue.destroyPriority *= factor;
      queue.updatePriority();
    }
  }
}
