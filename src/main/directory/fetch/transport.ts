import type { Duplex } from 'node:stream';
import { toHex } from '../../../shared/bytes/encoding.ts';
import { messageOf, PeerError } from '../../../shared/errors.ts';
import { type Endpoint, formatEndpoint } from '../../../shared/policy/address.ts';
import { type Live, Signal } from '../../../shared/util/signal.ts';
import { MINUTE_MS } from '../../../shared/util/time.ts';
import type { Clock } from '../../runtime/clock.ts';
import { Sensitive } from '../../runtime/log.ts';
import type { Memory } from '../../runtime/memory.ts';
import type { ClockSkew, OpenDirStream } from '../directory.ts';
import { type DirRequest, type DirResponse, dirRequest } from '../http/client.ts';
import type { DirSettings } from '../settings.ts';
import type { Source } from './sources.ts';

interface TransportDeps {
  readonly clock: Clock;
  readonly memory: Memory;
  readonly settings: Live<DirSettings>;
  readonly openDirStream: OpenDirStream;
  openDirPort(endpoint: Endpoint): Duplex | Promise<Duplex>;
  onSkew(skew: ClockSkew): void;
}

const TOLERATED_SKEW_MS = 30 * MINUTE_MS;

/** No answer came, as opposed to one that we did not like. */
export class Unreachable extends PeerError {}

/** Give it to the log as a part of its own, so that SafeLogging decides whether a bridge is named. */
export function describeSource({ target, dirPort, isBridge }: Source): string | Sensitive {
  const endpoint = dirPort ?? target.orPorts[0];
  const name = endpoint ? formatEndpoint(endpoint) : `$${toHex(target.rsaId)}`;
  return isBridge ? new Sensitive(name, 'client') : name;
}

/** Carries requests to directory servers, and ends those under way when it is closed. */
export class Transport {
  readonly opened = new Signal<Duplex>();
  readonly #streams = new Set<Duplex>();
  #isClosed = false;
  readonly #deps: TransportDeps;

  constructor(deps: TransportDeps) {
    this.#deps = deps;
  }

  async open({ target, dirPort }: Source, anonymous = false): Promise<Duplex> {
    try {
      if (this.#isClosed || this.#deps.settings.current.isOffline) throw new Error('the network is disabled');
      const stream = await (dirPort ? this.#deps.openDirPort(dirPort) : this.#deps.openDirStream(target, anonymous));
      // A request on the stream reports its errors.
      this.#streams.add(stream.on('error', () => {}).on('close', () => this.#streams.delete(stream)));
      if (this.#isClosed) stream.destroy();
      this.opened.emit(stream);
      return stream;
    } catch (error) {
      throw new Unreachable(messageOf(error));
    }
  }

  /** Opens a stream unless it is given one. */
  async request(source: Source, request: DirRequest, opened?: Duplex): Promise<DirResponse> {
    const stream = opened ?? (await this.open(source, request.anonymous));
    const { stallMs, authorities } = this.#deps.settings.current;
    const account = this.#deps.memory.accounts.directory;
    let hasAnswered = false;
    const onStatus = (status: number): void => {
      hasAnswered = true;
      request.onStatus?.(status);
    };
    // Some authorities' DirPorts are behind a web server that picks the site by name.
    const headers = { Host: source.dirPort && formatEndpoint(source.dirPort), ...request.headers };
    const response = await dirRequest(
      stream,
      { ...request, headers, account, stallMs, onStatus },
      this.#deps.clock,
    ).catch((error) => {
      throw error instanceof PeerError && !hasAnswered ? new Unreachable(error.message) : error;
    });
    const { skewMs = 0 } = response;
    if (Math.abs(skewMs) > TOLERATED_SKEW_MS && authorities.some(({ rsaId }) => rsaId.equals(source.target.rsaId))) {
      this.#deps.onSkew({ skewMs, source: `DIRSERV:${describeSource(source)}` });
    }
    return response;
  }

  /** The body of a 200; any other status is a PeerError. */
  async download(source: Source, request: DirRequest, opened?: Duplex): Promise<Buffer> {
    const { status, reason, body } = await this.request(source, request, opened);
    if (status !== 200) throw new PeerError(`the server said ${status} ${reason}`);
    return body;
  }

  close(): void {
    this.#isClosed = true;
    for (const stream of this.#streams) stream.destroy();
  }
}
