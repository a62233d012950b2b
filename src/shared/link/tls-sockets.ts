import type { LinkCredentials } from '../crypto/link-certs.ts';
import { randomHostname } from '../crypto/x509.ts';
import { type LinkCalls, MOST_TLS_BYTES, Ready, TLS_RECORD_BYTES, type TlsCalls, Watch } from '../native/tls-calls.ts';
import { Shares } from '../util/shares.ts';
import { Table } from '../util/table.ts';
import type { Source } from './source.ts';
import { TLS_GROUPS, TLS12_CIPHERS, TLS13_SUITES } from './tls-settings.ts';
import { type TlsOwner, TlsSocket } from './tls-socket.ts';

/** Shared among the sockets that are ready in one turn of the loop, down to a record for each. */
const TURN_BYTES = 8 * MOST_TLS_BYTES;
/** A step of a handshake can take a millisecond, so only a few are taken between two turns of the open links. */
const HANDSHAKE_STEPS_PER_TURN = 4;

export interface TlsSocketsDeps {
  readonly calls: LinkCalls;
  /** The most plaintext in each record that we write. */
  readonly recordBytes?: number | undefined;
  /** Called when a socket wakes the thread. */
  serve(source: Source): void;
  /** Runs `action` in the next turn of the loop. */
  soon(action: () => void): void;
}

/** The TLS sockets of one thread, and whose turn it is among them. */
export class TlsSockets implements Source {
  readonly #deps: TlsSocketsDeps;
  readonly #tls: TlsCalls;
  readonly #setWatch: (mode: number) => void;
  readonly #sockets = new Table<TlsSocket>();
  /** Handshakes that are ready and have not had their step. Peers take turns, so one's flood holds up only its own. */
  readonly #deferred = new Shares<TlsSocket>();
  #identity: LinkCredentials | undefined;
  #stepsLeft = HANDSHAKE_STEPS_PER_TURN;
  #stepsAreDue = false;
  #isWaking = true;
  #isClosed = false;

  constructor(deps: TlsSocketsDeps) {
    this.#deps = deps;
    this.#tls = deps.calls.createTls(TLS12_CIPHERS, TLS13_SUITES, TLS_GROUPS, deps.recordBytes ?? TLS_RECORD_BYTES);
    this.#setWatch = deps.calls.watch(this.#tls.fd, () => deps.serve(this));
  }

  /** With credentials we are the responder. `fd` must stay open until the socket is released. */
  open(owner: TlsOwner, fd: number, credentials: LinkCredentials | undefined): TlsSocket {
    if (credentials && credentials !== this.#identity) {
      this.#tls.identify(Buffer.from(credentials.tlsKeyPem), credentials.tlsCertDer);
      this.#identity = credentials;
    }
    const id = this.#sockets.nextId;
    this.#tls.open(id, fd, credentials ? '' : randomHostname('com'));
    const socket = new TlsSocket(this.#tls, id, owner, this.#forget);
    this.#sockets.add(socket);
    if (this.#sockets.size === 1) this.#updateWatch();
    return socket;
  }

  poll(): boolean {
    if (this.#isClosed) return false;
    const { ready } = this.#tls;
    const count = this.#tls.poll();
    const turnBytes = Math.min(MOST_TLS_BYTES, Math.max(TLS_RECORD_BYTES, (TURN_BYTES / count) | 0));
    let hasMore = count === ready.length;
    if (this.#deferred.size === 0) this.#stepsLeft = HANDSHAKE_STEPS_PER_TURN;
    for (let index = 0; index < count; index++) {
      const entry = ready[index] as number;
      const socket = this.#sockets.get(entry >> Ready.BITS);
      if (socket === undefined) continue;
      if (entry & Ready.WRITABLE) socket.serveWriting();
      if (!(entry & Ready.READABLE) || !socket.isReading) continue;
      if (!socket.isOpening) hasMore = socket.serveReading(turnBytes) || hasMore;
      else if (this.#stepsLeft-- > 0) socket.serveReading(TLS_RECORD_BYTES);
      else this.#defer(socket);
    }
    return hasMore;
  }

  setWaking(isWaking: boolean): void {
    if (isWaking === this.#isWaking) return;
    this.#isWaking = isWaking;
    this.#updateWatch();
  }

  close(): void {
    if (this.#isClosed) return;
    this.#isClosed = true;
    for (const socket of this.#sockets.values()) socket.release();
    this.#setWatch(Watch.CLOSED);
    this.#tls.close();
  }

  readonly #forget = (socket: TlsSocket, id: number): void => {
    this.#sockets.remove(id);
    this.#deferred.delete(socket);
    if (this.#sockets.size === 0) this.#updateWatch();
  };

  #updateWatch(): void {
    this.#setWatch(this.#isWaking && this.#sockets.size > 0 ? Watch.STARTED : Watch.STOPPED);
  }

  #defer(socket: TlsSocket): void {
    socket.setDeferred(true);
    this.#deferred.add(socket, [socket.peer]);
    this.#takeStepsSoon();
  }

  #takeStepsSoon(): void {
    if (this.#stepsAreDue || this.#deferred.size === 0) return;
    this.#stepsAreDue = true;
    this.#deps.soon(() => {
      this.#stepsAreDue = false;
      for (let step = 0; step < HANDSHAKE_STEPS_PER_TURN; step++) {
        const socket = this.#deferred.shift();
        socket?.setDeferred(false);
        if (socket?.isReading) socket.serveReading(TLS_RECORD_BYTES);
      }
      this.#takeStepsSoon();
    });
  }
}
