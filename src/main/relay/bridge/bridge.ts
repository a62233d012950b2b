import type { Socket } from 'node:net';
import { join } from 'node:path';
import { OperatorError } from '../../../shared/errors.ts';
import type { Options } from '../../../shared/options/options.ts';
import { type Endpoint, isIpv6 } from '../../../shared/policy/address.ts';
import type { Live } from '../../../shared/util/signal.ts';
import type { ProcessDeps } from '../../link/pluggable/transport-process.ts';
import type { Listeners } from '../../runtime/listeners.ts';
import type { Memory } from '../../runtime/memory.ts';
import type { StateFile } from '../../runtime/state-file.ts';
import { FAMILIES, isUnspecifiedIp, type OwnAddress } from '../life/own-address.ts';
import { writeBridgeLines } from './bridge-lines.ts';
import type { TransportClient } from './ext-or-handshake.ts';
import { ExtOrPort } from './ext-or-port.ts';
import { type Handover, ServerTransports, type TransportOption } from './server-transports.ts';

type BridgeOption =
  'BridgeRelay' | 'DisableNetwork' | 'ExtORPort' | 'ExtORPortCookieAuthFile' | 'ExtORPortCookieAuthFileGroupReadable';

/** What tor writes in `bridgelines`, for the operator to fill in. */
const UNKNOWN_ADDRESS = '<IP ADDRESS>';

interface BridgeDeps extends ProcessDeps {
  readonly memory: Memory;
  readonly state: StateFile;
  readonly listeners: Listeners;
  readonly options: Live<Pick<Options, BridgeOption | TransportOption>>;
  readonly address: OwnAddress;
  readonly dataDirectory: string;
  readonly rsaId: Buffer;
  readonly onClient: (socket: Socket, client: TransportClient) => void;
}

/** The ways into a bridge other than its ORPort. With no transport and no ExtORPort configured, it does nothing. */
export class Bridge {
  readonly transports: ServerTransports;
  readonly #deps: BridgeDeps;
  readonly #extOrPort: ExtOrPort;
  readonly #stops: (() => void)[];
  #lastHandover: Handover | undefined;

  /** Throws an OperatorError if the Extended ORPort's cookie cannot be written. */
  constructor(deps: BridgeDeps) {
    const { address, listeners, options } = deps;
    this.#deps = deps;
    this.#extOrPort = new ExtOrPort(deps);
    this.transports = new ServerTransports({ ...deps, handover: () => this.#handover() });
    this.#configure();
    this.#stops = [
      listeners.serve('extor', (socket) => this.#extOrPort.accept(socket)),
      options.changed.on(() => this.#reload()),
      listeners.changed.on(() => this.transports.configure()),
      ...[address, this.transports].map(({ changed }) => changed.on(() => this.#writeLines())),
    ];
  }

  close(): Promise<void> {
    for (const stop of this.#stops) stop();
    this.#extOrPort.close();
    return this.transports.close();
  }

  get #cookiePath(): string {
    const { options, dataDirectory } = this.#deps;
    return options.current.ExtORPortCookieAuthFile ?? join(dataDirectory, 'extended_orport_auth_cookie');
  }

  #configure(): void {
    const { ExtORPort, ExtORPortCookieAuthFileGroupReadable } = this.#deps.options.current;
    if (ExtORPort.length > 0) this.#extOrPort.writeCookie(this.#cookiePath, ExtORPortCookieAuthFileGroupReadable);
    this.transports.configure();
    this.#writeLines();
  }

  #reload(): void {
    try {
      this.#configure();
    } catch (error) {
      if (!(error instanceof OperatorError)) throw error;
      this.#deps.log.warn('config', error.message);
    }
  }

  #handover(): Handover | undefined {
    if (this.#deps.options.current.DisableNetwork) return undefined;
    const orPort = this.#localEndpoint('or');
    // A graceful shutdown closes the listeners, and the transports must go on carrying the open connections.
    if (orPort) this.#lastHandover = { orPort, extOrPort: this.#localEndpoint('extor'), cookiePath: this.#cookiePath };
    return this.#lastHandover;
  }

  #localEndpoint(kind: 'or' | 'extor'): Endpoint | undefined {
    const [{ host, port } = {}] = this.#deps.listeners.bound(kind);
    if (host === undefined || port === undefined) return undefined;
    return { host: isUnspecifiedIp(host) ? (isIpv6(host) ? '::1' : '127.0.0.1') : host, port };
  }

  #writeLines(): void {
    const { address, dataDirectory, log, options, rsaId } = this.#deps;
    if (!options.current.BridgeRelay) return;
    const known = FAMILIES.flatMap((family) => address.orPort(family) ?? []);
    const ports = FAMILIES.flatMap((family) => address.advertised(family)?.port ?? []);
    const orPorts = known.length > 0 ? known : ports.slice(0, 1).map((port) => ({ host: UNKNOWN_ADDRESS, port }));
    const transports = this.transports.served(known[0]?.host ?? UNKNOWN_ADDRESS);
    writeBridgeLines(log, dataDirectory, { rsaId, orPorts, transports });
  }
}
