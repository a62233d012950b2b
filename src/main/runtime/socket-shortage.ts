import { createSocket } from 'node:dgram';
import { codeOf } from '../../shared/errors.ts';
import { type Endpoint, isIpv6 } from '../../shared/policy/address.ts';
import { Signal } from '../../shared/util/signal.ts';
import type { Log } from './log.ts';

type Lack = 'descriptors' | 'ports';

const WARNING_INTERVAL_SECONDS = 600;
const LACKS: Readonly<Record<string, Lack>> = { EMFILE: 'descriptors', ENFILE: 'descriptors', EADDRINUSE: 'ports' };
const WARNINGS = {
  descriptors:
    'We have run out of file descriptors, so new connections fail. Raise the limit (ulimit -n, LimitNOFILE).',
  ports: 'We have run out of source ports, so new connections fail. Widen net.ipv4.ip_local_port_range.',
  source: 'An OutboundBindAddress is not on this host, so connections from it fail.',
  ipv6: 'This host has no IPv6 address to connect from, so connections over IPv6 fail.',
};

/** Only the descriptors in reserve are left. It has been counted already. */
export class ReserveReached extends Error {
  override readonly message = 'no file descriptor to spare';
  readonly code = 'EMFILE';
}

/** Whether this host lacked something, so that the peer is not to blame. */
export function isSocketShortage(error: unknown): boolean {
  const code = codeOf(error) ?? '';
  return LACKS[code] !== undefined || code === 'EADDRNOTAVAIL';
}

/** Notices when a socket could not be had for want of descriptors or source ports. Both pass by themselves. */
export class SocketShortage {
  readonly counts = { descriptors: 0, ports: 0 };
  /** A listener that closes sockets during the call makes room for the socket that was wanted. */
  readonly occurred = new Signal<Lack>();
  readonly #log: Log;
  /** IPv6 dials that failed for a cause that is still being looked for. */
  #unexplained = 0;

  constructor(log: Log) {
    this.#log = log;
  }

  /** Takes any socket error, and ignores the other kinds. */
  note(error: unknown): void {
    const lack = LACKS[codeOf(error) ?? ''];
    if (lack && !(error instanceof ReserveReached)) this.record(lack);
  }

  /** The same for a dial, where EADDRNOTAVAIL can mean that no source port is free, or that we have no source address. */
  noteDial(error: NodeJS.ErrnoException, to: Endpoint): void {
    if (error.code !== 'EADDRNOTAVAIL') this.note(error);
    else if (error.syscall === 'bind') this.#warn('source');
    else if (!isIpv6(to.host)) this.record('ports');
    else if (this.#unexplained++ === 0) void this.#explain(to);
  }

  record(lack: Lack, times = 1): void {
    this.counts[lack] += times;
    this.#warn(lack);
    this.occurred.emit(lack);
  }

  async #explain(to: Endpoint): Promise<void> {
    const hasSource = await hasIpv6SourceFor(to);
    const times = this.#unexplained;
    this.#unexplained = 0;
    if (hasSource) this.record('ports', times);
    else this.#warn('ipv6');
  }

  #warn(about: keyof typeof WARNINGS): void {
    this.#log.limited(`short of ${about}`, WARNING_INTERVAL_SECONDS, 'warn', 'net', WARNINGS[about]);
  }
}

/** Connecting a UDP socket chooses a source address as TCP would, but takes no TCP port and sends nothing. */
function hasIpv6SourceFor({ host, port }: Endpoint): Promise<boolean> {
  return new Promise((resolve) => {
    const socket = createSocket('udp6');
    const end = (hasSource: boolean): void => void socket.close(() => resolve(hasSource));
    socket.once('error', () => end(false)).once('connect', () => end(true));
    socket.connect(port || 1, host);
  });
}
