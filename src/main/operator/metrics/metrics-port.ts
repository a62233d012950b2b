import type { Socket } from 'node:net';
import type { Options } from '../../../shared/options/options.ts';
import { peerOf, unmapIp } from '../../../shared/policy/address.ts';
import { Policy } from '../../../shared/policy/policy.ts';
import { Shares } from '../../../shared/util/shares.ts';
import type { Live } from '../../../shared/util/signal.ts';
import { SECOND_MS } from '../../../shared/util/time.ts';
import type { Clock } from '../../runtime/clock.ts';
import type { Listeners } from '../../runtime/listeners.ts';
import { type Log, Sensitive } from '../../runtime/log.ts';
import { formatMetrics, type Metric } from './exposition.ts';

const MAX_CONNECTIONS = 32;
const MAX_REQUEST_BYTES = 8192;
const LIFETIME_MS = 30 * SECOND_MS;

interface Deps {
  readonly options: Live<Pick<Options, 'MetricsPortPolicy'>>;
  readonly listeners: Pick<Listeners, 'serve'>;
  readonly clock: Clock;
  readonly log: Log;
  readonly collect: () => Promise<Metric[]>;
}

/** Answers `GET /metrics`, once on each connection, to those whom MetricsPortPolicy accepts. */
export class MetricsPort {
  readonly #deps: Deps;
  readonly #sockets = new Shares<Socket>();
  #page: Promise<string> | undefined;
  readonly #stopServing: () => void;

  constructor(deps: Deps) {
    this.#deps = deps;
    this.#stopServing = deps.listeners.serve('metrics', (socket) => this.#accept(socket));
  }

  close(): void {
    this.#stopServing();
    for (const socket of this.#sockets) socket.destroy();
  }

  #accept(socket: Socket): void {
    const { options, clock, log } = this.#deps;
    const address = socket.remoteAddress && unmapIp(socket.remoteAddress);
    if (!address || new Policy(options.current.MetricsPortPolicy).decide(address) !== 'accept') {
      const parts = ['MetricsPortPolicy does not accept ', new Sensitive(address ?? 'a closed connection'), '.'];
      log.limited('metrics refused', 600, 'notice', 'net', ...parts);
      socket.destroy();
      return;
    }
    this.#sockets.add(socket, [peerOf(address)]);
    const loser = this.#sockets.size > MAX_CONNECTIONS ? this.#sockets.ofHeaviest('oldest') : undefined;
    if (loser && this.#sockets.delete(loser)) loser.destroy();
    const deadline = clock.after(LIFETIME_MS, () => socket.destroy());
    socket.on('close', () => {
      deadline.cancel();
      this.#sockets.delete(socket);
    });
    this.#readRequest(socket);
  }

  #readRequest(socket: Socket): void {
    let request = '';
    const onEnd = (): void => void socket.destroy();
    const onData = (chunk: Buffer): void => {
      request = (request + chunk.toString('latin1', 0, MAX_REQUEST_BYTES)).slice(0, MAX_REQUEST_BYTES);
      const isComplete = /\n\r?\n/.test(request);
      if (!isComplete && request.length < MAX_REQUEST_BYTES) return;
      socket.off('data', onData).off('end', onEnd);
      void this.#answer(isComplete ? request : '').then((answer) => socket.end(answer));
    };
    socket.on('data', onData).on('end', onEnd).resume();
  }

  /** The figures are gathered at most once in a turn of the loop, however many ask. */
  #sharedPage(): Promise<string> {
    const { clock, collect } = this.#deps;
    this.#page ??= new Promise<void>((resolve) => clock.soon(resolve)).then(async () => {
      this.#page = undefined;
      return formatMetrics(await collect());
    });
    return this.#page;
  }

  async #answer(request: string): Promise<string> {
    const [, method, path] = /^(\S+) ([^\s?]+)(?:\?\S*)? HTTP\/1\.\d\r?\n/.exec(request) ?? [];
    if (method === undefined) return response('400 Bad Request');
    if (method !== 'GET') return response('405 Method Not Allowed');
    if (path !== '/metrics') return response('404 Not Found');
    try {
      return response('200 OK', await this.#sharedPage());
    } catch (error) {
      this.#deps.log.bug('collecting metrics', error);
      return response('500 Internal Server Error');
    }
  }
}

function response(status: string, body = ''): string {
  const headers = `Content-Type: text/plain; charset=utf-8\r\nContent-Length: ${Buffer.byteLength(body)}`;
  return `HTTP/1.0 ${status}\r\n${headers}\r\n\r\n${body}`;
}
