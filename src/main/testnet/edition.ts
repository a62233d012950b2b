import type { KeyObject } from 'node:crypto';
import { hmacSha256, sha256 } from '../../shared/crypto/digests.ts';
import { buildConsensus } from '../../shared/documents/build-consensus.ts';
import type { ConsensusVoter } from '../../shared/documents/consensus.ts';
import type { Flavor } from '../../shared/documents/consensus-entries.ts';
import type { ConsensusEntry } from '../../shared/documents/relay-table.ts';
import type { DescriptorKind } from '../../shared/jobs/directory.ts';
import { isIpv6 } from '../../shared/policy/address.ts';
import { Policy } from '../../shared/policy/policy.ts';
import { formatSummary, summarize } from '../../shared/policy/port-summary.ts';
import { SECOND_MS } from '../../shared/util/time.ts';
import { digestKey } from '../directory/digests.ts';
import { SharedDocument } from '../directory/http/shared-document.ts';
import { bandwidthWeights } from './bandwidth-weights.ts';
import type { Registration } from './registry.ts';

const CONSENSUS_METHOD = 35;
const INTERVALS_VALID = 3;
const INTERVALS_PER_SHARED_RANDOM = 24;
/** The least that tor accepts. No time is spent voting. */
const VOTING_DELAY_SECONDS = 2;
/** Nothing is measured, so all relays get the same weight. */
const WEIGHT = 10_000;
/** A "v" line may have 128 characters. */
const TOR_VERSION = /^Tor \S{1,122}(?!\S)/;
const KNOWN_FLAGS = ['Exit', 'Fast', 'Guard', 'HSDir', 'Running', 'Stable', 'V2Dir', 'Valid'];
const PROTOCOLS = {
  client: 'Cons=2 Desc=2 FlowCtrl=1 Link=4 Microdesc=2 Relay=2',
  relay: 'Cons=2 Desc=2 DirCache=2 FlowCtrl=1-2 HSDir=2 HSIntro=4-5 HSRend=2 Link=4-5 LinkAuth=3 Microdesc=2 Relay=2-4',
};

export interface Publisher {
  readonly voter: ConsensusVoter;
  readonly signingKey: KeyObject;
  /** What the shared random values are derived from. */
  readonly seed: Buffer;
  readonly intervalSeconds: number;
  readonly params: ReadonlyMap<string, number>;
  readonly adjustEntry: ((entry: ConsensusEntry) => Partial<ConsensusEntry>) | undefined;
}

/** The two consensuses of one interval, and the documents that they refer to. */
export interface Edition {
  readonly validAfterMs: number;
  readonly freshUntilMs: number;
  readonly listed: readonly Registration[];
  readonly consensus: Readonly<Record<Flavor, SharedDocument>>;
  /** By `digestKey`. */
  readonly documents: Readonly<Record<DescriptorKind, ReadonlyMap<string, Buffer>>>;
}

export function makeEdition(listed: readonly Registration[], validAfterMs: number, publisher: Publisher): Edition {
  const { voter, signingKey, seed, adjustEntry } = publisher;
  const intervalMs = publisher.intervalSeconds * SECOND_MS;
  const relays = listed.map((registration) => {
    const entry = describe(registration);
    return { entry: { ...entry, ...adjustEntry?.(entry) }, microDigest: sha256(registration.texts.micro) };
  });
  const entries = relays.map(({ entry }) => entry);
  // Onion services count the same runs of 24 intervals from the epoch, and expect a new value with each.
  const run = Math.floor(validAfterMs / (INTERVALS_PER_SHARED_RANDOM * intervalMs));
  const header = {
    method: CONSENSUS_METHOD,
    validAfterMs,
    freshUntilMs: validAfterMs + intervalMs,
    validUntilMs: validAfterMs + INTERVALS_VALID * intervalMs,
    voteSeconds: VOTING_DELAY_SECONDS,
    distSeconds: VOTING_DELAY_SECONDS,
    clientVersions: [],
    serverVersions: [],
    knownFlags: [...new Set([...KNOWN_FLAGS, ...entries.flatMap((entry) => entry.flags)])],
    protocols: { required: PROTOCOLS, recommended: PROTOCOLS },
    params: publisher.params,
    sharedRandomPrevious: hmacSha256(seed, `${run - 1}`),
    sharedRandomCurrent: hmacSha256(seed, `${run}`),
    voters: [voter],
    bandwidthWeights: bandwidthWeights(entries),
  };
  const sign = (flavor: Flavor, entries: readonly ConsensusEntry[]) => {
    const text = buildConsensus({ ...header, flavor, entries }, [{ identity: voter.identity, signingKey }]);
    return new SharedDocument(Buffer.from(text));
  };
  const microEntries = relays.map(({ entry, microDigest }) => ({ ...entry, digest: microDigest }));
  const index = (kind: DescriptorKind, digestOf: (registration: Registration) => Buffer | undefined) =>
    new Map(
      listed.flatMap((registration): [string, Buffer][] => {
        const [digest, text] = [digestOf(registration), registration.texts[kind]];
        return digest && text ? [[digestKey(digest), text]] : [];
      }),
    );
  return {
    validAfterMs,
    freshUntilMs: header.freshUntilMs,
    listed,
    consensus: { ns: sign('ns', entries), microdesc: sign('microdesc', microEntries) },
    documents: {
      server: index('server', ({ descriptor }) => descriptor.digest),
      extra: index('extra', ({ descriptor }) => descriptor.extraInfoDigest),
      micro: index('micro', ({ texts }) => sha256(texts.micro)),
    },
  };
}

/** Flags that take days to earn on the public network are given at once, to each relay that can do the work. */
function describe({ descriptor, summarizedPolicy }: Registration): ConsensusEntry {
  const isCache = descriptor.isTunnelledDirServer || descriptor.dirPort !== 0;
  return {
    nickname: descriptor.nickname,
    rsaId: descriptor.rsaId,
    digest: descriptor.digest,
    publishedMs: descriptor.publishedMs,
    orPorts: [...descriptor.orPorts.slice(0, 1), ...descriptor.orPorts.filter(({ host }) => isIpv6(host)).slice(0, 1)],
    dirPort: descriptor.dirPort,
    flags: [
      ...['Fast', 'Running', 'Stable', 'Valid'],
      ...(isCache ? ['Guard', 'V2Dir'] : []),
      ...(isCache && descriptor.isHiddenServiceDir ? ['HSDir'] : []),
      ...(new Policy(summarizedPolicy).earnsExitFlag(true) ? ['Exit'] : []),
    ],
    version: TOR_VERSION.exec(descriptor.platform)?.[0] ?? '',
    protocols: descriptor.protocols,
    bandwidth: WEIGHT,
    isUnmeasured: false,
    exitPorts: formatSummary(summarize(summarizedPolicy, 4)),
  };
}
