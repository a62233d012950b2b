import { ownedCopy } from '../shared/bytes/encoding.ts';
import type { LinkCredentials } from '../shared/crypto/link-certs.ts';
import type { HandshakeRole, HandshakeSetting } from '../shared/link/handshake.ts';
import { NO_ROOM } from '../shared/link/ring.ts';
import type { RingPort } from '../shared/link/ring-port.ts';
import {
  encodeFailure,
  encodePayload,
  FromThread,
  LINK_CREDIT_BYTES,
  type Opening,
} from '../shared/link/thread-messages.ts';
import { wireBytes } from '../shared/link/tls-settings.ts';
import type { TlsOwner, TlsSocket } from '../shared/link/tls-socket.ts';
import type { TlsSockets } from '../shared/link/tls-sockets.ts';
import { TLS_RECORD_BYTES } from '../shared/native/tls-calls.ts';
import { ThreadHandshake } from './thread-handshake.ts';

/** What a link uses of its thread. */
export interface LinkHost {
  readonly port: RingPort;
  readonly sockets: TlsSockets;
  readonly isRationed: Int32Array;
  readonly sentBytes: Int32Array;
  /** For the reads of the link handshake, which stay in this thread. */
  readonly scratch: Buffer;
  /** Links that have something to read, and no room for it in the ring. */
  readonly parked: Set<ThreadLink>;
}

/** One link as its thread sees it: a handshake, and then bytes between a socket and the rings. */
export class ThreadLink implements TlsOwner {
  isOpening = true;
  mustAsk = false;
  isCheap = false;
  address: string | undefined;
  readonly #host: LinkHost;
  readonly #id: number;
  #socket: TlsSocket | undefined;
  #setting: HandshakeSetting | undefined;
  #handshake: ThreadHandshake | undefined;
  #grantedBytes = 0;
  /** Once it has put its credit into the ring, it goes on only if the main thread has passed the previous mark. */
  #mark = 0;
  #bytesSinceMark = 0;
  #writtenBytes = 0;
  #owesDrained = false;

  constructor(host: LinkHost, id: number) {
    this.#host = host;
    this.#id = id;
  }

  open(fd: number, opening: Opening, credentials: LinkCredentials | undefined): void {
    const { expected, isAnonymous, peerAddress, ownAddresses } = opening;
    const own = isAnonymous ? undefined : credentials;
    const role: HandshakeRole | undefined = expected
      ? { is: 'initiator', own, expected }
      : own && { is: 'responder', own };
    if (!role) throw new Error('a responder needs credentials');
    this.address = peerAddress;
    this.#socket = this.#host.sockets.open(this, fd, expected ? undefined : own);
    this.#setting = { role, tls: this.#socket, peerAddress, ownAddresses };
    this.#socket.setReading(true);
    if (expected) this.#socket.read(this.#host.scratch, 0, 0);
  }

  write(bytes: Buffer, at: number, length: number, owesDrained: boolean): void {
    this.#writtenBytes = (this.#writtenBytes + length) | 0;
    this.#owesDrained ||= owesDrained;
    if (this.#socket?.write(bytes, at, length)) this.drained();
  }

  grant(bytes: number): void {
    if (!this.#socket) return;
    this.#grantedBytes = bytes;
    this.#socket.setReading(true);
    // Handshakes wait for their turn among the others.
    if (!this.isOpening) this.readable(bytes);
  }

  /** Reads, if it now can. False if the ring is too full for any link. */
  unpark(): boolean {
    if (this.#host.port.reserve(2 * TLS_RECORD_BYTES) === NO_ROOM) return false;
    if (!this.#hasCredit()) return true;
    this.#host.parked.delete(this);
    this.#socket?.setReading(true);
    if (!this.isOpening) this.#socket?.serveReading(TLS_RECORD_BYTES);
    return true;
  }

  release(): void {
    this.#socket?.release();
    this.#socket = undefined;
    this.#host.parked.delete(this);
  }

  readable(turnBytes: number): void {
    const { port, isRationed, scratch, parked } = this.#host;
    const socket = this.#socket as TlsSocket;
    if (this.#grantedBytes === 0 && (this.mustAsk || isRationed[0] === 1)) {
      socket.setReading(false);
      port.post(FromThread.ASK, this.#id);
      return;
    }
    const limit = Math.min(this.isCheap ? turnBytes : TLS_RECORD_BYTES, this.#grantedBytes || turnBytes);
    const at = this.#hasCredit() ? port.reserve(limit + TLS_RECORD_BYTES) : NO_ROOM;
    if (at === NO_ROOM) {
      socket.setReading(false);
      parked.add(this);
      port.awaitRoom();
    } else if (this.isOpening) {
      socket.read(scratch, 0, limit);
    } else {
      socket.read(port.bytes, at, limit);
    }
  }

  secured(): void {
    this.#host.port.post(FromThread.SECURED, this.#id);
    this.#handshake = new ThreadHandshake(this.#setting as HandshakeSetting, this);
    this.#setting = undefined;
  }

  received(length: number, bytes: Buffer, at: number, wireLength: number): void {
    const { port } = this.#host;
    if (wireLength === 0 && this.#grantedBytes === 0) return;
    this.#grantedBytes = 0;
    this.#bytesSinceMark += wireLength;
    if (!this.isOpening) {
      port.commit(FromThread.RECEIVED, this.#id, wireLength, length);
      return;
    }
    port.post(FromThread.RECEIVED, this.#id, wireLength);
    const end = at + length;
    const ended = this.#handshake?.feed(bytes, at, end);
    if (!ended) return;
    this.#handshake = undefined;
    this.isOpening = false;
    this.mustAsk = true;
    port.post(FromThread.OPENED, this.#id, 0, encodePayload(ended.result));
    if (ended.restAt < end) port.post(FromThread.RECEIVED, this.#id, 0, ownedCopy(bytes.subarray(ended.restAt, end)));
  }

  sendHandshake(bytes: Buffer): void {
    this.#socket?.write(bytes, 0, bytes.length);
    this.wrote(wireBytes(bytes.length));
  }

  wrote(wireLength: number): void {
    this.#host.port.post(FromThread.WROTE, this.#id, wireLength);
  }

  grew(bytes: number): void {
    if (bytes !== 0) this.#host.port.post(FromThread.GREW, this.#id, bytes);
  }

  drained(): void {
    Atomics.store(this.#host.sentBytes, this.#id, this.#writtenBytes);
    if (this.#owesDrained) this.#host.port.post(FromThread.DRAINED, this.#id);
    this.#owesDrained = false;
  }

  failed(error: Error): void {
    this.release();
    this.#host.port.post(FromThread.FAILED, this.#id, 0, encodeFailure(error));
  }

  threw(error: unknown): void {
    this.release();
    this.#host.port.post(FromThread.FAILED, this.#id, 1, encodeFailure(error));
  }

  #hasCredit(): boolean {
    if (this.#bytesSinceMark < (this.isCheap ? LINK_CREDIT_BYTES : TLS_RECORD_BYTES)) return true;
    if (!this.#host.port.hasTaken(this.#mark)) return false;
    this.#mark = this.#host.port.position;
    this.#bytesSinceMark = 0;
    return true;
  }
}
