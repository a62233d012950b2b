import type { Socket } from 'node:net';
import { PeerError, systemError } from '../../shared/errors.ts';
import type { LinkCalls } from '../../shared/native/tls-calls.ts';
import { descriptorOf } from '../runtime/socket-internals.ts';

/**
 * A link's TCP connection. Node's `net` accepts or dials it; then we keep a duplicate of its file descriptor and let
 * the Socket go, which would cost every link some kilobytes.
 */
export class Connection {
  /** -1 until it is connected, and once it is closed. */
  fd = -1;
  readonly #calls: LinkCalls;
  #socket: Socket | undefined;
  /** Those who count open sockets, and were listening for this one's end. */
  #onClosed: (() => void)[] | undefined;

  constructor(calls: LinkCalls, socket: Socket) {
    this.#calls = calls;
    this.#socket = socket;
  }

  /** Calls one of the two, once, unless it is closed first. Neither is called before this has returned. */
  take(isDialled: boolean, taken: () => void, failed: (error: Error) => void): void {
    const socket = this.#socket as Socket;
    const fail = (error: Error): void => {
      if (this.#socket === socket) failed(error);
    };
    const hangUp = (): void => fail(new PeerError('the peer closed the connection'));
    const take = (): void => {
      if (this.#socket !== socket || socket.destroyed) return;
      socket.setNoDelay(true);
      const fd = this.#calls.duplicate(descriptorOf(socket));
      if (fd < 0) {
        fail(systemError(-fd));
        return;
      }
      this.fd = fd;
      this.#socket = undefined;
      this.#onClosed = socket.off('close', hangUp).listeners('close') as (() => void)[];
      socket.removeAllListeners('close').destroy();
      taken();
    };
    socket.on('error', fail).on('close', hangUp);
    if (isDialled) socket.pause().once('connect', take);
    else process.nextTick(take);
  }

  close(): void {
    this.#socket?.destroy();
    this.#socket = undefined;
    if (this.fd < 0) return;
    this.#calls.close(this.fd);
    this.fd = -1;
    for (const listener of this.#onClosed ?? []) listener();
  }
}
