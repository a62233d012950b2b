import { autobool, bool, choice, csv, filename, interval, lines, msec, size, text } from '../kinds.ts';
import { extOrPorts, orPorts } from '../ports.ts';
import { FIXED, ignored, OWN, row, TEST_ONLY } from '../row.ts';
import { policy } from '../structured.ts';

const TEST_HOSTS = 'www.google.com,www.mit.edu,www.yahoo.com,www.slashdot.org';

export const RELAY_ROWS = {
  ORPort: row(orPorts, '', 'Be a relay, and listen here. Flags: NoListen, NoAdvertise, IPv4Only, IPv6Only.'),
  Nickname: row(text, '', 'The name of the relay: up to 19 letters and digits.'),
  ContactInfo: row(text, '', 'How to reach the operator. It is published.'),
  Address: row(lines, '', 'The public address or host name of the relay, once for each IP version.'),
  AddressDisableIPv6: row(bool, '0', 'Do not look for an IPv6 address.'),
  AssumeReachable: row(bool, '0', 'Publish without first testing the ORPort.'),
  AssumeReachableIPv6: row(autobool, 'auto', 'The same, for the IPv6 ORPort.'),
  PublishServerDescriptor: row(csv, '1', 'Where to publish: 0, 1, `v3` or `bridge`.'),
  MyFamily: row(lines, '', 'The fingerprints of the other relays of this operator.'),
  FamilyId: row(lines, '', 'A family whose key, from `--keygen-family`, is in the key directory.'),
  FamilyKeyDirectory: row(filename, '', 'Where family keys are kept, if not with the other keys.', FIXED),
  OfflineMasterKey: row(bool, '0', 'Never load or make the Ed25519 master key.'),
  SigningKeyLifetime: row(interval, '30 days', 'How long a new Ed25519 signing key lasts.'),
  SSLKeyLifetime: row(interval, '0', 'The lifetime written in TLS certificates; 0 picks one at random.'),
  TestingLinkCertLifetime: row(interval, '2 days', 'How long a link certificate lasts.', TEST_ONLY),
  TestingAuthKeyLifetime: row(interval, '2 days', 'How long a link authentication key lasts.', TEST_ONLY),
  TestingLinkKeySlop: row(interval, '3 hours', 'How early a link certificate is renewed.', TEST_ONLY),
  TestingAuthKeySlop: row(interval, '3 hours', 'How early a link authentication key is renewed.', TEST_ONLY),
  TestingSigningKeySlop: row(interval, '1 day', 'How early the signing key is renewed.', TEST_ONLY),
  ExtendAllowPrivateAddresses: row(bool, '0', 'Extend circuits to private addresses.', { testing: '1' }),
  MaxOnionQueueDelay: row(msec, '0', 'Refuse handshakes that would wait longer; 0 follows the consensus.'),
  MaxHSDirCacheBytes: row(size, '0', 'Room for onion-service descriptors; 0 is a fifth of MaxMemInQueues.'),
  AllowTAP: row(bool, '0', 'Answer the obsolete TAP handshake, which tor refuses.', OWN),
};

export const EXIT_ROWS = {
  ExitRelay: row(autobool, 'auto', 'Be an exit. `auto` means only if an exit policy or IPv6Exit is set.'),
  ExitPolicy: row(policy, '', 'Which destinations to allow. The first matching rule wins.'),
  ExitPolicyRejectPrivate: row(bool, '1', 'First refuse private addresses and our own.', { testing: '0' }),
  ExitPolicyRejectLocalInterfaces: row(bool, '0', 'First refuse every address of this host.'),
  ReducedExitPolicy: row(bool, '0', 'End the policy with a list of common ports, not the default.'),
  ReevaluateExitPolicy: row(bool, '0', 'On reload, close the streams that the new policy refuses.'),
  IPv6Exit: row(bool, '0', 'Exit to IPv6 addresses too.'),
  RefuseUnknownExits: row(autobool, 'auto', 'Refuse to exit for a previous hop that is not a known relay.'),
  ServerDNSResolvConfFile: row(filename, '', 'Take name servers from this file, not `/etc/resolv.conf`.'),
  ServerDNSAllowBrokenConfig: row(bool, '1', 'Start even if that file cannot be used.'),
  ServerDNSSearchDomains: row(bool, '0', 'Apply the search domains of that file.'),
  ServerDNSDetectHijacking: row(bool, '1', 'Test whether the resolver invents answers.'),
  ServerDNSTestAddresses: row(csv, TEST_HOSTS, 'Names that must resolve truly in that test.'),
  ServerDNSAllowNonRFC953Hostnames: row(bool, '0', 'Resolve names with unusual characters.'),
  ServerDNSRandomizeCase: row(bool, '1', 'Vary the letter case of queries, to resist forged answers.'),
  ...ignored('it serves only the bandwidth scanner', {
    __SbwsExit: row(bool, '0', "Use the scanner's congestion control parameters."),
  }),
};

export const BRIDGE_ROWS = {
  BridgeRelay: row(bool, '0', 'Be a bridge: publish only to the bridge authority.'),
  BridgeDistribution: row(text, '', 'How the address of the bridge may be given out, such as `none` or `https`.'),
  BridgeRecordUsageByCountry: row(bool, '1', 'Count the users of the bridge by country.'),
  ServerTransportPlugin: row(lines, '', '`NAMES exec PATH [ARGUMENTS]`: run a pluggable transport.'),
  ServerTransportListenAddr: row(lines, '', '`NAME ADDRESS:PORT`: where a transport listens.'),
  ServerTransportOptions: row(lines, '', '`NAME KEY=VALUE...`: settings for a transport.'),
  ExtORPort: row(extOrPorts, '', 'Where transports hand over their connections.'),
  ExtORPortCookieAuthFile: row(filename, '', 'Where the cookie for that port is written.'),
  ExtORPortCookieAuthFileGroupReadable: row(bool, '0', 'Let the group read that cookie.'),
};

export const STATISTICS_ROWS = {
  ExtraInfoStatistics: row(bool, '1', 'Publish statistics in the extra-info document.'),
  DirReqStatistics: row(bool, '1', 'Count directory requests by country.'),
  EntryStatistics: row(bool, '0', 'Count clients by country.'),
  ExitPortStatistics: row(bool, '0', 'Count exit traffic by port.'),
  CellStatistics: row(bool, '0', 'Measure how long cells are queued.'),
  ConnDirectionStatistics: row(bool, '0', 'Count links by the direction of their traffic.'),
  PaddingStatistics: row(bool, '1', 'Count padding cells.'),
  HiddenServiceStatistics: row(bool, '1', 'Count onion-service traffic and addresses, with noise added.'),
  OverloadStatistics: row(bool, '1', 'Report overload in our descriptors.'),
  GeoIPFile: row(filename, '/usr/share/tor/geoip', 'The table of countries for IPv4.'),
  GeoIPv6File: row(filename, '/usr/share/tor/geoip6', 'The table of countries for IPv6.'),
  TestingMinTimeToReportBandwidth: row(interval, '1 day', 'Uptime before bandwidth is reported.', {
    testing: '0',
    ...TEST_ONLY,
  }),
  ...ignored('only authorities keep this history', {
    RephistTrackTime: row(interval, '24 hours', 'How long to remember the uptime of other relays.'),
  }),
};

export const BANDWIDTH_ROWS = {
  BandwidthRate: row(size, '1 GB', 'The average bytes a second, in each direction.'),
  BandwidthBurst: row(size, '1 GB', 'The most bytes in one burst.'),
  RelayBandwidthRate: row(size, '0', 'The average for relayed traffic alone; 0 is no limit.'),
  RelayBandwidthBurst: row(size, '0', 'The burst for relayed traffic alone.'),
  PerConnBWRate: row(size, '0', 'The average for each link from a client; 0 follows the consensus.'),
  PerConnBWBurst: row(size, '0', 'The burst for each link from a client.'),
  MaxAdvertisedBandwidth: row(size, '1 GB', 'Advertise no more than this.'),
  CountPrivateBandwidth: row(bool, '0', 'Limit and count traffic with private addresses too.', { testing: '1' }),
  ...ignored('allowances refill continuously', {
    TokenBucketRefillInterval: row(msec, '100 msec', 'How soon a link that ran out of allowance is woken.', FIXED),
  }),
  AccountingMax: row(size, '0', 'Hibernate after this many bytes in a period; 0 is never.'),
  AccountingRule: row(choice(['max', 'sum', 'in', 'out'], false), 'max', 'Which bytes count: max, sum, in or out.'),
  AccountingStart: row(text, '', 'When a period starts: `day HH:MM`, `week DAY HH:MM` or `month DAY HH:MM`.'),
};
