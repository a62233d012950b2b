import { PeerError, systemError } from '../errors.ts';
import { MOST_TLS_BYTES, Report, type TlsCalls, TlsState } from '../native/tls-calls.ts';
import { peerOf } from '../policy/address.ts';

const RELEASED = -1;

/** Whoever a socket's bytes are for. After `failed` or `threw` it must release the socket. */
export interface TlsOwner {
  /** Its link handshake has not ended, so its reads are dear. */
  readonly isOpening: boolean;
  /** The address at the other end, while it is opening. */
  readonly address: string | undefined;
  /** It should now `read` at most this much, or stop reading. */
  readable(turnBytes: number): void;
  secured(): void;
  /** Once for each `read`, even one that found nothing. */
  received(length: number, bytes: Buffer, at: number, wireLength: number): void;
  /** TLS has sent this much of its own, such as its handshake. */
  wrote(wireLength: number): void;
  /** What the socket's buffers take has changed by this much. */
  grew(bytes: number): void;
  /** TCP has taken all that was written. */
  drained(): void;
  failed(error: Error): void;
  /** One of the calls above threw. */
  threw(error: unknown): void;
}

/** One TLS connection in the addon. Once released, it does nothing and reports nothing. */
export class TlsSocket {
  readonly #tls: TlsCalls;
  readonly #owner: TlsOwner;
  readonly #forget: (socket: TlsSocket, id: number) => void;
  #id: number;
  #state = 0;
  #heldBytes = 0;
  #filledRead = false;
  #isWanted = false;
  #isDeferred = false;

  constructor(tls: TlsCalls, id: number, owner: TlsOwner, forget: (socket: TlsSocket, id: number) => void) {
    this.#tls = tls;
    this.#id = id;
    this.#owner = owner;
    this.#forget = forget;
  }

  get isReading(): boolean {
    return this.#isWanted && !this.#isDeferred;
  }

  get isOpening(): boolean {
    return !(this.#state & TlsState.SECURED) || this.#owner.isOpening;
  }

  get peer(): string | undefined {
    const { address } = this.#owner;
    return address && peerOf(address);
  }

  /** `target` needs room at `at` for `limit` bytes and a record more. An initiator begins with a read of nothing. */
  read(target: Buffer, at: number, limit: number): void {
    if (this.#id === RELEASED) return;
    const { report } = this.#tls;
    const owner = this.#owner;
    const length = this.#tls.read(this.#id, target, at, limit);
    const state = report[Report.STATE] as number;
    const read = report[Report.READ] as number;
    const written = report[Report.WRITTEN] as number;
    const grown = this.#takeGrowth();
    const wasSecured = this.#state & TlsState.SECURED;
    this.#state = state;
    this.#filledRead = read > 0 && read === limit;
    if (!wasSecured && state & TlsState.SECURED) owner.secured();
    if (this.#id !== RELEASED) owner.received(length, target, at, read);
    if (written > 0 && this.#id !== RELEASED) owner.wrote(written);
    if (grown !== 0 && this.#id !== RELEASED) owner.grew(grown);
    if (state & TlsState.FAILED) this.#fail();
  }

  /** The bytes are copied. False if TCP has not taken them all: `drained` or `failed` follows in a later turn. */
  write(bytes: Buffer, at: number, length: number): boolean {
    for (const end = at + length; at < end && this.#id !== RELEASED; at += MOST_TLS_BYTES) {
      this.#tls.write(this.#id, bytes, at, Math.min(MOST_TLS_BYTES, end - at));
      this.#noteReport();
    }
    return this.#state === TlsState.SECURED;
  }

  setReading(isWanted: boolean): void {
    if (isWanted === this.#isWanted) return;
    this.#isWanted = isWanted;
    this.#applyReading();
  }

  /** The responder's, in DER. */
  certificate(): Buffer {
    const der = this.#tls.certificate(this.#id);
    if (!der) throw new PeerError('TLS has no certificate');
    return der;
  }

  exportKeyingMaterial(length: number, label: string, context: Buffer): Buffer {
    const material = Buffer.alloc(length);
    this.#tls.exportKeyingMaterial(this.#id, material, label, context);
    return material;
  }

  release(): void {
    const id = this.#id;
    if (id === RELEASED) return;
    this.#id = RELEASED;
    this.#isWanted = false;
    this.#tls.release(id);
    this.#forget(this, id);
  }

  /** For TlsSockets. */
  setDeferred(isDeferred: boolean): void {
    this.#isDeferred = isDeferred;
    this.#applyReading();
  }

  /** For TlsSockets. True if it read all that it was allowed to. */
  serveReading(turnBytes: number): boolean {
    this.#filledRead = false;
    try {
      this.#owner.readable(turnBytes);
    } catch (error) {
      this.#owner.threw(error);
    }
    return this.#filledRead;
  }

  /** For TlsSockets. */
  serveWriting(): void {
    try {
      const wasFull = this.#state & TlsState.FULL;
      this.#tls.flush(this.#id);
      this.#noteReport();
      if (this.#state & TlsState.FAILED) this.#fail();
      else if (wasFull && !(this.#state & TlsState.FULL) && this.#id !== RELEASED) this.#owner.drained();
    } catch (error) {
      this.#owner.threw(error);
    }
  }

  #applyReading(): void {
    if (this.#id !== RELEASED) this.#tls.setReading(this.#id, this.isReading);
  }

  #noteReport(): void {
    this.#state = this.#tls.report[Report.STATE] as number;
    const grown = this.#takeGrowth();
    if (grown !== 0) this.#owner.grew(grown);
  }

  #takeGrowth(): number {
    const before = this.#heldBytes;
    this.#heldBytes = this.#tls.report[Report.HELD] as number;
    return this.#heldBytes - before;
  }

  #fail(): void {
    if (this.#id === RELEASED) return;
    const cause = this.#tls.failure(this.#id);
    this.#owner.failed(typeof cause === 'string' ? new PeerError(cause) : systemError(cause));
  }
}
