import { randomBytes } from 'node:crypto';
import type { Socket } from 'node:net';
import { messageOf, OperatorError, PeerError } from '../../../shared/errors.ts';
import { peerOf } from '../../../shared/policy/address.ts';
import { Shares } from '../../../shared/util/shares.ts';
import { SECOND_MS } from '../../../shared/util/time.ts';
import type { Clock } from '../../runtime/clock.ts';
import { replaceFileSync } from '../../runtime/files.ts';
import type { Log } from '../../runtime/log.ts';
import type { Memory } from '../../runtime/memory.ts';
import { ExtOrHandshake, type TransportClient } from './ext-or-handshake.ts';

const COOKIE_HEADER = '! Extended ORPort Auth Cookie !\n';
const COOKIE_BYTES = 32;
const HANDSHAKE_TIMEOUT_MS = 30 * SECOND_MS;
const MAX_HANDSHAKES = 256;
/** The socket, and its read buffer when full. */
const HANDSHAKE_BYTES = 128 * 1024;

interface ExtOrPortDeps {
  readonly clock: Clock;
  readonly log: Log;
  readonly memory: Memory;
  /** Takes over a connection on which TLS comes next. */
  readonly onClient: (socket: Socket, client: TransportClient) => void;
}

/** The Extended ORPort, where a pluggable transport says who each client is before it passes their bytes on. */
export class ExtOrPort {
  readonly #deps: ExtOrPortDeps;
  readonly #cookie = randomBytes(COOKIE_BYTES);
  /** Sockets that are still in the handshake, and the function that lets go of each. */
  readonly #handshakes = new Map<Socket, () => void>();
  /** Those of them that have not shown the cookie, by address. They go first when there is no room. */
  readonly #strangers = new Shares<Socket>();

  constructor(deps: ExtOrPortDeps) {
    this.#deps = deps;
  }

  writeCookie(path: string, isGroupReadable: boolean): void {
    try {
      replaceFileSync(path, Buffer.concat([Buffer.from(COOKIE_HEADER), this.#cookie]), isGroupReadable ? 0o640 : 0o600);
    } catch (error) {
      throw new OperatorError(`Cannot write the Extended ORPort's cookie to ${path}: ${messageOf(error)}`);
    }
  }

  accept(socket: Socket): void {
    const { clock, memory } = this.#deps;
    socket.on('error', () => socket.destroy());
    const [oldest] = this.#handshakes.keys();
    if (oldest && this.#handshakes.size >= MAX_HANDSHAKES) this.#drop(this.#strangers.ofHeaviest('oldest') ?? oldest);
    this.#strangers.add(socket, [peerOf(socket.remoteAddress ?? '')]);
    const handshake = new ExtOrHandshake(this.#cookie);
    const read = (): void => this.#read(socket, handshake);
    const drop = (): void => this.#drop(socket);
    const timer = clock.after(HANDSHAKE_TIMEOUT_MS, drop);
    memory.accounts.handshakes.charge(HANDSHAKE_BYTES);
    this.#handshakes.set(socket, () => {
      this.#handshakes.delete(socket);
      this.#strangers.delete(socket);
      memory.accounts.handshakes.release(HANDSHAKE_BYTES);
      timer.cancel();
      socket.off('readable', read).off('end', drop).off('close', drop);
    });
    socket.on('readable', read).on('end', drop).on('close', drop).write(handshake.greeting);
  }

  close(): void {
    for (const socket of this.#handshakes.keys()) this.#drop(socket);
  }

  #read(socket: Socket, handshake: ExtOrHandshake): void {
    const { log } = this.#deps;
    try {
      while (handshake.wanted > 0) {
        const bytes: Buffer | null = socket.read(handshake.wanted);
        if (bytes === null) return;
        if (bytes.length < handshake.wanted) throw new PeerError('it closed in the middle of a message');
        const reply = handshake.receive(bytes);
        if (handshake.isTrusted) this.#strangers.delete(socket);
        if (reply.length > 0 && handshake.wanted > 0) socket.write(reply);
        else if (handshake.wanted === 0) this.#finish(socket, handshake, reply);
      }
    } catch (error) {
      if (error instanceof PeerError) log.peerFault('Closing an Extended ORPort connection: ', error.message);
      else log.bug('reading from the Extended ORPort', error);
      this.#drop(socket);
    }
  }

  #finish(socket: Socket, handshake: ExtOrHandshake, lastReply: Buffer): void {
    const { log, onClient } = this.#deps;
    socket.write(lastReply);
    if (!handshake.succeeded) {
      log.limited(
        'wrong ExtORPort cookie',
        60,
        'warn',
        'net',
        'A connection to the Extended ORPort had the wrong cookie.',
      );
      this.#drop(socket);
      return;
    }
    if (socket.readableLength > 0) throw new PeerError('it sent data before OKAY');
    this.#handshakes.get(socket)?.();
    onClient(socket, handshake.client);
  }

  #drop(socket: Socket): void {
    this.#handshakes.get(socket)?.();
    socket.destroy();
  }
}
