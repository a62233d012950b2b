// The entry of a link thread: system calls, TLS and the link handshake, for the links that the main thread hands it.
import { parentPort, receiveMessageOnPort, workerData } from 'node:worker_threads';
import type { LinkCredentials } from '../shared/crypto/link-certs.ts';
import { type PortOwner, RingPort } from '../shared/link/ring-port.ts';
import { serveAtOnce } from '../shared/link/source.ts';
import {
  decodePayload,
  FromThread,
  type Opening,
  type ThreadSetting,
  ToThread,
  unpackCredentials,
} from '../shared/link/thread-messages.ts';
import { TlsSockets } from '../shared/link/tls-sockets.ts';
import { loadBuiltAddon } from '../shared/native/load.ts';
import type { System } from '../shared/native/system.ts';
import { MOST_TLS_BYTES, TLS_RECORD_BYTES } from '../shared/native/tls-calls.ts';
import { type LinkHost, ThreadLink } from './thread-link.ts';

class LinkThread implements PortOwner, LinkHost {
  readonly port: RingPort;
  readonly sockets: TlsSockets;
  readonly isRationed: Int32Array;
  readonly sentBytes: Int32Array;
  readonly scratch = Buffer.alloc(MOST_TLS_BYTES + TLS_RECORD_BYTES);
  readonly serve = serveAtOnce;
  readonly parked = new Set<ThreadLink>();
  readonly #links: (ThreadLink | undefined)[] = [];
  readonly #system: System;
  #credentials: LinkCredentials | undefined;

  constructor({ name, ends, isRationed, sentBytes }: ThreadSetting) {
    const { links: calls, system } = loadBuiltAddon();
    if (!calls) throw new Error('the addon has no TLS');
    calls.nameThread(name);
    this.#system = system;
    this.isRationed = isRationed;
    this.sentBytes = sentBytes;
    this.sockets = new TlsSockets({ calls, serve: serveAtOnce, soon: setImmediate });
    this.port = new RingPort(calls, ends, this);
  }

  message(kind: number, id: number, value: number, bytes: Buffer, at: number, length: number): void {
    if (kind === ToThread.CREDENTIALS) {
      this.#credentials = unpackCredentials(parentPort && receiveMessageOnPort(parentPort)?.message);
      return;
    }
    if (kind === ToThread.COLLECT) {
      this.#system.startCollecting();
      return;
    }
    if (kind === ToThread.OPEN) this.#links[id] = new ThreadLink(this, id);
    const link = this.#links[id] as ThreadLink;
    try {
      if (kind === ToThread.WRITE) link.write(bytes, at, length, value === 1);
      else if (kind === ToThread.GRANT) link.grant(value);
      else if (kind === ToThread.MUST_ASK) link.mustAsk = value === 1;
      else if (kind === ToThread.IS_CHEAP) link.isCheap = value === 1;
      else if (kind === ToThread.OPEN) link.open(value, decodePayload<Opening>(bytes, at, length), this.#credentials);
      else this.#close(link, id);
    } catch (error) {
      link.threw(error);
    }
  }

  /** Links that waited for room in the ring go on in the order in which they stopped. */
  turnEnded(): void {
    if (this.parked.size === 0) return;
    for (const link of this.parked) {
      if (!link.unpark()) break;
    }
    if (this.parked.size > 0) this.port.awaitRoom();
  }

  #close(link: ThreadLink, id: number): void {
    link.release();
    this.#links[id] = undefined;
    this.port.post(FromThread.RELEASED, id);
  }
}

new LinkThread(workerData);
