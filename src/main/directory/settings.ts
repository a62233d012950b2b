import type { Flavor } from '../../shared/documents/consensus-entries.ts';
import { OperatorError } from '../../shared/errors.ts';
import type { DescriptorKind } from '../../shared/jobs/directory.ts';
import {
  type AuthoritySpec,
  type FallbackSpec,
  parseAuthority,
  parseFallback,
} from '../../shared/options/directory-servers.ts';
import { isRelay, type Options } from '../../shared/options/options.ts';
import type { RouterSet } from '../../shared/policy/router-set.ts';
import { SECOND_MS } from '../../shared/util/time.ts';
import type { DirSource } from './directory.ts';
import type { FetchTiming } from './lifetime.ts';
import { PUBLIC_AUTHORITIES, PUBLIC_FALLBACKS } from './public-network.ts';

/** What the options mean for the directory. */
export interface DirSettings {
  readonly isRelay: boolean;
  /** A relay that is not a bridge, and so need not behave like a client. */
  readonly isPublicRelay: boolean;
  readonly isCache: boolean;
  /** Everything is then fetched from them. */
  readonly usesBridges: boolean;
  readonly isTesting: boolean;
  readonly isOffline: boolean;
  readonly isFetching: boolean;
  /** Under load, authorities refuse addresses that they do not list, so a newcomer asks other caches first. */
  readonly asksAuthorities: 'first' | 'first once listed' | 'last';
  /** The one that circuits are built from. */
  readonly usableFlavor: Flavor;
  readonly flavors: readonly Flavor[];
  readonly kinds: readonly DescriptorKind[];
  readonly timing: FetchTiming;
  readonly authorities: readonly DirSource[];
  readonly fallbacks: readonly DirSource[];
  readonly excluded: RouterSet | undefined;
  readonly isExclusionStrict: boolean;
  readonly bootstrap: Readonly<Record<'fallbackMs' | 'authorityMs' | 'authorityOnlyMs' | 'maxAttempts', number>>;
  readonly consensusDelayMs: number;
  readonly descriptorDelayMs: number;
  readonly maxQuietMs: number;
  readonly stallMs: number;
  /** Undefined leaves these two to the consensus. */
  readonly pathsNeeded: number | undefined;
  readonly maxDiffAgeMs: number | undefined;
  readonly maxUnparseableBytes: number;
}

export const KIND_LISTED_IN: Readonly<Record<Flavor, DescriptorKind>> = { ns: 'server', microdesc: 'micro' };

/** Throws an OperatorError if the options name no authority and the public network was not asked for. */
export function dirSettings(options: Options, publicNetwork: boolean): DirSettings {
  const relays = isRelay(options);
  const isPublicRelay = relays && !options.BridgeRelay;
  const isCache = relays && options.DirCache;
  const usesMicro = options.UseMicrodescriptors !== false;
  const usableFlavor = usesMicro ? 'microdesc' : 'ns';
  const flavors: Flavor[] =
    isCache || options.FetchUselessDescriptors ? [usableFlavor, usesMicro ? 'ns' : 'microdesc'] : [usableFlavor];
  const kinds = flavors.map((flavor) => KIND_LISTED_IN[flavor]);
  // An exit must learn of new relays early, or it would refuse them as previous hops.
  const fetchesFromAuthorities =
    options.FetchDirInfoEarly || (isPublicRelay && (isCache || options.ExitRelay !== false));
  const early = options.TestingTorNetwork ? 'at-once' : options.FetchDirInfoExtraEarly ? 'extra-early' : 'early';
  const asksAtOnce = options.FetchDirInfoEarly || options.TestingTorNetwork;
  const role = isPublicRelay ? 'Server' : 'Client';
  return {
    isRelay: relays,
    isPublicRelay,
    isCache,
    usesBridges: options.UseBridges,
    isTesting: options.TestingTorNetwork,
    isOffline: options.DisableNetwork,
    isFetching: options.FetchServerDescriptors && !options.DisableNetwork,
    asksAuthorities: !fetchesFromAuthorities ? 'last' : asksAtOnce ? 'first' : 'first once listed',
    usableFlavor,
    flavors,
    kinds: options.DownloadExtraInfo && kinds.includes('server') ? [...kinds, 'extra'] : kinds,
    timing: fetchesFromAuthorities ? early : 'late',
    ...serversOf(options, publicNetwork),
    excluded: options.ExcludeNodes,
    isExclusionStrict: options.StrictNodes,
    bootstrap: {
      fallbackMs: options.ClientBootstrapConsensusFallbackDownloadInitialDelay * SECOND_MS,
      authorityMs: options.ClientBootstrapConsensusAuthorityDownloadInitialDelay * SECOND_MS,
      authorityOnlyMs: options.ClientBootstrapConsensusAuthorityOnlyDownloadInitialDelay * SECOND_MS,
      maxAttempts: Math.max(1, options.ClientBootstrapConsensusMaxInProgressTries),
    },
    consensusDelayMs: options[`Testing${role}ConsensusDownloadInitialDelay`] * SECOND_MS,
    descriptorDelayMs: options[`Testing${role}DownloadInitialDelay`] * SECOND_MS,
    maxQuietMs: options.TestingClientMaxIntervalWithoutRequest * SECOND_MS,
    stallMs: options.TestingDirConnectionMaxStall * SECOND_MS,
    pathsNeeded: options.PathsNeededToBuildCircuits < 0 ? undefined : options.PathsNeededToBuildCircuits,
    maxDiffAgeMs: options.MaxConsensusAgeForDiffs * SECOND_MS || undefined,
    maxUnparseableBytes: options.MaxUnparseableDescSizeToLog,
  };
}

export function trustedIdentities({ authorities }: DirSettings): Buffer[] {
  return authorities.flatMap(({ v3Identity }) => v3Identity ?? []);
}

function serversOf(options: Options, publicNetwork: boolean): Pick<DirSettings, 'authorities' | 'fallbacks'> {
  const { DirAuthority, AlternateDirAuthority, AlternateBridgeAuthority, FallbackDir } = options;
  const linesOf = (text: string): string[] =>
    (publicNetwork || options.PublicNetwork) && DirAuthority.length === 0 ? text.trim().split('\n') : [];
  const builtIn = linesOf(PUBLIC_AUTHORITIES)
    .map((line) => parseAuthority(line))
    .filter((spec) => (spec.isBridgeAuthority ? AlternateBridgeAuthority : AlternateDirAuthority).length === 0);
  const specs = [...DirAuthority, ...AlternateDirAuthority, ...AlternateBridgeAuthority, ...builtIn];
  // The ramson command has refused this already, in its own words.
  if (specs.length === 0 && !options.DisableNetwork) {
    throw new OperatorError(
      'No network was chosen. Add the DirAuthority lines of a private network to the torrc, ' +
        'or give startNode the option publicNetwork: true to join the public Tor network.',
    );
  }
  const usesBuiltInFallbacks =
    options.UseDefaultFallbackDirs && FallbackDir.length + AlternateDirAuthority.length === 0;
  return {
    authorities: specs.map((spec) => toAuthority(spec, options.DirAuthorityFallbackRate)),
    fallbacks: (usesBuiltInFallbacks ? linesOf(PUBLIC_FALLBACKS).map(parseFallback) : FallbackDir).map(toSource),
  };
}

function toSource({ host, orPort, dirPort, ipv6, fingerprint, weight }: FallbackSpec): DirSource {
  const dirEndpoint = dirPort ? { host, port: dirPort } : undefined;
  return {
    rsaId: Buffer.from(fingerprint, 'hex'),
    orPorts: [...(orPort ? [{ host, port: orPort }] : []), ...(ipv6 ? [ipv6] : [])],
    dirPort: dirEndpoint,
    uploadPort: dirEndpoint,
    v3Identity: undefined,
    isBridgeAuthority: false,
    weight,
  };
}

function toAuthority(spec: AuthoritySpec, fallbackRate: number): DirSource {
  const source = toSource(spec);
  const portFor = (use: string) => spec.dirPorts.find((port) => port.use === use) ?? source.dirPort;
  return {
    ...source,
    nickname: spec.nickname,
    dirPort: portFor('download'),
    uploadPort: portFor('upload'),
    v3Identity: spec.v3Identity === undefined ? undefined : Buffer.from(spec.v3Identity, 'hex'),
    isBridgeAuthority: spec.isBridgeAuthority,
    weight: spec.weight * fallbackRate,
  };
}
