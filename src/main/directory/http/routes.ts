import type { SharedDocument } from './shared-document.ts';

export interface DirPeer {
  readonly via: 'begindir' | 'dirport';
  /** False only if the previous hop proved that it is a relay. */
  readonly isClient: boolean;
  readonly address: string;
  /** Only to tell apart those who come from one address, or through one relay. */
  readonly link?: object;
  readonly circuit?: object;
}

export interface IncomingRequest {
  /** What follows the route's prefix, without a `.z` suffix. */
  readonly rest: string;
  /** By lower-case name. */
  readonly headers: ReadonlyMap<string, string>;
  readonly ifModifiedSinceMs: number | undefined;
  /** A view of a larger buffer: copy what you keep. */
  readonly body: Buffer;
  readonly peer: DirPeer;
}

/** A body that is read piece by piece, as the peer takes it. */
export interface Spool {
  readonly estimatedBytes: number;
  /** What it keeps in memory until it is finished with, besides a piece. */
  readonly heldBytes: number;
  /** None is empty. One is longer than `maxBytes` only if a single document is. It may lie in `scratch`. */
  pieces(maxBytes: number, scratch?: Buffer): Iterable<Buffer>;
}

/** How a request for a consensus was answered, in the words of the `dirreq-v3-resp` line. */
export type ConsensusOutcome = 'ok' | 'not-enough-sigs' | 'unavailable' | 'not-found' | 'not-modified' | 'busy';

export interface DirReply {
  readonly status: number;
  /** Defaults to the status's usual phrase. */
  readonly reason?: string;
  /** Bytes and text go out as they are. The other two are compressed if the peer allows it. */
  readonly body?: Buffer | string | SharedDocument | Spool;
  readonly headers?: Readonly<Record<string, string>>;
  /** How long a proxy may keep it. */
  readonly cacheSeconds?: number;
  readonly consensusOutcome?: ConsensusOutcome;
}

/** Undefined passes the request on to the next route that matches. A PeerError becomes status 400. */
export type DirHandler = (request: IncomingRequest) => DirReply | undefined | Promise<DirReply | undefined>;

/** One finished connection, for the statistics. */
export interface ExchangeReport {
  readonly peer: DirPeer;
  readonly bytesRead: number;
  readonly bytesWritten: number;
  readonly durationMs: number;
  readonly end: 'complete' | 'timeout' | 'abandoned';
  /** Set if a consensus was asked for. It was served only if this is 'ok' and the end is 'complete'. */
  readonly consensusOutcome: ConsensusOutcome | undefined;
}
