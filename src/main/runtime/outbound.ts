import { Socket } from 'node:net';
import type { System } from '../../shared/native/system.ts';
import type { Options } from '../../shared/options/options.ts';
import { type Endpoint, isIpv6, isLoopbackIp, parseIp } from '../../shared/policy/address.ts';
import { type Live, Signal } from '../../shared/util/signal.ts';
import type { DescriptorReserve } from './descriptor-reserve.ts';
import { descriptorOf } from './socket-internals.ts';
import { ReserveReached, type SocketShortage } from './socket-shortage.ts';

type Settings = Pick<
  Options,
  | 'OutboundBindAddress'
  | 'OutboundBindAddressOR'
  | 'OutboundBindAddressExit'
  | 'ConstrainedSockets'
  | 'ConstrainedSockSize'
>;

export type Purpose = 'or' | 'dir' | 'exit';

interface OutboundDeps {
  readonly options: Live<Settings>;
  readonly system: Pick<System, 'setSocketBuffers' | 'openBoundSocket'> | undefined;
  readonly reserve: Pick<DescriptorReserve, 'mayOpen'>;
  readonly shortage: SocketShortage;
}

/** Opens a node's outgoing TCP connections from the configured source address, and counts them. */
export class Outbound {
  readonly counts = { or: perFamily(), dir: perFamily(), exit: perFamily() };
  /** A socket for a link has begun to connect. */
  readonly linkDialled = new Signal<Socket>();
  readonly #deps: OutboundDeps;

  constructor(deps: OutboundDeps) {
    this.#deps = deps;
  }

  /** `to.host` is an IP address, so nothing is resolved. A failure comes as the socket's 'error'. */
  connect(to: Endpoint, purpose: Purpose): Socket {
    const socket = this.#open(to, this.#sourceFor(to.host, purpose));
    const count = this.counts[purpose][isIpv6(to.host) ? 6 : 4];
    count.created++;
    count.open++;
    socket.once('close', () => count.open--);
    socket.on('error', (error) => this.#deps.shortage.noteDial(error, to));
    if (this.#deps.options.current.ConstrainedSockets) socket.once('connect', () => this.constrain(socket));
    if (purpose === 'or') this.linkDialled.emit(socket);
    return socket;
  }

  /** Applies ConstrainedSockets, to an accepted socket too. */
  constrain(socket: Socket): void {
    const { ConstrainedSockets, ConstrainedSockSize } = this.#deps.options.current;
    const descriptor = descriptorOf(socket);
    if (ConstrainedSockets && descriptor >= 0) this.#deps.system?.setSocketBuffers(descriptor, ConstrainedSockSize);
  }

  #open({ host, port }: Endpoint, localAddress: string | undefined): Socket {
    const { system, reserve } = this.#deps;
    const mayOpen = reserve.mayOpen();
    // Node's own bind would take a source port for this socket alone, when each can serve every destination at once.
    const fd = (mayOpen && localAddress && system?.openBoundSocket(localAddress)) || -1;
    const socket = new Socket({ allowHalfOpen: true, ...(fd >= 0 && { fd }) });
    // Node dials in the next tick too, after this.
    if (!mayOpen) process.nextTick(() => socket.destroy(new ReserveReached()));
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

function perFamily(): Record<4 | 6, { created: number; open: number }> {
  return { 4: { created: 0, open: 0 }, 6: { created: 0, open: 0 } };
}
