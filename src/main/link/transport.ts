import type { Socket } from 'node:net';
import type { LinkCredentials } from '../../shared/crypto/link-certs.ts';
import type { Endpoint } from '../../shared/policy/address.ts';
import type { ReadHandler } from '../runtime/socket-internals.ts';

/** What `bytes` take on the wire, with the header and tag of each TLS record. */
export function wireBytes(bytes: number): number {
  return bytes + 22 * Math.ceil(bytes / 16_384);
}

export interface TransportEvents {
  /** TCP is up; only a transport that dials reports it. */
  connected(): void;
  /** TLS is up. */
  secured(): void;
  readonly received: ReadHandler;
  /** Its own buffers have grown by this much, and will stay so until it ends. */
  grew?(bytes: number): void;
  /** The peer or the network ended it. */
  failed(error: Error): void;
}

/** The bytes under a link. Channels and scheduling know nothing else about sockets or TLS. */
export interface Transport {
  start(events: TransportEvents): void;
  /** `bytes` must stay untouched until `done`, which is not called if the transport ends. */
  write(bytes: Buffer, done: () => void): void;
  /** Bytes that were already decrypted may still arrive. */
  pause(): void;
  resume(): void;
  /** Ends it at once, and reports nothing more. */
  destroy(): void;
  /** For KIST's TCP_INFO; -1 if there is none. */
  readonly descriptor: number;
  /** The responder's TLS certificate, in DER. */
  certificate(): Buffer;
  exportKeyingMaterial(length: number, label: string, context: Buffer): Buffer;
}

/** Makes the transports under a node's channels. */
export interface Transports {
  /** What one link costs, its channel included, before its transport reports any growth. */
  readonly linkBytes: number;
  dial(to: Endpoint): Transport;
  accept(socket: Socket, credentials: LinkCredentials): Transport;
}
