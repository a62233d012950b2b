import type { Socket as DatagramSocket, RemoteInfo } from 'node:dgram';
import type { Server, Socket } from 'node:net';
import { codeOf, messageOf, OperatorError } from '../../shared/errors.ts';
import type { Options } from '../../shared/options/options.ts';
import type { PortSpec } from '../../shared/options/ports.ts';
import { formatEndpoint, isIpv6 } from '../../shared/policy/address.ts';
import { Signal } from '../../shared/util/signal.ts';
import { listenForDatagrams, listenForStreams } from './listening-socket.ts';
import type { Log } from './log.ts';

/** The keys are those of `GETINFO net/listeners/*`, and the names are those of tor's log. */
const KINDS = {
  or: { name: 'OR', options: ['ORPort'] },
  dir: { name: 'Directory', options: ['DirPort'] },
  extor: { name: 'Extended OR', options: ['ExtORPort'] },
  socks: { name: 'Socks', options: ['SocksPort'] },
  httptunnel: { name: 'HTTP tunnel', options: ['HTTPTunnelPort'] },
  trans: { name: 'Transparent pf/netfilter', options: ['TransPort'] },
  natd: { name: 'Transparent natd', options: ['NATDPort'] },
  dns: { name: 'DNS', options: ['DNSPort'] },
  control: { name: 'Control', options: ['ControlPort', 'ControlSocket'] },
  metrics: { name: 'Metrics', options: ['MetricsPort'] },
} as const;

export type ListenerKind = keyof typeof KINDS;
export const LISTENER_KINDS = Object.keys(KINDS) as readonly ListenerKind[];
export const LISTENER_OPTIONS = LISTENER_KINDS.flatMap((kind) => KINDS[kind].options);

type ListenerOptions = Pick<
  Options,
  | (typeof KINDS)[ListenerKind]['options'][number]
  | 'DisableNetwork'
  | 'ControlSocketsGroupWritable'
  | 'UnixSocksGroupWritable'
>;

/** A line's spec, with the port that `auto` turned out to be. */
export type BoundPort = PortSpec & { readonly port?: number | undefined };
type StreamHandler = (socket: Socket, spec: PortSpec) => void;
type DatagramHandler = (message: Buffer, from: RemoteInfo, reply: (answer: Uint8Array) => void, spec: PortSpec) => void;

interface ConnectionCount {
  accepted: number;
  open: number;
  /** Of those accepted, how many their part closed at once. */
  rejected: number;
}

interface Wish {
  readonly kind: ListenerKind;
  readonly spec: PortSpec;
  readonly isGroupWritable: boolean;
}

interface Listener {
  wish: Wish;
  readonly port: number;
  readonly socket: Server | DatagramSocket;
}

/** Connections that arrive between the binding of a port and the start of the part that serves it. */
const MAX_UNSERVED = 128;
const HINTS: Readonly<Record<string, string>> = {
  EADDRINUSE: 'Address already in use. Is tor or Ramson already running?',
  EACCES: 'Permission denied. A port below 1024 needs root or CAP_NET_BIND_SERVICE.',
  EADDRNOTAVAIL: 'This host does not have that address. Behind NAT, mark the public address NoListen.',
};

export class BindFailure extends OperatorError {}

/** Every listening socket. Parts say what to do with connections, and never bind anything themselves. */
export class Listeners {
  /** The set of bound ports has changed. */
  readonly changed = new Signal();
  /** Whether a connection that has just been accepted can be afforded. */
  mayKeep: (kind: ListenerKind) => boolean = () => true;
  #listeners: Listener[] = [];
  #unserved: { kind: ListenerKind; socket: Socket; spec: PortSpec }[] = [];
  #onDatagram: DatagramHandler | undefined;
  #isControlOnly = false;
  readonly #handlers = new Map<ListenerKind, StreamHandler>();
  readonly #counts = new Map<string, ConnectionCount>();
  readonly #log: Log;

  constructor(log: Log) {
    this.#log = log;
  }

  /** Opens and closes listeners to match. If one cannot be opened, it throws, and all stay as they were. */
  bind(options: ListenerOptions): Promise<void> {
    return this.#become(this.#wishes(options));
  }

  /** For the time before privileges are dropped: Unix sockets wait for `bind`, so that they belong to the user. */
  bindNetworkPorts(options: ListenerOptions): Promise<void> {
    return this.#become(this.#wishes(options).filter(({ spec }) => spec.path === undefined));
  }

  /** Sockets arrive paused and half-open capable. Returns the function that stops serving. */
  serve(kind: Exclude<ListenerKind, 'dns'>, handler: StreamHandler): () => void {
    this.#handlers.set(kind, handler);
    for (const waiting of this.#unserved.splice(0)) this.#hand(waiting.kind, waiting.socket, waiting.spec);
    return () => this.#handlers.delete(kind);
  }

  /** The same, for the datagrams of every DNSPort. */
  serveDns(handler: DatagramHandler): () => void {
    this.#onDatagram = handler;
    return () => {
      this.#onDatagram = undefined;
    };
  }

  /** In the order of the torrc. NoListen lines are not here. */
  bound(kind: ListenerKind): BoundPort[] {
    return this.#listeners.filter(({ wish }) => wish.kind === kind).map(boundPort);
  }

  /** Unix sockets count as IPv4, as in tor's metrics. */
  connections(kind: ListenerKind, family: 4 | 6): Readonly<ConnectionCount> {
    return this.#count(kind, family);
  }

  /** For a graceful shutdown: from now on only controllers are let in. */
  closeAllButControl(): void {
    this.#isControlOnly = true;
    this.#keepOnly(this.#listeners.filter(({ wish }) => wish.kind === 'control'));
  }

  /** Connections that have been handed over stay open: they belong to their parts. */
  close(): void {
    for (const { socket } of this.#listeners.splice(0)) socket.close();
    for (const { socket } of this.#unserved.splice(0)) socket.destroy();
  }

  #wishes(options: ListenerOptions): Wish[] {
    const kinds = options.DisableNetwork || this.#isControlOnly ? (['control'] as const) : LISTENER_KINDS;
    return kinds.flatMap((kind) => {
      const byOption = kind === 'control' ? options.ControlSocketsGroupWritable : options.UnixSocksGroupWritable;
      return KINDS[kind].options
        .flatMap((name): readonly PortSpec[] => options[name])
        .filter(({ flags }) => !flags.has('NoListen'))
        .map((spec) => ({ kind, spec, isGroupWritable: byOption || spec.flags.has('GroupWritable') }));
    });
  }

  async #become(wishes: readonly Wish[]): Promise<void> {
    const leaving = new Set(this.#listeners);
    const plan = wishes.map((wish) => {
      const listener = [...leaving].find((old) => identity(old.wish) === identity(wish));
      if (listener) leaving.delete(listener);
      return { wish, listener };
    });
    // Moving a port to another address, or another use, needs the old socket out of the way first.
    const inTheWay = [...leaving].filter((old) => plan.some((step) => !step.listener && collides(old, step.wish)));
    this.#keepOnly(this.#listeners.filter((listener) => !inTheWay.includes(listener)));
    const kept = this.#listeners.slice();
    try {
      for (const step of plan) step.listener ??= await this.#open(step.wish);
    } catch (error) {
      this.#keepOnly(kept);
      for (const { wish } of inTheWay) await this.#open(wish).catch((lost) => this.#log.warn('net', messageOf(lost)));
      this.changed.emit();
      throw error;
    }
    this.#keepOnly(plan.flatMap(({ wish, listener }) => (listener ? [Object.assign(listener, { wish })] : [])));
    this.changed.emit();
  }

  #keepOnly(kept: Listener[]): void {
    for (const listener of this.#listeners.filter((one) => !kept.includes(one))) {
      const { name } = KINDS[listener.wish.kind];
      this.#log.notice('net', `Closing ${name} listener on ${describe(boundPort(listener))}`);
      listener.socket.close();
    }
    this.#listeners = kept.slice();
  }

  async #open(wish: Wish): Promise<Listener | undefined> {
    const { kind, spec } = wish;
    const { name } = KINDS[kind];
    let socket: Server | DatagramSocket;
    try {
      const isDatagram = kind === 'dns' && spec.path === undefined;
      socket = await (isDatagram ? listenForDatagrams(spec) : listenForStreams(spec, wish.isGroupWritable));
    } catch (error) {
      const code = codeOf(error) ?? '';
      if (spec.host === '::' && !spec.explicitHost && (code === 'EAFNOSUPPORT' || code === 'EADDRNOTAVAIL')) {
        this.#log.info('net', `Not opening ${name} listener on ${describe(spec)}: this host has no IPv6.`);
        return undefined;
      }
      const cause = (spec.path === undefined && HINTS[code]) || messageOf(error);
      throw new BindFailure(`Could not bind ${name} listener to ${describe(spec)}: ${cause}`);
    }
    const address = socket.address();
    const listener = { wish, socket, port: typeof address === 'object' && address ? address.port : 0 };
    this.#listeners.push(listener);
    this.#watch(listener);
    // txtorcon connects as soon as it reads this, so it is said only once the socket listens.
    this.#log.notice('net', `Opening ${name} listener on ${describe(spec)}`);
    if (spec.port === 'auto') this.#log.notice('net', `${name} listener listening on port ${listener.port}.`);
    this.#log.notice('net', `Opened ${name} listener connection (ready) on ${describe(boundPort(listener))}`);
    return listener;
  }

  #watch(listener: Listener): void {
    const { socket, wish } = listener;
    socket.on('error', (error) => {
      this.#log.limited('listener', 60, 'warn', 'net', `${KINDS[wish.kind].name} listener: ${messageOf(error)}`);
    });
    if ('send' in socket) {
      socket.on('message', (message, from) => this.#received(socket, message, from, listener.wish.spec));
      return;
    }
    const count = this.#count(wish.kind, familyOf(wish.spec));
    const onClose = (): void => void count.open--;
    socket.on('connection', (accepted) => {
      count.accepted++;
      count.open++;
      accepted.on('close', onClose).on('error', leaveToClose);
      this.#hand(wish.kind, accepted, listener.wish.spec);
    });
  }

  #hand(kind: ListenerKind, socket: Socket, spec: PortSpec): void {
    const handler = this.#handlers.get(kind);
    try {
      if (socket.destroyed) return;
      if (!this.mayKeep(kind)) socket.destroy();
      else if (handler) handler(socket, spec);
      else if (this.#unserved.length < MAX_UNSERVED) this.#unserved.push({ kind, socket, spec });
      else socket.destroy();
      if (socket.destroyed) this.#count(kind, familyOf(spec)).rejected++;
    } catch (error) {
      socket.destroy();
      this.#log.bug('accepting a connection', error);
    }
  }

  #received(socket: DatagramSocket, message: Buffer, from: RemoteInfo, spec: PortSpec): void {
    const reply = (answer: Uint8Array): void => {
      const isOpen = this.#listeners.some((listener) => listener.socket === socket);
      if (isOpen && from.port !== 0) socket.send(answer, from.port, from.address, leaveToClose);
    };
    try {
      this.#onDatagram?.(message, from, reply, spec);
    } catch (error) {
      this.#log.bug('handling a DNS query', error);
    }
  }

  #count(kind: ListenerKind, family: 4 | 6): ConnectionCount {
    const count = this.#counts.get(`${kind}${family}`) ?? { accepted: 0, open: 0, rejected: 0 };
    this.#counts.set(`${kind}${family}`, count);
    return count;
  }
}

/** A peer's reset is no news: whoever holds the socket sees it close. */
function leaveToClose(): void {}

function boundPort({ wish: { spec }, port }: Listener): BoundPort {
  return spec.path === undefined ? { ...spec, port } : spec;
}

function familyOf({ host = '' }: PortSpec): 4 | 6 {
  return isIpv6(host) ? 6 : 4;
}

function identity({ kind, spec, isGroupWritable }: Wish): string {
  const access = spec.path === undefined ? '' : ` ${isGroupWritable} ${spec.flags.has('WorldWritable')}`;
  return `${kind} ${describe(spec)}${access}`;
}

function collides(old: Listener, { spec }: Wish): boolean {
  return spec.path === undefined ? spec.port === old.port : spec.path === old.wish.spec.path;
}

function describe(spec: PortSpec): string {
  return spec.path ?? formatEndpoint({ host: spec.host, port: spec.port === 'auto' ? 0 : spec.port });
}
