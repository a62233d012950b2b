import type { Socket } from 'node:net';
import { NO_BYTES } from '../../../shared/bytes/encoding.ts';
import type { System } from '../../../shared/native/system.ts';
import type { Options } from '../../../shared/options/options.ts';
import type { PortSpec } from '../../../shared/options/ports.ts';
import { type Endpoint, unmapIp } from '../../../shared/policy/address.ts';
import { Policy } from '../../../shared/policy/policy.ts';
import type { Live } from '../../../shared/util/signal.ts';
import { SECOND_MS } from '../../../shared/util/time.ts';
import type { Clock } from '../../runtime/clock.ts';
import type { Listeners } from '../../runtime/listeners.ts';
import { type Log, Sensitive } from '../../runtime/log.ts';
import type { Memory } from '../../runtime/memory.ts';
import { descriptorOf } from '../../runtime/socket-internals.ts';
import type { ClientStreams } from '../streams/client-streams.ts';
import type { Entrance } from '../streams/request.ts';
import type { Dialect } from './dialect.ts';
import { answerDnsQuery } from './dns-port.ts';
import { HTTP_CONNECT } from './http-connect.ts';
import { NATD } from './natd.ts';
import { MAX_HANDSHAKE_BYTES, ProxyConnection } from './proxy-connection.ts';
import { SocksDialect } from './socks.ts';

interface Deps {
  readonly options: Live<Pick<Options, 'SocksPolicy' | 'SocksTimeout'>>;
  readonly listeners: Pick<Listeners, 'serve' | 'serveDns'>;
  readonly streams: Pick<ClientStreams, 'open'>;
  readonly system: Pick<System, 'originalDestination'> | undefined;
  readonly dormancy?: { noteActivity(): void } | undefined;
  readonly memory: Memory;
  readonly clock: Clock;
  readonly log: Log;
}

/** Serves SocksPort, HTTPTunnelPort, TransPort, NATDPort and DNSPort. */
export class EntryPorts {
  readonly #deps: Deps;
  readonly #sockets = new Set<Socket>();
  /** Two lines can be equal in every field, as with `auto`, and must still be kept apart. */
  readonly #groups = new WeakMap<PortSpec, string>();
  #lastGroup = 0;
  readonly #stops: (() => void)[];

  constructor(deps: Deps) {
    const { listeners, streams } = deps;
    this.#deps = deps;
    this.#stops = [
      listeners.serve('socks', (socket, spec) => this.#accept(socket, spec, () => socksDialect(spec))),
      listeners.serve('httptunnel', (socket, spec) => this.#accept(socket, spec, () => HTTP_CONNECT)),
      listeners.serve('trans', (socket, spec) => this.#accept(socket, spec, () => this.#transparentDialect(socket))),
      listeners.serve('natd', (socket, spec) => this.#accept(socket, spec, () => NATD)),
      listeners.serveDns((datagram, from, reply, spec) => {
        const entrance = this.#admit(spec, { host: unmapIp(from.address), port: from.port });
        if (entrance) answerDnsQuery(streams, datagram, entrance, reply);
      }),
    ];
  }

  close(): void {
    for (const stop of this.#stops) stop();
    for (const socket of this.#sockets) socket.destroy();
  }

  #accept(socket: Socket, spec: PortSpec, makeDialect: () => Dialect | undefined): void {
    const { memory, options } = this.#deps;
    const { remoteAddress, remotePort = 0 } = socket;
    const source = remoteAddress === undefined ? undefined : { host: unmapIp(remoteAddress), port: remotePort };
    // A TCP connection that has no address has already been reset, and must not slip past the policy.
    const entrance = (source || spec.path !== undefined) && this.#admit(spec, source);
    const dialect = entrance && makeDialect();
    if (!entrance || !dialect) return void socket.destroy();
    this.#sockets.add(socket);
    socket.on('close', () => this.#sockets.delete(socket));
    new ProxyConnection(this.#deps, socket, dialect, entrance).start(options.current.SocksTimeout * SECOND_MS);
    memory.capacity.adopt(socket, source?.host ?? '', memory.accounts.streams, MAX_HANDSHAKE_BYTES);
  }

  #admit(spec: PortSpec, source: Endpoint | undefined): Entrance | undefined {
    const { options, log } = this.#deps;
    if (source && !new Policy(options.current.SocksPolicy).allows(source.host)) {
      const parts = ['Denying a connection from ', new Sensitive(source.host, 'client'), ': SocksPolicy forbids it.'];
      log.limited('SocksPolicy', 5, 'notice', 'app', ...parts);
      return undefined;
    }
    this.#deps.dormancy?.noteActivity();
    const own = this.#groups.get(spec) ?? `port ${++this.#lastGroup}`;
    this.#groups.set(spec, own);
    return { flags: spec.flags, group: spec.sessionGroup ?? own, source };
  }

  #transparentDialect(socket: Socket): Dialect | undefined {
    const { system, log } = this.#deps;
    const original = system?.originalDestination(descriptorOf(socket));
    const host = original && unmapIp(original.address);
    if (!original || !host || (original.port === socket.localPort && host === unmapIp(socket.localAddress ?? host))) {
      const why = system ? 'the firewall did not redirect it' : 'TransPort needs the C kernel, which is not built';
      log.limited('TransPort', 5, 'warn', 'app', `Refusing a connection to the TransPort: ${why}.`);
      return undefined;
    }
    const request = { protocol: 'trans', command: 'connect', host, port: original.port } as const;
    return { read: () => ({ is: 'request', used: 0, request }), success: () => NO_BYTES, failure: () => NO_BYTES };
  }
}

function socksDialect({ flags }: PortSpec): Dialect {
  return new SocksDialect({
    prefersNoAuth: flags.has('PreferSOCKSNoAuth'),
    extendedErrors: flags.has('ExtendedErrors'),
  });
}
