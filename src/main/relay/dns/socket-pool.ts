import { randomInt } from 'node:crypto';
import { type DnsResponse, parseResponse } from '../../../shared/dns/message.ts';
import { PeerError } from '../../../shared/errors.ts';
import type { Endpoint } from '../../../shared/policy/address.ts';
import type { DescriptorReserve } from '../../runtime/descriptor-reserve.ts';
import type { Log } from '../../runtime/log.ts';
import type { Connect, Connection } from './connections.ts';

const IDS = 0x10000;
/** One in use and one that drains, so that the port keeps changing even when descriptors are short. */
const FEWEST_SOCKETS = 2;

/** Hears of each response that bears its query's id. */
export interface Listener {
  responded(response: DnsResponse): void;
  unreachable(error: Error): void;
}

interface PooledSocket {
  readonly connection: Connection;
  readonly listeners: Map<number, Listener>;
}

export interface SocketPoolDeps {
  readonly log: Log;
  readonly reserve: Pick<DescriptorReserve, 'hasSpare'>;
  /** Something came that answers no query of ours. */
  noteStray(): void;
}

/**
 * The sockets to one nameserver (RFC 5452, section 9.2). Each query gets a socket of its own, and so a new port, until
 * the pool is full. Then queries share the newer half while the older half drains, so that nobody is refused.
 */
export class SocketPool {
  readonly #deps: SocketPoolDeps;
  readonly #to: Endpoint;
  readonly #connect: Connect;
  readonly #most: number;
  /** Oldest first. */
  readonly #sockets: PooledSocket[] = [];

  constructor(deps: SocketPoolDeps, to: Endpoint, connect: Connect, most: number) {
    this.#deps = deps;
    this.#to = to;
    this.#connect = connect;
    this.#most = most;
  }

  /** Returns the function that stops listening. A socket closes with its last listener. */
  send(encode: (id: number) => Buffer, listener: Listener): () => void {
    const socket = this.#choose();
    const { listeners } = socket;
    let id = randomInt(IDS);
    while (listeners.has(id)) id = randomInt(IDS);
    listeners.set(id, listener);
    socket.connection.send(encode(id));
    return () => {
      if (listeners.get(id) === listener) listeners.delete(id);
      if (listeners.size === 0) this.#close(socket);
    };
  }

  #choose(): PooledSocket {
    const { length } = this.#sockets;
    if (length < FEWEST_SOCKETS || (length < this.#most && this.#deps.reserve.hasSpare())) return this.#open();
    const shared = this.#sockets[randomInt(length >> 1, length)];
    return shared && shared.listeners.size < IDS / 2 ? shared : this.#open();
  }

  #open(): PooledSocket {
    const listeners = new Map<number, Listener>();
    const connection = this.#connect(this.#to, {
      received: (message) => this.#receive(listeners, message),
      failed: (error) => {
        this.#close(socket);
        for (const listener of listeners.values()) listener.unreachable(error);
        listeners.clear();
      },
    });
    const socket = { connection, listeners };
    this.#sockets.push(socket);
    return socket;
  }

  #receive(listeners: ReadonlyMap<number, Listener>, message: Buffer): void {
    try {
      const response = parseResponse(message);
      const listener = listeners.get(response.id);
      if (listener) listener.responded(response);
      else this.#deps.noteStray();
    } catch (error) {
      if (error instanceof PeerError) this.#deps.noteStray();
      else this.#deps.log.bug('reading a DNS response', error);
    }
  }

  #close(socket: PooledSocket): void {
    const index = this.#sockets.indexOf(socket);
    if (index < 0) return;
    this.#sockets.splice(index, 1);
    socket.connection.close();
  }
}
