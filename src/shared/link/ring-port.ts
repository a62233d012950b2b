import { NO_BYTES } from '../bytes/encoding.ts';
import { type LinkCalls, Watch } from '../native/tls-calls.ts';
import { NO_ROOM, RingReader, type RingReceiver, RingWriter } from './ring.ts';
import type { Source } from './source.ts';

/** So that what has been read is passed on before more is, and other work gets its turn. */
const TURN_BYTES = 256 * 1024;

/** One thread's half of a pair of rings. A bell is an eventfd, which wakes the thread whose it is. */
export interface PortEnds {
  readonly inbound: SharedArrayBuffer;
  readonly outbound: SharedArrayBuffer;
  readonly ownBell: number;
  readonly peerBell: number;
}

export interface PortOwner extends RingReceiver {
  /** A turn's messages have been handed over. The other thread has not yet been given back their room. */
  turnEnded(): void;
  /** Called when the bell wakes this thread. */
  serve(source: Source): void;
}

interface Waiting {
  readonly kind: number;
  readonly link: number;
  readonly value: number;
  readonly payload: Buffer;
  readonly copied: (() => void) | undefined;
}

/** Messages to and from another thread, in order. It wakes that thread only if it sleeps, and once for a batch. */
export class RingPort implements Source {
  readonly #calls: LinkCalls;
  readonly #ends: PortEnds;
  readonly #owner: PortOwner;
  readonly #reader: RingReader;
  readonly #writer: RingWriter;
  readonly #setWatch: (mode: number) => void;
  /** Messages for which the ring had no room. Callers bound them: a few for each link. */
  #backlog: Waiting[] = [];
  #wantsRoom = false;
  #flushIsDue = false;
  #isClosed = false;

  constructor(calls: LinkCalls, ends: PortEnds, owner: PortOwner) {
    this.#calls = calls;
    this.#ends = ends;
    this.#owner = owner;
    this.#reader = new RingReader(ends.inbound);
    this.#writer = new RingWriter(ends.outbound);
    this.#setWatch = calls.watch(ends.ownBell, () => {
      // First, so that no later ring of it can be lost.
      calls.silenceBell(ends.ownBell);
      owner.serve(this);
    });
    this.#setWatch(Watch.STARTED);
  }

  /** Where `reserve` points. */
  get bytes(): Buffer {
    return this.#writer.bytes;
  }

  get position(): number {
    return this.#writer.position;
  }

  /** `payload` must stay untouched until `copied`, which may be called at once. */
  post(kind: number, link: number, value = 0, payload = NO_BYTES, copied?: () => void): void {
    if (this.#backlog.length === 0 && this.#copy(kind, link, value, payload)) {
      copied?.();
    } else {
      this.#backlog.push({ kind, link, value, payload, copied });
      this.awaitRoom();
    }
  }

  /** For a payload that is made in place. NO_ROOM also while earlier messages wait. */
  reserve(length: number): number {
    return this.#backlog.length === 0 ? this.#writer.reserve(length) : NO_ROOM;
  }

  commit(kind: number, link: number, value: number, length: number): void {
    this.#writer.commit(kind, link, value, length);
    this.#flushSoon();
  }

  hasTaken(position: number): boolean {
    return this.#writer.hasTaken(position);
  }

  /** The owner gets a turn once the other thread has taken more. */
  awaitRoom(): void {
    this.#wantsRoom = true;
    this.#flushSoon();
  }

  poll(): boolean {
    if (this.#isClosed) return false;
    if (this.#backlog.length > 0) this.#sendBacklog();
    const hasMore = this.#reader.read(this.#owner, TURN_BYTES);
    this.#owner.turnEnded();
    if (this.#reader.release() && !this.#isClosed) this.#calls.ringBell(this.#ends.peerBell);
    return hasMore;
  }

  setWaking(isWaking: boolean): void {
    if (isWaking && !this.#isClosed && !this.#reader.sleep()) this.#calls.ringBell(this.#ends.ownBell);
  }

  /** The bells stay open: they are their opener's. */
  close(): void {
    this.#isClosed = true;
    this.#backlog = [];
    this.#setWatch(Watch.CLOSED);
  }

  #copy(kind: number, link: number, value: number, payload: Buffer): boolean {
    const at = this.#writer.reserve(payload.length);
    if (at === NO_ROOM) return false;
    if (payload.length > 0) this.#writer.bytes.set(payload, at);
    this.commit(kind, link, value, payload.length);
    return true;
  }

  #sendBacklog(): void {
    let sent = 0;
    for (const { kind, link, value, payload } of this.#backlog) {
      if (!this.#copy(kind, link, value, payload)) break;
      sent++;
    }
    if (sent < this.#backlog.length) this.awaitRoom();
    for (const { copied } of this.#backlog.splice(0, sent)) copied?.();
  }

  /** When the running callback has returned. A promise does that for less than `queueMicrotask`. */
  #flushSoon(): void {
    if (this.#flushIsDue) return;
    this.#flushIsDue = true;
    void Promise.resolve().then(this.#flush);
  }

  readonly #flush = (): void => {
    this.#flushIsDue = false;
    if (this.#isClosed) return;
    // A reader that is resting between polls must not keep us waiting.
    if (this.#writer.publish() || this.#wantsRoom) this.#calls.ringBell(this.#ends.peerBell);
    if (this.#wantsRoom && !this.#writer.awaitRoom()) this.#calls.ringBell(this.#ends.ownBell);
    this.#wantsRoom = false;
  };
}
