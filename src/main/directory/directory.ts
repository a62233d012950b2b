import type { Duplex } from 'node:stream';
import type { ConsensusHeader } from '../../shared/documents/consensus.ts';
import type { Flavor } from '../../shared/documents/consensus-entries.ts';
import type { ServerDescriptor } from '../../shared/documents/server-descriptor.ts';
import type { DescriptorKind } from '../../shared/jobs/directory.ts';
import type { Endpoint } from '../../shared/policy/address.ts';
import type { RelayTarget } from '../../shared/relay-target.ts';
import type { Signal } from '../../shared/util/signal.ts';
import type { KnownRelay, RelayList } from './known-relay.ts';

/** Opens a BEGIN_DIR stream: on a one-hop circuit, or at the end of a full one if `anonymous`. */
export type OpenDirStream = (target: RelayTarget, anonymous: boolean) => Promise<Duplex>;

/** What a consensus with enough good signatures says about the network as a whole. */
export interface VerifiedConsensus extends ConsensusHeader {
  readonly flavor: Flavor;
}

/** An authority or a fallback. */
export interface DirSource extends RelayTarget {
  readonly dirPort: Endpoint | undefined;
  readonly uploadPort: Endpoint | undefined;
  /** The identity that signs consensuses, if it is such an authority. */
  readonly v3Identity: Buffer | undefined;
  readonly isBridgeAuthority: boolean;
  readonly weight: number;
}

/** The phases are tor's bootstrap tags. */
export interface DirProgress {
  readonly phase:
    | 'starting'
    | 'requesting_status'
    | 'loading_status'
    | 'loading_keys'
    | 'requesting_descriptors'
    | 'loading_descriptors'
    | 'enough_dirinfo';
  /** How much of the descriptors that circuits need has arrived, from 0 to 1. */
  readonly fraction: number;
}

export interface UploadResult {
  readonly authority: DirSource;
  /** Undefined if no answer came; `reason` then says why. */
  readonly status: number | undefined;
  readonly reason: string;
  /** False if the authority said that it keeps the descriptor which it already had. */
  readonly isNew: boolean;
}

export interface ClockSkew {
  /** Our clock minus theirs. */
  readonly skewMs: number;
  /** As in tor's CLOCK_SKEW event: `CONSENSUS`, or `DIRSERV:address:port`. */
  readonly source: string;
}

/** The documents as text, for the control port. */
export interface DirectoryTexts {
  /** The relay's entry in the layout of the full consensus, whichever flavour is in use. */
  status(relay: KnownRelay): string;
  consensus(flavor: Flavor): Buffer | undefined;
  serverDescriptor(rsaId: Uint8Array): Promise<Buffer | undefined>;
  microdescriptor(rsaId: Uint8Array): Promise<Buffer | undefined>;
  byDigest(kind: 'server' | 'extra', digest: Uint8Array): Promise<Buffer | undefined>;
  /** That of the relay's server descriptor, if we hold it. */
  serverDigest(rsaId: Uint8Array): string | undefined;
}

/** The cached descriptors of a client's bridges: the newest of each. They are never served. */
export interface BridgeDescriptors {
  /** Await it before the others. */
  load(): Promise<void>;
  /** Its signatures have yet to be checked. */
  get(rsaId: Uint8Array): Buffer | undefined;
  /** `source` is the address of the server that gave it. */
  add(text: Buffer, descriptor: ServerDescriptor, source: string, nowMs: number): void;
  clear(): void;
}

/** Gives a guard that passes the test, if there is one. */
export type PickGuard = (isAcceptable?: (server: RelayTarget) => boolean) => RelayTarget | undefined;

/** What this node knows of the network. */
export interface Directory {
  /** The newest of the flavour that we build circuits from. It may have expired. */
  readonly consensus: VerifiedConsensus | undefined;
  /** Replaced with each consensus, and empty before the first. */
  readonly relays: RelayList;
  /** A consensus that is at most a day out of date, and descriptors for enough of its bandwidth. */
  readonly hasEnoughForCircuits: boolean;
  readonly progress: DirProgress;
  readonly authorities: readonly DirSource[];
  readonly texts: DirectoryTexts;
  readonly bridgeDescriptors: BridgeDescriptors;

  /** A new consensus is in use; the network parameters are already its own. `changed` follows. */
  readonly consensusChanged: Signal;
  /** Descriptors of any kind have been fetched, whether or not circuits are built from that kind. */
  readonly descriptorsArrived: Signal<DescriptorKind>;
  /** The consensus, its relays' descriptors or `hasEnoughForCircuits` changed. */
  readonly changed: Signal;
  readonly progressed: Signal<DirProgress>;
  /** The consensus requires protocols that we lack, and the node must stop. Carries the message for the operator. */
  readonly protocolsMissing: Signal<string>;
  readonly clockSkewed: Signal<ClockSkew>;

  /**
   * `pick` is asked for each of a client's fetches once there is a consensus. If it gives undefined the directory
   * chooses, among the servers that have an ORPort which `canReach` allows. With UseBridges, only `pick` is ever asked.
   */
  useGuards(pick: PickGuard, canReach?: (server: RelayTarget) => boolean): void;
  /** What has failed or been put off says nothing about now. `changed` follows, if there is a consensus. */
  tryAgain(): void;
  /** Posts a descriptor, with any extra-info after it, to each authority of that kind. Never rejects. */
  uploadDescriptor(text: string | Buffer, to?: 'v3' | 'bridge'): Promise<UploadResult[]>;
}
