// A queue of messages in shared memory, from one thread to one other.
//
//   control words, a cache line each | message | message | ...
//   message:  kind | link | value | length | payload, padded to 16 bytes
//
// A position counts the bytes that have ever passed, modulo 2^32. A message never wraps: SKIP fills the ring's end.

const LINE_WORDS = 32;
/** The writer's position, up to which messages are whole. */
const WRITTEN = 0;
/** The reader's position. What lies before it may be written over. */
const TAKEN = LINE_WORDS;
/** Each is set by the thread that wants to be woken, and cleared by the thread that wakes it. */
const READER_SLEEPS = 2 * LINE_WORDS;
const WRITER_WAITS = 3 * LINE_WORDS;
const CONTROL_BYTES = 4 * LINE_WORDS * 4;

const HEADER_BYTES = 16;
const SKIP = -1;
export const NO_ROOM = -1;

/** `bytes` is a power of two, and more than twice the longest message. */
export function createRing(bytes: number): SharedArrayBuffer {
  const memory = new SharedArrayBuffer(CONTROL_BYTES + bytes);
  new Int32Array(memory)[READER_SLEEPS] = 1;
  return memory;
}

function sizeOf(length: number): number {
  return HEADER_BYTES + ((length + 15) & ~15);
}

export class RingWriter {
  /** Payloads are written here. */
  readonly bytes: Buffer;
  readonly #words: Int32Array;
  readonly #capacity: number;
  #position = 0;
  #published = 0;
  /** As last seen. The reader's cache line is fetched only when this is not enough. */
  #taken = 0;

  constructor(memory: SharedArrayBuffer) {
    this.bytes = Buffer.from(memory);
    this.#words = new Int32Array(memory);
    this.#capacity = memory.byteLength - CONTROL_BYTES;
  }

  /** Where the last committed message ends. */
  get position(): number {
    return this.#position;
  }

  /** Where in `bytes` a payload of up to `length` goes, or NO_ROOM. Nothing else may be written before `commit`. */
  reserve(length: number): number {
    const size = sizeOf(length);
    if (2 * size > this.#capacity) throw new RangeError('the message is too long for the ring');
    const toEnd = this.#capacity - (this.#position & (this.#capacity - 1));
    const needed = size <= toEnd ? size : toEnd + size;
    if (this.#room() < needed) {
      this.#taken = Atomics.load(this.#words, TAKEN);
      if (this.#room() < needed) return NO_ROOM;
    }
    if (size > toEnd) this.commit(SKIP, 0, 0, toEnd - HEADER_BYTES);
    return this.#offset() + HEADER_BYTES;
  }

  /** `length` is at most what was reserved. */
  commit(kind: number, link: number, value: number, length: number): void {
    const words = this.#words;
    const word = this.#offset() >> 2;
    words[word] = kind;
    words[word + 1] = link;
    words[word + 2] = value;
    words[word + 3] = length;
    this.#position = (this.#position + sizeOf(length)) | 0;
  }

  /** Shows the reader what has been committed. True if it must be woken. */
  publish(): boolean {
    if (this.#published === this.#position) return false;
    this.#published = this.#position;
    Atomics.store(this.#words, WRITTEN, this.#position);
    return Atomics.exchange(this.#words, READER_SLEEPS, 0) === 1;
  }

  /** Whether the reader has finished with all that came before `position`. */
  hasTaken(position: number): boolean {
    this.#taken = Atomics.load(this.#words, TAKEN);
    const ahead = (position - this.#taken) | 0;
    // A position from 2 GiB ago looks like one to come.
    return ahead <= 0 || ahead > ((this.#position - this.#taken) | 0);
  }

  /** Asks to be woken when the reader next takes something. False if it has since we last looked, and so may not again. */
  awaitRoom(): boolean {
    Atomics.store(this.#words, WRITER_WAITS, 1);
    const seen = this.#taken;
    this.#taken = Atomics.load(this.#words, TAKEN);
    return this.#taken === seen && this.#taken !== this.#position;
  }

  #room(): number {
    return this.#capacity - ((this.#position - this.#taken) | 0);
  }

  #offset(): number {
    return CONTROL_BYTES + (this.#position & (this.#capacity - 1));
  }
}

export interface RingReceiver {
  /** The payload lies in the ring's bytes at `at`, for the length of this call. It must not throw. */
  message(kind: number, link: number, value: number, bytes: Buffer, at: number, length: number): void;
}

export class RingReader {
  readonly #bytes: Buffer;
  readonly #words: Int32Array;
  readonly #capacity: number;
  #position = 0;

  constructor(memory: SharedArrayBuffer) {
    this.#bytes = Buffer.from(memory);
    this.#words = new Int32Array(memory);
    this.#capacity = memory.byteLength - CONTROL_BYTES;
  }

  /** Hands over messages until none is left or they come to `budgetBytes`. True if it stopped for the budget. */
  read(receiver: RingReceiver, budgetBytes: number): boolean {
    const words = this.#words;
    const end = Atomics.load(words, WRITTEN);
    while (this.#position !== end) {
      if (budgetBytes <= 0) return true;
      const offset = CONTROL_BYTES + (this.#position & (this.#capacity - 1));
      const word = offset >> 2;
      const kind = words[word] as number;
      const length = words[word + 3] as number;
      this.#position = (this.#position + sizeOf(length)) | 0;
      if (kind === SKIP) continue;
      budgetBytes -= sizeOf(length);
      const link = words[word + 1] as number;
      receiver.message(kind, link, words[word + 2] as number, this.#bytes, offset + HEADER_BYTES, length);
    }
    return false;
  }

  /** Gives the writer back the room of what has been read. True if it must be woken. */
  release(): boolean {
    Atomics.store(this.#words, TAKEN, this.#position);
    return Atomics.load(this.#words, WRITER_WAITS) === 1 && Atomics.exchange(this.#words, WRITER_WAITS, 0) === 1;
  }

  /** Asks to be woken by the next message. False if one has come already. */
  sleep(): boolean {
    Atomics.store(this.#words, READER_SLEEPS, 1);
    return Atomics.load(this.#words, WRITTEN) === this.#position;
  }
}
