import type { Socket } from 'node:net';
import type { LinkCredentials } from '../../shared/crypto/link-certs.ts';
import { serveAtOnce } from '../../shared/link/source.ts';
import type { TlsOwner, TlsSocket } from '../../shared/link/tls-socket.ts';
import { TlsSockets } from '../../shared/link/tls-sockets.ts';
import { type LinkCalls, TLS_RECORD_BYTES } from '../../shared/native/tls-calls.ts';
import type { Endpoint } from '../../shared/policy/address.ts';
import type { Clock } from '../runtime/clock.ts';
import { Connection } from './connection.ts';
import type { PacedLink, ReadPacer } from './read-pacer.ts';
import type { Transport, TransportEvents, Transports } from './transport.ts';

/** What a link costs while it holds no data, most of it inside OpenSSL. Measured with OpenSSL 3.0: see docs/memory.md. */
export const ADDON_LINK_BYTES = 24 * 1024;

export interface AddonTransportsDeps {
  readonly calls: LinkCalls;
  readonly clock: Pick<Clock, 'monotonicMs' | 'soon'>;
  /** All links read into it. It holds a whole read and a record more. */
  readonly inbox: Buffer;
  /** The most plaintext in each record that we write. */
  readonly recordBytes?: number | undefined;
  /** Without one, each socket is read as soon as it has something. */
  readonly pacer?: ReadPacer;
  connect(to: Endpoint): Socket;
  /** Given what a link's handlers throw. That link is then closed. */
  onBug(error: unknown): void;
}

/** TLS by the addon, on this thread. */
export function addonTransports(deps: AddonTransportsDeps): Transports {
  const { calls, clock, recordBytes, connect } = deps;
  const serve = deps.pacer?.serve ?? serveAtOnce;
  const sockets = new TlsSockets({ calls, recordBytes, serve, soon: (action) => clock.soon(action) });
  const shared = { ...deps, sockets };
  return {
    linkBytes: ADDON_LINK_BYTES,
    dial: (to) => new AddonTransport(shared, new Connection(calls, connect(to)), undefined),
    accept: (socket, credentials) => new AddonTransport(shared, new Connection(calls, socket), credentials),
    close: () => sockets.close(),
  };
}

type Shared = AddonTransportsDeps & { readonly sockets: TlsSockets };

class AddonTransport implements Transport, TlsOwner, PacedLink {
  readWindow = 0;
  readonly #shared: Shared;
  readonly #connection: Connection;
  readonly #credentials: LinkCredentials | undefined;
  #events: TransportEvents | undefined;
  #socket: TlsSocket | undefined;
  /** Of the writes that TCP has not yet taken whole. */
  #waiting: (() => void)[] | undefined;
  #isPaused = false;

  constructor(shared: Shared, connection: Connection, credentials: LinkCredentials | undefined) {
    this.#shared = shared;
    this.#connection = connection;
    this.#credentials = credentials;
  }

  get readsInTurns(): boolean {
    return true;
  }

  get descriptor(): number {
    return this.#connection.fd;
  }

  get isOpening(): boolean {
    return this.#events?.isOpening === true;
  }

  get address(): string | undefined {
    return this.#events?.remote?.host;
  }

  start(events: TransportEvents): void {
    this.#events = events;
    this.#connection.take(
      !this.#credentials,
      () => this.#begin(),
      (error) => this.failed(error),
    );
  }

  write(bytes: Buffer, done: () => void): void {
    if (this.#socket?.write(bytes, 0, bytes.length)) done();
    else this.#waiting = [...(this.#waiting ?? []), done];
  }

  pause(): void {
    this.#isPaused = true;
    this.#socket?.setReading(false);
  }

  resume(): void {
    this.#isPaused = false;
    this.#socket?.setReading(true);
  }

  destroy(): void {
    this.#events = undefined;
    this.#socket?.release();
    this.#socket = undefined;
    this.#connection.close();
  }

  certificate(): Buffer {
    return (this.#socket as TlsSocket).certificate();
  }

  exportKeyingMaterial(length: number, label: string, context: Buffer): Buffer {
    return (this.#socket as TlsSocket).exportKeyingMaterial(length, label, context);
  }

  readable(turnBytes: number): void {
    const { inbox, clock } = this.#shared;
    const allowance = this.#events?.meter?.read;
    const most = this.#events?.isCheap === false ? TLS_RECORD_BYTES : turnBytes;
    const limit = allowance ? Math.min(most, allowance.turn(clock.monotonicMs())) : most;
    if (limit > 0) {
      this.#socket?.read(inbox, 0, limit);
    } else {
      this.#socket?.setReading(false);
      allowance?.wait(() => this.#socket?.setReading(!this.#isPaused));
    }
  }

  secured(): void {
    this.#events?.secured();
  }

  received(length: number, bytes: Buffer, at: number, wireLength: number): void {
    if (length > 0) this.#shared.pacer?.noteRead(this);
    if (wireLength > 0) this.#events?.received(length, bytes, at, wireLength);
  }

  wrote(wireLength: number): void {
    this.#events?.meter?.write.spend(this.#shared.clock.monotonicMs(), wireLength);
  }

  grew(bytes: number): void {
    this.#events?.grew?.(bytes);
  }

  drained(): void {
    const waiting = this.#waiting ?? [];
    this.#waiting = undefined;
    for (const done of waiting) done();
  }

  failed(error: Error): void {
    const events = this.#events;
    this.destroy();
    events?.failed(error);
  }

  threw(error: unknown): void {
    this.#shared.onBug(error);
    this.failed(error instanceof Error ? error : new Error(String(error)));
  }

  #begin(): void {
    const { sockets, inbox } = this.#shared;
    try {
      const socket = sockets.open(this, this.#connection.fd, this.#credentials);
      this.#socket = socket;
      socket.setReading(!this.#isPaused);
      if (this.#credentials) return;
      this.#events?.connected();
      socket.read(inbox, 0, 0);
    } catch (error) {
      this.threw(error);
    }
  }
}
