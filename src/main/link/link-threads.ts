import type { Socket } from 'node:net';
import type { LinkCredentials } from '../../shared/crypto/link-certs.ts';
import { LostJob, messageOf } from '../../shared/errors.ts';
import { RING_BYTES, ToThread } from '../../shared/link/thread-messages.ts';
import type { LinkCalls } from '../../shared/native/tls-calls.ts';
import type { Endpoint } from '../../shared/policy/address.ts';
import { SECOND_MS } from '../../shared/util/time.ts';
import type { Clock, Timer } from '../runtime/clock.ts';
import type { Log } from '../runtime/log.ts';
import { Connection } from './connection.ts';
import { LinkThread } from './link-thread.ts';
import type { ReadPacer } from './read-pacer.ts';
import { type ThreadChooser, ThreadedTransport } from './threaded-transport.ts';
import type { ThreadLoad, Transport, Transports } from './transport.ts';

const TEND_EVERY_MS = SECOND_MS;
/** Until a thread's load is next measured, each new link is taken to add this share of a core: its handshake. */
const NEW_LINK_SHARE = 0.001;
/** A quiet link may wake, so it counts for a little. That also spreads links evenly while all threads are idle. */
const QUIET_LINK_SHARE = 0.0001;

interface LinkThreadsDeps {
  readonly count: number;
  readonly calls: LinkCalls;
  readonly clock: Clock;
  readonly log: Log;
  readonly pacer: ReadPacer;
  /** For the links that come while no thread is running. */
  readonly fallback: Transports;
  connect(to: Endpoint): Socket;
  /** The bytes that links could read now without going ahead of anyone who waits for bandwidth. */
  readTokens(nowMs: number): number;
}

/** A thread's place, which outlives the thread. */
interface Seat {
  readonly name: string;
  thread: LinkThread | undefined;
  busyShare: number;
  /** Of the present thread, when last measured. */
  busyMs: number;
  earlierBusyMs: number;
  restarts: number;
}

/** Transports that run in link threads. It gives each new link to the least busy, and replaces one that ends. */
export class LinkThreads implements Transports, ThreadChooser {
  readonly linkBytes: number;
  readonly clock: Clock;
  readonly pacer: ReadPacer;
  readonly #deps: LinkThreadsDeps;
  readonly #seats: Seat[];
  readonly #isRationed = new Int32Array(new SharedArrayBuffer(4));
  readonly #timer: Timer;
  #measuredMs: number;

  constructor(deps: LinkThreadsDeps) {
    this.#deps = deps;
    this.linkBytes = deps.fallback.linkBytes;
    this.clock = deps.clock;
    this.pacer = deps.pacer;
    this.#measuredMs = deps.clock.monotonicMs();
    this.#seats = Array.from({ length: deps.count }, (_, index) => ({
      name: `link-${index + 1}`,
      thread: undefined,
      busyShare: 0,
      busyMs: 0,
      earlierBusyMs: 0,
      restarts: 0,
    }));
    this.#ration();
    for (const seat of this.#seats) this.#fill(seat);
    this.#timer = deps.clock.every(TEND_EVERY_MS, () => this.#tend());
  }

  get loads(): ThreadLoad[] {
    return this.#seats.map(({ name, thread, busyMs, earlierBusyMs, restarts }) => ({
      name,
      links: thread?.links ?? 0,
      busySeconds: (earlierBusyMs + Math.max(busyMs, thread?.busyMs ?? 0)) / SECOND_MS,
      restarts,
    }));
  }

  dial(to: Endpoint): Transport {
    const { fallback, calls, connect } = this.#deps;
    return this.#isRunning ? new ThreadedTransport(this, new Connection(calls, connect(to))) : fallback.dial(to);
  }

  accept(socket: Socket, credentials: LinkCredentials): Transport {
    const { fallback, calls } = this.#deps;
    return this.#isRunning
      ? new ThreadedTransport(this, new Connection(calls, socket))
      : fallback.accept(socket, credentials);
  }

  choose(): LinkThread {
    const loadOf = ({ thread, busyShare }: Seat): number =>
      thread ? busyShare + thread.links * QUIET_LINK_SHARE : Number.POSITIVE_INFINITY;
    const seat = this.#seats.reduce((best, other) => (loadOf(other) < loadOf(best) ? other : best));
    if (!seat.thread) throw new LostJob('no link thread is running');
    seat.busyShare += NEW_LINK_SHARE;
    return seat.thread;
  }

  collect(): void {
    for (const { thread } of this.#seats) thread?.port.post(ToThread.COLLECT, 0);
  }

  async close(): Promise<void> {
    this.#timer.cancel();
    await Promise.all([this.#deps.fallback.close(), ...this.#seats.map(({ thread }) => thread?.close())]);
  }

  get #isRunning(): boolean {
    return this.#seats.some(({ thread }) => thread);
  }

  /**
   * Threads read without asking only while the bucket could pay for all that the rings can hold. This runs before a
   * ring's room is given back, so no read is made on an empty bucket.
   */
  #ration(): void {
    const tokens = this.#deps.readTokens(this.clock.monotonicMs());
    const isRationed = Number(tokens < this.#seats.length * RING_BYTES);
    if (this.#isRationed[0] !== isRationed) Atomics.store(this.#isRationed, 0, isRationed);
  }

  #tend(): void {
    const nowMs = this.clock.monotonicMs();
    for (const seat of this.#seats) {
      // A thread that is ending reports nothing.
      const busyMs = Math.max(seat.busyMs, seat.thread?.busyMs ?? 0);
      seat.busyShare = (busyMs - seat.busyMs) / (nowMs - this.#measuredMs);
      seat.busyMs = busyMs;
      if (seat.thread) continue;
      seat.restarts++;
      this.#fill(seat);
    }
    this.#measuredMs = nowMs;
    this.#ration();
  }

  #fill(seat: Seat): void {
    const { calls, log } = this.#deps;
    const ended = (cause: string | undefined): void => {
      Object.assign(seat, { thread: undefined, busyMs: 0, earlierBusyMs: seat.earlierBusyMs + seat.busyMs });
      if (cause === undefined) return;
      const text = `A link thread ended, and will be replaced; only its own links are lost: ${cause}`;
      log.limited('link thread ended', 60, 'warn', 'general', text);
    };
    try {
      seat.thread = new LinkThread({
        name: seat.name,
        calls,
        isRationed: this.#isRationed,
        serve: this.pacer.serve,
        turnEnded: () => this.#ration(),
        onBug: (error) => log.bug('handling a link', error),
        ended,
      });
    } catch (error) {
      ended(messageOf(error));
    }
  }
}
