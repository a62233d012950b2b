import { OPTION_NAMES, OPTION_ROWS, type OptionName } from './options.ts';
import type { Row } from './row.ts';
import { wordsOf } from './setting.ts';
import { SERVICE_ROWS } from './table/services.ts';

/** A word that may start a line. */
export interface Keyword {
  /** In its proper letter case. */
  readonly name: string;
  /** Where its lines are kept: `__SocksPort` with SocksPort, and `HiddenServicePort` with HiddenServiceOptions. */
  readonly option: OptionName;
  readonly row: Row;
}

export const KEYWORDS: readonly Keyword[] = OPTION_NAMES.flatMap((option) => {
  const row = OPTION_ROWS[option];
  if (option === 'HiddenServiceOptions') {
    return Object.entries(SERVICE_ROWS).map(([name, serviceRow]): Keyword => ({ name, option, row: serviceRow }));
  }
  return (row.kind.type === 'Dependent' ? [option, `__${option}`] : [option]).map((name) => ({ name, option, row }));
});

/** A controller's names for all the lines of an option: `SocksPortLines` has `__SocksPort` lines too. */
export const GROUPS: readonly Keyword[] = OPTION_NAMES.flatMap((option) => {
  const row = OPTION_ROWS[option];
  if (row.kind.type === 'Virtual') return { name: option, option, row };
  return row.kind.type === 'Dependent' ? { name: `${option}Lines`, option, row } : [];
});

export function findGroup(written: string): Keyword | undefined {
  return GROUPS.find(({ name }) => name.toLowerCase() === written.toLowerCase());
}

/** tor skips these with a warning. */
const OBSOLETE = wordsOf(`AllowDotExit AllowInvalidNodes AllowSingleHopCircuits AllowSingleHopExits AllowUnverifiedNodes
  AlternateHSAuthority AndroidIdentityTag AuthDirBadDir AuthDirBadDirCCs AuthDirListBadDirs AuthDirMaxServersPerAuthAddr
  AuthDirRejectUnlisted CircuitIdleTimeout ClientAutoIPv6ORPort ClientBootstrapConsensusAuthorityOnlyMaxDownloadTries
  ClientBootstrapConsensusMaxDownloadTries CloseHSClientCircuitsImmediatelyOnTimeout
  CloseHSServiceRendCircuitsImmediatelyOnTimeout ControlListenAddress DirBindAddress DirListenAddress DisableIOCP
  DisableV2DirectoryInfo_ DNSListenAddress DynamicDHGroups ExcludeSingleHopRelays FallbackNetworkstatusFile
  FastFirstHopPK FetchV2Networkstatus Group HiddenServiceAuthorizeClient HidServAuth HidServDirectoryV2 MaxOnionsPending
  NamingAuthoritativeDirectory NATDListenAddress OptimisticData ORBindAddress ORListenAddress PathBiasDisableRate
  PathBiasMultFactor PathBiasScaleFactor PathBiasUseCloseCounts PortForwarding PortForwardingHelper
  PredictedPortsRelevanceTime PreferTunneledDirConns PreferTunnelledDirConns RecommendedPackages RunTesting
  SchedulerHighWaterMark__ SchedulerLowWaterMark__ SchedulerMaxFlushCells__ SocksBindAddress SocksListenAddress
  StrictEntryNodes StrictExitNodes Support022HiddenServices TestingCertMaxDownloadTries TestingConsensusMaxDownloadTries
  TestingDescriptorMaxDownloadTries TestingEnableTbEmptyEvent TestingEstimatedDescriptorPropagationTime
  TestingMicrodescMaxDownloadTries TLSECGroup Tor2webMode Tor2webRendezvousPoints TransListenAddress TunnelDirConns
  UseEntryGuardsAsDirGuards UseFilteringSSLBufferevents __UseFilteringSSLBufferevents UseNTorHandshake
  UserspaceIOCPBuffers V1AuthoritativeDirectory V2AuthoritativeDirectory VoteOnHidServDirectoriesV2 WarnUnsafeSocks`);

export const DEPRECATED = [
  'HTTPProxy',
  'HTTPProxyAuthenticator',
  'ReachableDirAddresses',
  'ClientPreferIPv6DirPort',
  'ClientAutoIPv6ORPort',
];

const OLD_NAMES: ReadonlyMap<string, OptionName> = new Map([
  ['automaphostonresolve', 'AutomapHostsOnResolve'],
  ['automaphostsuffixes', 'AutomapHostsSuffixes'],
  ['bandwidthburstbytes', 'BandwidthBurst'],
  ['bandwidthratebytes', 'BandwidthRate'],
  ['bridgeauthoritativedirectory', 'BridgeAuthoritativeDir'],
  ['dirserver', 'DirAuthority'],
  ['_hslayer2nodes', 'HSLayer2Nodes'],
  ['_hslayer3nodes', 'HSLayer3Nodes'],
  ['maxconn', 'ConnLimit'],
  ['maxmemincellqueues', 'MaxMemInQueues'],
  ['numentrynodes', 'NumEntryGuards'],
  ['numhelpernodes', 'NumEntryGuards'],
  ['resolvconf', 'ServerDNSResolvConfFile'],
  ['searchdomains', 'ServerDNSSearchDomains'],
  ['serverdnsallowbrokenresolvconf', 'ServerDNSAllowBrokenConfig'],
  ['sockssocketsgroupwritable', 'UnixSocksGroupWritable'],
  ['useentrynodes', 'UseEntryGuards'],
  ['usehelpernodes', 'UseEntryGuards'],
  ['virtualaddrnetwork', 'VirtualAddrNetworkIPv4'],
]);

const BY_LOWER_CASE = new Map(KEYWORDS.map((keyword) => [keyword.name.toLowerCase(), keyword]));
/** Ramson's own are left out, so that the start of a name means what it does to tor. */
const ALPHABETICAL = [...BY_LOWER_CASE].flatMap(([name, { row }]) => (row.own ? [] : name)).sort();

/** In any letter case, by an old name, or by the start of a name (tor takes the first in the alphabet). */
export function findKeyword(written: string): Keyword | 'obsolete' | undefined {
  const lower = written.toLowerCase();
  const renamed = OLD_NAMES.get(lower)?.toLowerCase() ?? lower.replace(/downloadschedule$/, 'downloadinitialdelay');
  const exact = BY_LOWER_CASE.get(renamed);
  if (exact || lower === '') return exact;
  if (OBSOLETE.some((name) => name.toLowerCase() === lower)) return 'obsolete';
  return BY_LOWER_CASE.get(ALPHABETICAL.find((name) => name.startsWith(lower)) ?? '');
}

export function closestKeyword(written: string): string | undefined {
  return closestWord(
    written,
    KEYWORDS.map(({ name }) => name),
  );
}

export function closestWord(written: string, words: readonly string[]): string | undefined {
  let best: string | undefined;
  let bestDistance = Math.floor(written.length / 3) + 1;
  for (const word of words) {
    if (Math.abs(word.length - written.length) >= bestDistance) continue;
    const distance = editDistance(written.toLowerCase(), word.toLowerCase());
    if (distance < bestDistance) [best, bestDistance] = [word, distance];
  }
  return best;
}

function editDistance(from: string, to: string): number {
  let above = Array.from({ length: to.length + 1 }, (_, index) => index);
  for (let i = 0; i < from.length; i++) {
    const row = [i + 1];
    for (let j = 0; j < to.length; j++) {
      const replace = (above[j] ?? 0) + (from[i] === to[j] ? 0 : 1);
      row.push(Math.min(replace, (above[j + 1] ?? 0) + 1, (row[j] ?? 0) + 1));
    }
    above = row;
  }
  return above[to.length] ?? 0;
}
