import type { Duplex } from 'node:stream';

// The library's types. They are a promise to its users, so they name nothing from inside.

export interface LogLine {
  readonly severity: 'notice' | 'warn' | 'err';
  readonly message: string;
  /** On a test network, which of its nodes logged it. */
  readonly node?: string | undefined;
}

export interface NodeOptions {
  /** Allows a torrc without `DirAuthority` lines, and so joins the public Tor network. */
  readonly publicNetwork?: boolean | undefined;
  /** Receives notices and worse, beside whatever `Log` lines ask for. */
  readonly onLog?: ((line: LogLine) => void) | undefined;
}

export interface ConnectOptions {
  /** An address, a name for the exit to resolve, or an onion address. */
  readonly host: string;
  readonly port: number;
  /** Streams with different values never share a circuit. */
  readonly isolation?: string | undefined;
  /** Gives up the attempt. It has no effect on a stream that has opened. */
  readonly signal?: AbortSignal | undefined;
}

/** Tor streams cannot be half closed: `end()` ends both directions. */
export interface TorStream extends Duplex {
  /** From the guard on; for an onion service, as far as the rendezvous point. */
  readonly path: readonly { readonly nickname: string | undefined; readonly fingerprint: string }[];
}

export interface OnionServiceOptions {
  /** For each port of the service: a port on 127.0.0.1, or a function that is handed each stream. */
  readonly ports: Readonly<Record<number, number | ((stream: Duplex) => void)>>;
  /** A `HiddenServiceDir`, which keeps the address and names authorised clients. Without it the address is new. */
  readonly directory?: string | undefined;
  /** Gives up waiting, and removes the service. */
  readonly signal?: AbortSignal | undefined;
}

export interface OnionService {
  /** With `.onion` at the end. */
  readonly address: string;
  /** Streams that are open run to their end. */
  close(): void;
}

export interface TorNode {
  /** In upper-case hex; undefined unless it is a relay. */
  readonly fingerprint: string | undefined;
  /** The first of each kind that is open on TCP, which is how to learn what `auto` became. */
  readonly orPort: number | undefined;
  readonly socksPort: number | undefined;
  /** Resolves once it knows enough of the network to build circuits. Rejects if it is closed first. */
  ready(signal?: AbortSignal): Promise<void>;
  connect(options: ConnectOptions): Promise<TorStream>;
  /** Resolves once clients can reach the service. */
  hostOnionService(options: OnionServiceOptions): Promise<OnionService>;
  /** After this nothing of the node keeps the process alive. */
  close(): Promise<void>;
}

export interface TestnetOptions {
  /** From 4 to 100; 6 by default. */
  readonly relays?: number | undefined;
  /** How many of the relays are exits; half by default. */
  readonly exits?: number | undefined;
  /** In torrc syntax. By default exits reach 127.0.0.0/8 only, and resolve no names. */
  readonly exitPolicy?: string | undefined;
  /** A free one by default. */
  readonly socksPort?: number | undefined;
  /** An empty or new folder for keys and logs, which is kept. By default a temporary one. */
  readonly directory?: string | undefined;
  /** How often a consensus is made: a multiple of 5 from 10 to 3600; 20 by default. */
  readonly intervalSeconds?: number | undefined;
  /** Consensus parameters, on top of `cc_alg=2` and `ExtendByEd25519ID=1`. */
  readonly params?: Readonly<Record<string, number>> | undefined;
  readonly onLog?: NodeOptions['onLog'];
  /** Gives up starting. */
  readonly signal?: AbortSignal | undefined;
}

export interface Testnet {
  readonly client: TorNode;
  /** The exits come last. Closing one takes it off the network. */
  readonly relays: readonly TorNode[];
  /** The client's proxy: `socks5h://127.0.0.1:PORT`. */
  readonly socksUrl: string;
  /** The lines that any Ramson or C tor node needs in order to join. */
  readonly torrc: string;
  /** Holds the nodes' files, and `client.torrc` and `relay.torrc`, which are complete for one of each to join. */
  readonly directory: string;
  close(): Promise<void>;
}
