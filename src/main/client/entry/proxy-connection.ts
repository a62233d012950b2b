import type { Socket } from 'node:net';
import { NO_BYTES } from '../../../shared/bytes/encoding.ts';
import { spliceSocket } from '../../circuit/splice.ts';
import type { Stream } from '../../circuit/stream.ts';
import type { Clock, Timer } from '../../runtime/clock.ts';
import type { Log } from '../../runtime/log.ts';
import type { ClientStream } from '../streams/client-stream.ts';
import type { ClientStreams } from '../streams/client-streams.ts';
import type { StreamFailure } from '../streams/failure.ts';
import type { Answer, Application, Entrance, Request } from '../streams/request.ts';
import type { Dialect } from './dialect.ts';

export const MAX_HANDSHAKE_BYTES = 8192;
/** Past this we stop reading until the far end has connected. */
const EARLY_BYTES = 16 * 1024;

interface Deps {
  readonly streams: Pick<ClientStreams, 'open'>;
  readonly clock: Clock;
  readonly log: Log;
}

/** An application's connection, from its first byte until it is joined to a stream or turned away. */
export class ProxyConnection implements Application {
  readonly #deps: Deps;
  readonly #socket: Socket;
  readonly #dialect: Dialect;
  readonly #entrance: Entrance;
  #unread: Buffer = NO_BYTES;
  #earlyBytes = 0;
  #request: Request | undefined;
  #stream: ClientStream | undefined;
  #deadline: Timer | undefined;

  constructor(deps: Deps, socket: Socket, dialect: Dialect, entrance: Entrance) {
    this.#deps = deps;
    this.#socket = socket;
    this.#dialect = dialect;
    this.#entrance = entrance;
  }

  start(handshakeMs: number): void {
    const socket = this.#socket;
    this.#deadline = this.#deps.clock.after(handshakeMs, () => socket.destroy());
    socket.setNoDelay(true).on('data', this.#onData).on('end', this.#onEnd).on('close', this.#onClose).resume();
    this.#onData(NO_BYTES);
  }

  connected(stream: Stream): void {
    this.#letGo().pause().write(this.#dialect.success());
    spliceSocket(stream, this.#socket);
  }

  resolved(answer: Answer): void {
    this.#finish(this.#dialect.success(answer));
  }

  failed(failure: StreamFailure): void {
    this.#finish(this.#dialect.failure(failure));
  }

  readonly #onData = (chunk: Buffer): void => {
    try {
      if (this.#request) this.#takeEarly(chunk);
      else this.#takeHandshake(chunk);
    } catch (error) {
      this.#deps.log.bug('reading a proxy request', error);
      this.#socket.destroy();
    }
  };

  /** An application that has said all it had to say still gets it delivered, or gets its answer. */
  readonly #onEnd = (): void => {
    if (!this.#request || (this.#request.command === 'connect' && this.#earlyBytes === 0)) this.#socket.destroySoon();
  };

  readonly #onClose = (): void => {
    this.#letGo();
    this.#stream?.close();
  };

  #takeHandshake(chunk: Buffer): void {
    this.#unread = Buffer.concat([this.#unread, chunk]);
    let step = this.#dialect.read(this.#unread.subarray(0, MAX_HANDSHAKE_BYTES));
    while (step.is === 'negotiation') {
      this.#socket.write(step.reply);
      this.#unread = this.#unread.subarray(step.used);
      step = this.#dialect.read(this.#unread.subarray(0, MAX_HANDSHAKE_BYTES));
    }
    if (step.is === 'request') {
      const early = this.#unread.subarray(step.used);
      this.#unread = NO_BYTES;
      this.#deadline?.cancel();
      this.#request = step.request;
      this.#stream = this.#deps.streams.open(step.request, this.#entrance, this);
      this.#takeEarly(early);
    } else if (step.is === 'refusal') {
      this.#refuse(step.why, step.reply);
    } else if (this.#unread.length >= MAX_HANDSHAKE_BYTES) {
      this.#refuse('the request is too long', NO_BYTES);
    }
  }

  #takeEarly(chunk: Buffer): void {
    if (chunk.length === 0 || !this.#stream?.isWaiting) return;
    this.#stream.sendEarly(chunk);
    this.#earlyBytes += chunk.length;
    if (this.#earlyBytes >= EARLY_BYTES) this.#socket.pause();
  }

  #refuse(why: string, reply: Buffer): void {
    this.#deps.log.limited('proxy request', 5, 'warn', 'app', `Refusing a connection from an application: ${why}.`);
    this.#finish(reply);
  }

  #finish(reply: Buffer): void {
    const socket = this.#letGo();
    if (!socket.writable) return;
    socket.write(reply);
    socket.resume().destroySoon();
  }

  #letGo(): Socket {
    this.#deadline?.cancel();
    return this.#socket.off('data', this.#onData).off('end', this.#onEnd).off('close', this.#onClose);
  }
}
