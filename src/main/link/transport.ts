import type { Socket } from 'node:net';
import type { LinkCredentials } from '../../shared/crypto/link-certs.ts';
import type { HandshakeResult, HandshakeRole, TlsBinding } from '../../shared/link/handshake.ts';
import type { Endpoint } from '../../shared/policy/address.ts';
import type { Meter } from '../runtime/bandwidth.ts';

export interface TransportEvents {
  /** What a transport that `readsInTurns` may read, and where it counts what TLS sends of its own. */
  readonly meter?: Meter;
  readonly remote?: Endpoint;
  /** True until the link handshake has ended. */
  readonly isOpening?: boolean;
  /** False while its cells take long to handle, or nothing is known of them. It then reads one record in a turn. */
  readonly isCheap?: boolean;
  /** TCP is up; only a transport that dials reports it. */
  connected(): void;
  /** TLS is up. */
  secured(): void;
  /** The bytes are valid only during the call. There may be none, if what came was not a whole record. */
  received(length: number, bytes: Buffer, at?: number, wireLength?: number): unknown;
  /** What its own buffers take has changed by this much. */
  grew?(bytes: number): void;
  /** The peer or the network ended it. */
  failed(error: Error): void;
}

/** What a transport that `shakesHands` needs besides. */
export interface ChannelEvents extends Required<TransportEvents> {
  readonly role: HandshakeRole;
  ownAddresses(): readonly string[];
  opened(result: HandshakeResult): void;
  /** The link handshake failed, or our code did. */
  faulted(error: unknown): void;
}

/** The bytes under a link. Channels and scheduling know nothing else about sockets or TLS. */
export interface Transport extends TlsBinding {
  /** It asks the meter before each read. Any other has to be paused when it has read too much. */
  readonly readsInTurns?: boolean;
  /** It does the link handshake itself, and reports `opened`. */
  readonly shakesHands?: boolean;
  /** For KIST's TCP_INFO; -1 if there is none. */
  readonly descriptor: number;
  /** Of the writes that are `done`, what TCP has not yet been given. */
  readonly unsentBytes?: number;
  start(events: TransportEvents): void;
  /** `bytes` must stay untouched until `done`, which may be called at once, and is not if the transport ends. */
  write(bytes: Buffer, done: () => void): void;
  /** Bytes that were already decrypted may still arrive. */
  pause(): void;
  resume(): void;
  /** Ends it at once, and reports nothing more. */
  destroy(): void;
}

export interface ThreadLoad {
  readonly name: string;
  readonly links: number;
  /** Its predecessors' included. */
  readonly busySeconds: number;
  readonly restarts: number;
}

/** Makes the transports under a node's channels. */
export interface Transports {
  /** What one link costs, its channel included, before its transport reports any growth. */
  readonly linkBytes: number;
  /** Of its link threads, if it has any. */
  readonly loads?: readonly ThreadLoad[];
  dial(to: Endpoint): Transport;
  accept(socket: Socket, credentials: LinkCredentials): Transport;
  /** Has its link threads collect their garbage. */
  collect?(): void;
  /** Once its transports have ended. */
  close(): void | Promise<void>;
}
