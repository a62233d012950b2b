/// <reference types="node" preserve="true" />
import type * as http from 'node:http';
import type * as https from 'node:https';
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
  /** The whole path, from 2 to 8 relays with the exit last: nicknames, fingerprints or nodes. Not for onion addresses. */
  readonly via?: readonly (string | { readonly fingerprint: string | undefined })[] | undefined;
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
  [Symbol.dispose](): void;
}

export interface TorNode {
  /** In upper-case hex; undefined unless it is a relay. */
  readonly fingerprint: string | undefined;
  /** The first of each kind that is open on TCP, which is how to learn what `auto` became. */
  readonly orPort: number | undefined;
  readonly socksPort: number | undefined;
  /** Resolves once it knows enough of the network to build circuits. Rejects if it is closed first. */
  ready(signal?: AbortSignal): Promise<void>;
  /** Rejects with a ConnectError if the network cannot carry the stream. */
  connect(options: ConnectOptions): Promise<TorStream>;
  /** An agent for `node:http` whose connections are streams of this node. */
  httpAgent(options?: http.AgentOptions & Pick<ConnectOptions, 'isolation' | 'via'>): http.Agent;
  /** The same for `node:https`. */
  httpsAgent(options?: https.AgentOptions & Pick<ConnectOptions, 'isolation' | 'via'>): https.Agent;
  /** Resolves once clients can reach the service. */
  hostOnionService(options: OnionServiceOptions): Promise<OnionService>;
  /** After this nothing of the node keeps the process alive. */
  close(): Promise<void>;
  [Symbol.asyncDispose](): Promise<void>;
}

export interface TestnetNode extends TorNode {
  /** `authority`, `relay1`, `exit1`, `client` and so on. It is a relay's nickname too. */
  readonly name: string;
  readonly role: 'authority' | 'relay' | 'exit' | 'client';
  /** On 127.0.0.1. They stay the same when the node is stopped and started. */
  readonly ports: {
    readonly or?: number;
    readonly dir?: number;
    readonly socks?: number;
    readonly control?: number;
    readonly metrics?: number;
  };
  readonly files: {
    readonly dataDirectory: string;
    readonly torrc: string;
    readonly log: string;
    /** What a controller authenticates with, if there is a ControlPort. */
    readonly cookie?: string;
  };
  /** Resolves once the circuits through it have closed. It stays in the consensus, like a relay that has just failed. */
  stop(): Promise<void>;
  /** After `stop`. Resolves once it can be used again. */
  start(): Promise<void>;
}

export interface TestnetOptions {
  /** From 4 to 100; 6 by default, or as many as `directory` had. */
  readonly relays?: number | undefined;
  /** How many of the relays are exits; half by default. */
  readonly exits?: number | undefined;
  /** In torrc syntax. By default exits reach 127.0.0.0/8 only, and resolve no names. */
  readonly exitPolicy?: string | undefined;
  /** A free one by default. */
  readonly socksPort?: number | undefined;
  /** For keys and logs: a new or empty folder, or that of an earlier network, to go on with. By default a temporary one. */
  readonly directory?: string | undefined;
  /** How often a consensus is made: a multiple of 5 from 10 to 3600; 20 by default. */
  readonly intervalSeconds?: number | undefined;
  /** Consensus parameters, on top of `cc_alg=2` and `ExtendByEd25519ID=1`. */
  readonly params?: Readonly<Record<string, number>> | undefined;
  /** Milliseconds each way on every link, up to 1000. Onion services need 500 or less. */
  readonly latency?: number | undefined;
  /** Bytes a second that each node can send, and receive, on all its links together. At least 16384. */
  readonly bandwidth?: number | undefined;
  /** Gives every node a ControlPort, with cookie authentication. */
  readonly controlPorts?: boolean | undefined;
  /** Gives every node a MetricsPort. */
  readonly metricsPorts?: boolean | undefined;
  readonly onLog?: NodeOptions['onLog'];
  /** Gives up starting. */
  readonly signal?: AbortSignal | undefined;
}

export interface Testnet {
  readonly client: TestnetNode;
  /** The exits come last. Closing one takes it off the network. */
  readonly relays: readonly TestnetNode[];
  /** The authority, the relays and the client. */
  readonly nodes: readonly TestnetNode[];
  /** The client's proxy: `socks5h://127.0.0.1:PORT`. */
  readonly socksUrl: string;
  /** The lines that any Ramson or C tor node needs in order to join. */
  readonly torrc: string;
  /** Holds the nodes' files, and `client.torrc` and `relay.torrc`, which are complete for one of each to join. */
  readonly directory: string;
  close(): Promise<void>;
  [Symbol.asyncDispose](): Promise<void>;
}
