import {
  autobool,
  bool,
  count,
  csv,
  filename,
  firstDelay,
  integer,
  interval,
  lines,
  real,
  size,
  text,
} from '../kinds.ts';
import { dirPorts } from '../ports.ts';
import { ignored, type Row, refused, row, TEST_ONLY } from '../row.ts';
import { addressList, authorities, fallbacks, policy, routerSet } from '../structured.ts';

function bootstrapDelay(seconds: string, from: string): Row<number> {
  return row(firstDelay, seconds, `The wait before a first consensus is asked of ${from}.`, { testing: '0' });
}

function retryDelay(seconds: string, what: string, testing = '0'): Row<number> {
  return row(firstDelay, seconds, `The first wait before ${what}.`, { testing, testOnly: true });
}

function testTime(initial: string, testing: string, about: string): Row<number> {
  return row(interval, initial, about, { testing, testOnly: true });
}

export const DIRECTORY_ROWS = {
  DirAuthority: row(authorities, '', 'An authority of a private network. These replace the public ones.'),
  AlternateDirAuthority: row(authorities, '', 'The same, but the public bridge authority is kept.'),
  AlternateBridgeAuthority: row(authorities, '', 'Replaces only the bridge authority.'),
  FallbackDir: row(fallbacks, '', 'A cache to bootstrap from.'),
  UseDefaultFallbackDirs: row(bool, '1', 'Bootstrap from the built-in caches, if none is given.'),
  DirAuthorityFallbackRate: row(real, '0.1', 'The weight of an authority among the fallbacks.'),
  DirCache: row(bool, '1', 'As a relay, serve directory documents.'),
  DirPort: row(dirPorts, '', 'Also serve them over plain HTTP here.'),
  DirPolicy: row(policy, '', 'Who may use the DirPort.'),
  DirPortFrontPage: row(filename, '', 'An HTML file to serve as `/` on the DirPort.'),
  MaxConsensusAgeForDiffs: row(interval, '0', 'Make diffs from consensuses up to this old; 0 is automatic.'),
  MaxUnparseableDescSizeToLog: row(size, '10 MB', 'Room on disk for downloads that could not be parsed.'),
  UseMicrodescriptors: row(autobool, 'auto', 'Build circuits from microdescriptors, not server descriptors.'),
  FetchDirInfoEarly: row(bool, '0', 'Fetch each consensus as early as a cache does.'),
  FetchDirInfoExtraEarly: row(bool, '0', 'Fetch it earlier still.'),
  FetchServerDescriptors: row(bool, '1', 'Fetch directory documents at all.'),
  FetchUselessDescriptors: row(bool, '0', 'Fetch both flavours of consensus, and all descriptors.'),
  DownloadExtraInfo: row(bool, '0', 'Fetch and serve the extra-info documents of other relays.'),
  ClientBootstrapConsensusAuthorityDownloadInitialDelay: bootstrapDelay('6', 'an authority'),
  ClientBootstrapConsensusFallbackDownloadInitialDelay: bootstrapDelay('0', 'a fallback'),
  ClientBootstrapConsensusAuthorityOnlyDownloadInitialDelay: bootstrapDelay('0', 'an authority, with no fallbacks'),
  ClientBootstrapConsensusMaxInProgressTries: row(count, '3', 'How many such requests may be open at once.'),
  TestingServerDownloadInitialDelay: retryDelay('0', 'a relay retries a download'),
  TestingClientDownloadInitialDelay: retryDelay('0', 'a client retries a download'),
  TestingServerConsensusDownloadInitialDelay: retryDelay('0', 'a relay retries a consensus'),
  TestingClientConsensusDownloadInitialDelay: retryDelay('0', 'a client retries a consensus'),
  TestingClientMaxIntervalWithoutRequest: testTime('10 minutes', '5', 'How long small requests are saved up.'),
  TestingDirConnectionMaxStall: testTime('5 minutes', '30', 'How long a directory transfer may stall.'),
  TestingBridgeDownloadInitialDelay: retryDelay('10800', 'a bridge descriptor is fetched again', '10'),
  TestingBridgeBootstrapDownloadInitialDelay: retryDelay('0', 'a first bridge descriptor is retried'),
};

export const AUTHORITY_ROWS = {
  ...refused('Ramson is not a directory authority; `ramson testnet` has its own', {
    AuthoritativeDirectory: row(bool, '0', 'Be an authority.'),
  }),
  ...ignored('it affects only directory authorities', {
    V3AuthoritativeDirectory: row(bool, '0', 'Vote on the consensus.'),
    BridgeAuthoritativeDir: row(bool, '0', 'Collect the descriptors of bridges.'),
    VersioningAuthoritativeDirectory: row(bool, '0', 'Vote on recommended versions.'),
    BridgePassword: row(text, '', 'The password for the list of bridges.'),
    AuthDirBadExit: row(addressList, '', 'Addresses to flag BadExit.'),
    AuthDirBadExitCCs: row(csv, '', 'Countries to flag BadExit.'),
    AuthDirInvalid: row(addressList, '', 'Addresses never to flag Valid.'),
    AuthDirInvalidCCs: row(csv, '', 'Countries never to flag Valid.'),
    AuthDirMiddleOnly: row(addressList, '', 'Addresses to flag MiddleOnly.'),
    AuthDirMiddleOnlyCCs: row(csv, '', 'Countries to flag MiddleOnly.'),
    AuthDirReject: row(addressList, '', 'Addresses to leave out.'),
    AuthDirRejectCCs: row(csv, '', 'Countries to leave out.'),
    AuthDirFastGuarantee: row(size, '100 KB', 'Bandwidth that always earns Fast.'),
    AuthDirGuardBWGuarantee: row(size, '2 MB', 'Bandwidth that is always enough for Guard.'),
    AuthDirHasIPv6Connectivity: row(bool, '0', 'Test IPv6 ORPorts.'),
    AuthDirListBadExits: row(bool, '0', 'Vote on BadExit.'),
    AuthDirListMiddleOnly: row(bool, '0', 'Vote on MiddleOnly.'),
    AuthDirMaxServersPerAddr: row(count, '2', 'Relays listed for one address.', { testing: '0' }),
    AuthDirPinKeys: row(bool, '1', 'Hold each RSA identity to one Ed25519 identity.'),
    AuthDirRejectRequestsUnderLoad: row(bool, '1', 'Turn clients away when busy.'),
    AuthDirSharedRandomness: row(bool, '1', 'Take part in the shared random value.'),
    AuthDirTestEd25519LinkKeys: row(bool, '1', 'Check Ed25519 identities in reachability tests.'),
    AuthDirTestReachability: row(bool, '1', 'Test whether relays are reachable.'),
    AuthDirVoteGuard: row(routerSet, '', 'Relays always to flag Guard.'),
    AuthDirVoteGuardBwThresholdFraction: row(real, '0.75', 'The bandwidth rank needed for Guard.'),
    AuthDirVoteGuardGuaranteeTimeKnown: row(interval, '8 days', 'The age that is always enough for Guard.'),
    AuthDirVoteGuardGuaranteeWFU: row(real, '0.98', 'The share of uptime that is always enough for Guard.'),
    AuthDirVoteStableGuaranteeMinUptime: row(interval, '30 days', 'The uptime that always earns Stable.'),
    AuthDirVoteStableGuaranteeMTBF: row(interval, '5 days', 'The time between failures that always earns Stable.'),
    ConsensusParams: row(lines, '', 'Parameters to vote for.'),
    GuardfractionFile: row(filename, '', 'A file of how long each relay has been a guard.'),
    MinimalAcceptedServerVersion: row(text, '0.4.8.0-alpha-dev', 'The oldest tor to list.'),
    MinMeasuredBWsForAuthToIgnoreAdvertised: row(integer, '500', 'Measurements after which claims are ignored.'),
    MinUptimeHidServDirectoryV2: row(interval, '96 hours', 'The uptime needed for HSDir.', { testing: '0' }),
    RecommendedVersions: row(lines, '', 'Versions to recommend.'),
    RecommendedClientVersions: row(lines, '', 'Versions to recommend to clients.'),
    RecommendedServerVersions: row(lines, '', 'Versions to recommend to relays.'),
    DirAllowPrivateAddresses: row(bool, '0', 'Accept private addresses for relays.', { testing: '1' }),
    V3AuthVotingInterval: row(interval, '1 hour', 'The time between consensuses.', { testing: '5 minutes' }),
    V3AuthVoteDelay: row(interval, '5 minutes', 'The time allowed for votes.', { testing: '20' }),
    V3AuthDistDelay: row(interval, '5 minutes', 'The time allowed for signatures.', { testing: '20' }),
    V3AuthNIntervalsValid: row(count, '3', 'For how many intervals a consensus is valid.'),
    V3AuthUseLegacyKey: row(bool, '0', 'Also sign with an older key.'),
    V3BandwidthsFile: row(filename, '', 'A file of measured bandwidths.'),
    TestingAuthDirTimeToLearnReachability: testTime('30 minutes', '0', 'Uptime before voting on Running.'),
    TestingDirAuthVoteExit: row(routerSet, '', 'Relays to flag Exit regardless.'),
    TestingDirAuthVoteExitIsStrict: row(bool, '0', 'Flag no others Exit.'),
    TestingDirAuthVoteGuard: row(routerSet, '', 'Relays to flag Guard regardless.'),
    TestingDirAuthVoteGuardIsStrict: row(bool, '0', 'Flag no others Guard.'),
    TestingDirAuthVoteHSDir: row(routerSet, '', 'Relays to flag HSDir regardless.'),
    TestingDirAuthVoteHSDirIsStrict: row(bool, '0', 'Flag no others HSDir.'),
    TestingMinExitFlagThreshold: row(size, '0', 'The least bandwidth for Exit.'),
    TestingMinFastFlagThreshold: row(size, '0', 'The least bandwidth for Fast.'),
    TestingV3AuthInitialVotingInterval: testTime('30 minutes', '150', 'The interval before a first consensus.'),
    TestingV3AuthInitialVoteDelay: testTime('5 minutes', '20', 'The time for votes before a first consensus.'),
    TestingV3AuthInitialDistDelay: testTime('5 minutes', '20', 'The time for signatures before a first consensus.'),
    TestingV3AuthVotingStartOffset: row(interval, '0', 'Shifts the voting schedule.', TEST_ONLY),
  }),
};
