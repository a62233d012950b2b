// What the main thread and a link thread say to each other. The main thread numbers the links and owns their file
// descriptors: it closes one, and uses its number again, only after RELEASED or the thread's end.
import type { KeyObject } from 'node:crypto';
import { deserialize, serialize } from 'node:v8';
import { ownedCopy } from '../bytes/encoding.ts';
import { signerOf } from '../crypto/ed25519.ts';
import type { LinkCredentials } from '../crypto/link-certs.ts';
import { codeOf, messageOf, PeerError } from '../errors.ts';
import { restoreBuffers } from '../jobs/envelope.ts';
import type { RelayIdentity } from '../relay-target.ts';
import { WrongIdentity } from './handshake.ts';
import type { PortEnds } from './ring-port.ts';

export const RING_BYTES = 1 << 20;
/** A link that has put this much into a ring goes on only once the other thread has caught up with it. */
export const LINK_CREDIT_BYTES = RING_BYTES / 8;
/** The size of the table of counts. Only the pages that are used take memory. */
export const MOST_LINKS_PER_THREAD = 1 << 20;

export const ToThread = {
  /** The links that follow use the credentials that wait on the thread's message port. */
  CREDENTIALS: 0,
  /** Value: the file descriptor. Payload: an `Opening`. */
  OPEN: 1,
  /** Payload: cells. Value: 1 to be told DRAINED. */
  WRITE: 2,
  /** Value: 1 if the link must ASK before each read, as it must from its handshake's end until it is told otherwise. */
  MUST_ASK: 3,
  /** Value: how much it may read, once. */
  GRANT: 4,
  CLOSE: 5,
  /** Value: 1 if its cells are cheap to handle. Until it is told so, its turns and its credit are one record. */
  IS_CHEAP: 6,
  /** The thread should collect its garbage. */
  COLLECT: 7,
} as const;

export const FromThread = {
  SECURED: 0,
  /** Payload: the `HandshakeResult`. */
  OPENED: 1,
  /** Payload: plaintext. Value: its length on the wire. One answers each GRANT, even if it is empty. */
  RECEIVED: 2,
  /** It has something to read, and waits for GRANT. */
  ASK: 3,
  /** Value: what the handshakes have sent. */
  WROTE: 4,
  /** Value: the change in what its buffers take. */
  GREW: 5,
  DRAINED: 6,
  /** Payload: a `Failure`. Value: 1 if it was the link handshake or our code that failed, and not the connection. */
  FAILED: 7,
  RELEASED: 8,
} as const;

export interface ThreadSetting {
  readonly name: string;
  readonly ends: PortEnds;
  /** One word, which is 1 while bandwidth is so short that every link must ASK. */
  readonly isRationed: Int32Array;
  /** For each link, the bytes of its WRITEs that TCP has taken, modulo 2^32. */
  readonly sentBytes: Int32Array;
}

export interface Opening {
  /** Whom we dialled. Undefined if we are the responder. */
  readonly expected: RelayIdentity | undefined;
  readonly isAnonymous: boolean;
  readonly peerAddress: string;
  readonly ownAddresses: readonly string[];
}

export const encodePayload: (value: unknown) => Buffer = serialize;

/** Its buffers lie in a copy of their own. */
export function decodePayload<T>(bytes: Buffer, at: number, length: number): T {
  return deserialize(ownedCopy(bytes.subarray(at, at + length)));
}

interface Failure {
  readonly kind: 'identity' | 'peer' | 'other';
  readonly message: string;
  readonly code: string | undefined;
  readonly stack: string | undefined;
}

/** A cloned error would lose its class and its code. */
export function encodeFailure(error: unknown): Buffer {
  const kind = error instanceof WrongIdentity ? 'identity' : error instanceof PeerError ? 'peer' : 'other';
  const stack = kind === 'other' && error instanceof Error ? error.stack : undefined;
  return encodePayload({ kind, message: messageOf(error), code: codeOf(error), stack } satisfies Failure);
}

export function decodeFailure(bytes: Buffer, at: number, length: number): Error {
  const { kind, message, code, stack } = decodePayload<Failure>(bytes, at, length);
  if (kind === 'other') return Object.assign(new Error(message), { code, stack });
  return kind === 'identity' ? new WrongIdentity(message) : new PeerError(message);
}

type PackedCredentials = Omit<LinkCredentials, 'authKey'> & { readonly authKey: KeyObject };

/** Credentials go by the message port, so that no key is left lying in a ring. */
export function packCredentials(own: LinkCredentials): PackedCredentials {
  return { ...own, authKey: own.authKey.secretKey };
}

export function unpackCredentials(message: unknown): LinkCredentials {
  const packed = restoreBuffers(message) as PackedCredentials;
  return { ...packed, authKey: signerOf(packed.authKey) };
}
