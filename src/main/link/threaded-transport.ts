import { LostJob } from '../../shared/errors.ts';
import type { HandshakeResult } from '../../shared/link/handshake.ts';
import {
  decodeFailure,
  decodePayload,
  encodePayload,
  FromThread,
  LINK_CREDIT_BYTES,
  type Opening,
  ToThread,
} from '../../shared/link/thread-messages.ts';
import type { Clock } from '../runtime/clock.ts';
import type { Connection } from './connection.ts';
import type { LinkThread, ThreadUser } from './link-thread.ts';
import type { PacedLink, ReadPacer } from './read-pacer.ts';
import type { ChannelEvents, Transport, TransportEvents } from './transport.ts';

export interface ThreadChooser {
  readonly clock: Pick<Clock, 'monotonicMs'>;
  readonly pacer: ReadPacer;
  /** Throws if no thread is running. */
  choose(): LinkThread;
}

/** The main thread's end of a link whose socket, TLS and handshake are in a link thread. Only a channel can use it. */
export class ThreadedTransport implements Transport, ThreadUser, PacedLink {
  readWindow = 0;
  readonly #threads: ThreadChooser;
  readonly #connection: Connection;
  #events: ChannelEvents | undefined;
  #thread: LinkThread | undefined;
  #id = 0;
  #writtenBytes = 0;
  /** Of those, what the thread had given to TCP when we last looked. */
  #sentBytes = 0;
  /** Of the write that used up its credit. */
  #onDrained: (() => void) | undefined;
  /** Tokens that are set aside for the read that the thread has been granted. */
  #grantedBytes = 0;
  #mustAsk = true;
  #isCheap = false;
  #isAsking = false;
  #isPaused = false;

  constructor(threads: ThreadChooser, connection: Connection) {
    this.#threads = threads;
    this.#connection = connection;
  }

  get readsInTurns(): boolean {
    return true;
  }

  get shakesHands(): boolean {
    return true;
  }

  get descriptor(): number {
    return this.#connection.fd;
  }

  get unsentBytes(): number {
    this.#sentBytes = this.#thread ? Atomics.load(this.#thread.sentBytes, this.#id) : this.#writtenBytes;
    return (this.#writtenBytes - this.#sentBytes) | 0;
  }

  start(events: TransportEvents): void {
    const channel = events as ChannelEvents;
    this.#events = channel;
    this.#connection.take(
      channel.role.is === 'initiator',
      () => this.#begin(channel),
      (error) => this.lost(error),
    );
  }

  write(bytes: Buffer, done: () => void): void {
    this.#writtenBytes = (this.#writtenBytes + bytes.length) | 0;
    // The thread's count lies in a cache line of its core, so it is fetched only when the credit may have run out.
    if (((this.#writtenBytes - this.#sentBytes) | 0) < LINK_CREDIT_BYTES || this.unsentBytes < LINK_CREDIT_BYTES) {
      this.#thread?.port.post(ToThread.WRITE, this.#id, 0, bytes, () => this.#events && done());
    } else {
      this.#onDrained = done;
      this.#thread?.port.post(ToThread.WRITE, this.#id, 1, bytes);
    }
  }

  pause(): void {
    this.#isPaused = true;
    this.#updateAsking();
  }

  resume(): void {
    this.#isPaused = false;
    this.#updateAsking();
    this.#answer();
  }

  destroy(): void {
    if (!this.#events) return;
    this.#refund();
    this.#events = undefined;
    if (this.#thread) this.#thread.port.post(ToThread.CLOSE, this.#id);
    else this.#connection.close();
    this.#thread = undefined;
  }

  certificate(): never {
    throw new Error('TLS is in another thread');
  }

  exportKeyingMaterial(): never {
    throw new Error('TLS is in another thread');
  }

  message(kind: number, value: number, bytes: Buffer, at: number, length: number): void {
    const events = this.#events;
    if (events === undefined) return;
    switch (kind) {
      case FromThread.RECEIVED:
        if (this.#grantedBytes > 0) this.#refund();
        if (length > 0) this.#threads.pacer.noteRead(this);
        if (value + length > 0) events.received(length, bytes, at, value);
        if (events.isCheap !== this.#isCheap)
          this.#thread?.port.post(ToThread.IS_CHEAP, this.#id, Number(events.isCheap));
        this.#isCheap = events.isCheap;
        break;
      case FromThread.ASK:
        this.#isAsking = true;
        this.#answer();
        break;
      case FromThread.GREW:
        events.grew(value);
        break;
      case FromThread.DRAINED:
        this.#drained();
        break;
      case FromThread.WROTE:
        events.meter.write.spend(this.#threads.clock.monotonicMs(), value);
        break;
      case FromThread.SECURED:
        events.secured();
        break;
      case FromThread.OPENED:
        events.opened(decodePayload<HandshakeResult>(bytes, at, length));
        this.#updateAsking();
        break;
      case FromThread.FAILED:
        if (value === 1) events.faulted(decodeFailure(bytes, at, length));
        else this.lost(decodeFailure(bytes, at, length));
    }
  }

  lost(error: Error): void {
    const events = this.#events;
    this.destroy();
    events?.failed(error);
  }

  released(): void {
    this.#connection.close();
  }

  #begin(events: ChannelEvents): void {
    const { role } = events;
    const opening: Opening = {
      expected: role.is === 'initiator' ? role.expected : undefined,
      isAnonymous: role.own === undefined,
      peerAddress: events.remote.host,
      ownAddresses: events.ownAddresses(),
    };
    try {
      const thread = this.#threads.choose();
      this.#id = thread.add(this, role.own);
      this.#thread = thread;
      thread.port.post(ToThread.OPEN, this.#id, this.#connection.fd, encodePayload(opening));
      if (role.is === 'initiator') events.connected();
    } catch (error) {
      if (error instanceof LostJob) this.lost(error);
      else events.faulted(error);
    }
  }

  #drained(): void {
    const done = this.#onDrained;
    this.#onDrained = undefined;
    done?.();
  }

  /** The thread knows when the node's bandwidth is short, but nothing of this link's own limit. */
  #updateAsking(): void {
    const mustAsk = this.#isPaused || this.#events?.meter.read.own !== undefined;
    if (mustAsk !== this.#mustAsk) this.#thread?.port.post(ToThread.MUST_ASK, this.#id, Number(mustAsk));
    this.#mustAsk = mustAsk;
  }

  #answer(): void {
    if (!this.#events || !this.#isAsking || this.#isPaused) return;
    const allowance = this.#events.meter.read;
    const nowMs = this.#threads.clock.monotonicMs();
    this.#grantedBytes = allowance.turn(nowMs);
    if (this.#grantedBytes === 0) {
      allowance.wait(() => this.#answer());
      return;
    }
    this.#isAsking = false;
    allowance.reserve(nowMs, this.#grantedBytes);
    this.#thread?.port.post(ToThread.GRANT, this.#id, this.#grantedBytes);
  }

  #refund(): void {
    if (this.#grantedBytes > 0) this.#events?.meter.read.refund(this.#grantedBytes);
    this.#grantedBytes = 0;
  }
}
