import { readFileSync } from 'node:fs';
import { Socket } from 'node:net';
import { PeerError } from '../../shared/errors.ts';
import type { System } from '../../shared/native/system.ts';
import type { Options } from '../../shared/options/options.ts';
import { type Detour, type Route, type RouteOptions, routeTo } from '../../shared/options/routes.ts';
import { type Endpoint, isIpv6, isLoopbackIp, parseIp } from '../../shared/policy/address.ts';
import { type Live, Signal } from '../../shared/util/signal.ts';
import type { DescriptorReserve } from './descriptor-reserve.ts';
import { descriptorOf } from './socket-internals.ts';
import { ReserveReached, type SocketShortage } from './socket-shortage.ts';
import { Tunnel } from './tunnel.ts';

type Settings = RouteOptions &
  Pick<
    Options,
    | 'OutboundBindAddress'
    | 'OutboundBindAddressOR'
    | 'OutboundBindAddressExit'
    | 'ConstrainedSockets'
    | 'ConstrainedSockSize'
  >;

/** Linux's default. */
const USUAL_SOURCE_PORTS = 28_232;

export type Purpose = 'or' | 'dir' | 'exit';

const DIRECT: Route = { is: 'direct' };

export interface DetourRequest {
  readonly tunnel: Tunnel;
  readonly to: Endpoint;
  readonly route: Detour;
  /** Connects the tunnel to the proxy or the transport, at an IP address. */
  dial(first: Endpoint): void;
}

interface OutboundDeps {
  readonly options: Live<Settings>;
  readonly system: Pick<System, 'setSocketBuffers' | 'openBoundSocket'> | undefined;
  readonly reserve: Pick<DescriptorReserve, 'mayOpen'>;
  readonly shortage: SocketShortage;
}

/**
 * Opens a node's outgoing TCP connections from the configured source address, and counts them. Nothing else dials the
 * Tor network, so it is here that bridges and proxies are enforced: an address has one route, with none to fall back on.
 */
export class Outbound {
  readonly counts = { or: perFamily(), dir: perFamily(), exit: perFamily() };
  /** A socket for a link has begun to connect. */
  readonly linkDialled = new Signal<Socket>();
  readonly exitDialled = new Signal<Socket>();
  /** A connection has begun to dial its proxy or transport, or has reached it. */
  readonly detoured = new Signal<{ via: Detour['is']; isReached: boolean }>();
  /** A route has changed or a transport has come up, so what has failed may now work. */
  readonly rerouted = new Signal();
  /** Until it is set, whatever needs a proxy or a transport fails. */
  openDetour: ((request: DetourRequest) => Promise<void>) | undefined;
  /** How many connections there can be to one address and port. */
  readonly sourcePortCount = readSourcePortCount();
  readonly #deps: OutboundDeps;
  /** The open connections to DirPorts, and where each leads. */
  readonly #toDirPorts = new Map<Socket, Endpoint>();

  constructor(deps: OutboundDeps) {
    this.#deps = deps;
  }

  /** `to.host` is an IP address, so nothing is resolved. A failure comes as the socket's 'error'. */
  connect(to: Endpoint, purpose: Purpose): Socket {
    const route = this.#routeTo(to, purpose);
    const socket = route.is === 'direct' ? this.#open(to, purpose) : this.#tunnel(to, purpose, route);
    if (purpose === 'or') this.linkDialled.emit(socket);
    if (purpose === 'exit') this.exitDialled.emit(socket);
    if (purpose !== 'dir') return socket;
    this.#toDirPorts.set(socket, to);
    socket.once('close', () => this.#toDirPorts.delete(socket));
    return socket;
  }

  /** Ends the connections to these DirPorts. Links are ended through their channels. */
  abandon(isUnwanted: (to: Endpoint) => boolean): void {
    for (const [socket, to] of this.#toDirPorts) if (isUnwanted(to)) socket.destroy(new PeerError('we gave it up'));
  }

  /** Applies ConstrainedSockets, to an accepted socket too. */
  constrain(socket: Socket): void {
    const { ConstrainedSockets, ConstrainedSockSize } = this.#deps.options.current;
    const descriptor = descriptorOf(socket);
    if (ConstrainedSockets && descriptor >= 0) this.#deps.system?.setSocketBuffers(descriptor, ConstrainedSockSize);
  }

  /** As in tor, a proxy is not for an exit's streams. */
  #routeTo(to: Endpoint, purpose: Purpose): Route {
    const options = this.#deps.options.current;
    if (purpose === 'or' || !options.UseBridges) return purpose === 'exit' ? DIRECT : routeTo(options, to);
    return { is: 'forbidden', why: 'UseBridges is set, so only links are opened' };
  }

  #tunnel(to: Endpoint, purpose: Purpose, route: Exclude<Route, { is: 'direct' }>): Tunnel {
    const tunnel = new Tunnel();
    const open = async (): Promise<void> => {
      if (route.is === 'forbidden') throw new PeerError(route.why);
      if (!this.openDetour) throw new PeerError('proxies are not available');
      const dial = (first: Endpoint): void => {
        // Node would bring a destroyed socket back to life.
        if (tunnel.destroyed) return;
        if (!this.#deps.reserve.mayOpen()) return void tunnel.destroy(new ReserveReached());
        const localAddress = this.#sourceFor(first.host, purpose);
        this.#watch(tunnel, first, purpose);
        tunnel.once('reached', () => this.detoured.emit({ via: route.is, isReached: true }));
        tunnel.connect({ ...first, ...(localAddress && { localAddress }) }).setNoDelay(true);
        this.detoured.emit({ via: route.is, isReached: false });
      };
      await this.openDetour({ tunnel, to, route, dial });
    };
    open().catch((error) => tunnel.destroy(error));
    return tunnel.on('error', () => {});
  }

  #watch(socket: Socket, first: Endpoint, purpose: Purpose): void {
    const count = this.counts[purpose][isIpv6(first.host) ? 6 : 4];
    count.created++;
    count.open++;
    socket.once('close', () => count.open--);
    socket.on('error', (error) => this.#deps.shortage.noteDial(error, first));
    if (this.#deps.options.current.UseBridges) socket.prependListener('error', dropAddress);
    if (this.#deps.options.current.ConstrainedSockets)
      socket.prependOnceListener('connect', () => this.constrain(socket));
  }

  #open(to: Endpoint, purpose: Purpose): Socket {
    const { host, port } = to;
    const { system, reserve } = this.#deps;
    const localAddress = this.#sourceFor(host, purpose);
    const mayOpen = reserve.mayOpen();
    // Node's own bind would take a source port for this socket alone, when each can serve every destination at once.
    const fd = (mayOpen && localAddress && system?.openBoundSocket(localAddress)) || -1;
    const socket = new Socket({ allowHalfOpen: true, ...(fd >= 0 && { fd }) });
    // Node dials in the next tick too, after this.
    if (!mayOpen) process.nextTick(() => socket.destroy(new ReserveReached()));
    this.#watch(socket, to, purpose);
    return socket.connect({ host, port, ...(fd < 0 && localAddress && { localAddress }) }).setNoDelay(true);
  }

  /** As in tor, the source address does not apply to loopback, which other addresses cannot reach. */
  #sourceFor(host: string, purpose: Purpose): string | undefined {
    const options = this.#deps.options.current;
    const specific = purpose === 'exit' ? options.OutboundBindAddressExit : options.OutboundBindAddressOR;
    const source = [...specific, ...options.OutboundBindAddress]
      .map(parseIp)
      .find((ip) => ip && isIpv6(ip) === isIpv6(host));
    return source && !isLoopbackIp(host) ? source : undefined;
  }
}

/** Node ends a dial's error with the address, which would carry a bridge's into the log. */
function dropAddress(error: NodeJS.ErrnoException): void {
  if (error.syscall === 'connect') error.message = `connect ${error.code}`;
}

function readSourcePortCount(): number {
  try {
    const [first = 0, last = 0] = readFileSync('/proc/sys/net/ipv4/ip_local_port_range', 'latin1').split(/\s+/);
    return Number(last) - Number(first) + 1;
  } catch {
    return USUAL_SOURCE_PORTS;
  }
}

function perFamily(): Record<4 | 6, { created: number; open: number }> {
  return { 4: { created: 0, open: 0 }, 6: { created: 0, open: 0 } };
}
