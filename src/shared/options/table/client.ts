import { autobool, bool, choice, count, csv, filename, integer, interval, lines, real, text } from '../kinds.ts';
import { dnsPorts, socksPorts, transparentPorts, tunnelPorts } from '../ports.ts';
import { FIXED, ignored, refused, row } from '../row.ts';
import { addressList, policy, routerSet, routerSets } from '../structured.ts';
import { services } from './services.ts';

const LONG_LIVED_PORTS = '21,22,706,1863,5050,5190,5222,5223,6523,6667,6697,8300';
const CONFLUX_AIMS = choice(['throughput', 'latency', 'throughput_lowmem', 'latency_lowmem'], false);

export const ENTRY_ROWS = {
  SocksPort: row(socksPorts, '', 'Listen for SOCKS here. With no such line, on 9050; 0 turns it off.'),
  HTTPTunnelPort: row(tunnelPorts, '', 'Listen for HTTP CONNECT here.'),
  DNSPort: row(dnsPorts, '', 'Answer DNS queries here, through the network.'),
  TransPort: row(transparentPorts, '', 'Take connections that the firewall redirects here.'),
  NATDPort: row(transparentPorts, '', 'Take connections from natd here.'),
  UnixSocksGroupWritable: row(bool, '0', 'Let the group use SOCKS on Unix sockets.'),
  SocksPolicy: row(policy, '', 'Who may use these ports.'),
  SocksTimeout: row(interval, '2 minutes', 'How long a request may wait for a circuit.'),
  SafeSocks: row(bool, '0', 'Refuse requests for an IP address, which may have been resolved locally.'),
  TestSocks: row(bool, '0', 'Log whether each request gave a host name.'),
  WarnPlaintextPorts: row(csv, '23,109,110,143', 'Warn of streams to these ports.'),
  RejectPlaintextPorts: row(csv, '', 'Refuse streams to these ports.'),
  AllowNonRFC953Hostnames: row(bool, '0', 'Allow host names with unusual characters.'),
  ClientRejectInternalAddresses: row(bool, '1', 'Refuse requests for private addresses.', { testing: '0' }),
  ClientDNSRejectInternalAddresses: row(bool, '1', 'Refuse private addresses in DNS answers.', { testing: '0' }),
  MapAddress: row(lines, '', '`FROM TO`: send requests for one address to another.'),
  AutomapHostsOnResolve: row(bool, '0', 'Answer some look-ups with a virtual address.'),
  AutomapHostsSuffixes: row(csv, '.onion,.exit', 'The names to answer so.'),
  VirtualAddrNetworkIPv4: row(text, '127.192.0.0/10', 'The range of virtual IPv4 addresses.'),
  VirtualAddrNetworkIPv6: row(text, '[FE80::]/10', 'The range of virtual IPv6 addresses.'),
  __LeaveStreamsUnattached: row(bool, '0', 'Leave it to a controller to attach streams.'),
  ...refused("only Linux's REDIRECT target is supported", {
    TransProxyType: row(choice(['default', 'tproxy', 'ipfw', 'pf-divert']), 'default', 'How they are redirected.'),
  }),
};

export const PATH_ROWS = {
  ClientOnly: row(bool, '0', 'Never be a relay, even with an ORPort.'),
  EntryNodes: row(routerSet, '', 'Choose guards among these.'),
  MiddleNodes: row(routerSet, '', 'Choose middle hops among these.'),
  ExitNodes: row(routerSet, '', 'Choose exits among these.'),
  ExcludeNodes: row(routerSet, '', 'Avoid these relays.'),
  ExcludeExitNodes: row(routerSet, '', 'Avoid these exits.'),
  StrictNodes: row(bool, '0', 'Obey ExcludeNodes even where something then cannot work.'),
  GeoIPExcludeUnknown: row(autobool, 'auto', 'Also avoid relays whose country is unknown.'),
  HSLayer2Nodes: row(routerSet, '', 'Choose the second hop of onion circuits among these.'),
  HSLayer3Nodes: row(routerSet, '', 'Choose their third hop among these.'),
  NodeFamily: row(routerSets, '', 'Treat these relays as one family.'),
  EnforceDistinctSubnets: row(bool, '1', 'Use no two relays of one subnet in a circuit.', { testing: '0' }),
  UseEntryGuards: row(bool, '1', 'Keep to a few first hops.'),
  NumEntryGuards: row(count, '0', 'How many guards to use; 0 follows the consensus.'),
  NumDirectoryGuards: row(count, '0', 'How many of them to use for directory requests.'),
  NumPrimaryGuards: row(count, '0', 'How many guards are primary.'),
  GuardLifetime: row(interval, '0', 'How long to keep a guard; 0 follows the consensus.'),
  VanguardsLiteEnabled: row(autobool, 'auto', 'Keep to a few second hops for onion circuits.'),
  ClientUseIPv4: row(bool, '1', 'Reach guards over IPv4.'),
  ClientUseIPv6: row(bool, '1', 'Reach guards over IPv6.'),
  ClientPreferIPv6ORPort: row(autobool, 'auto', 'Prefer IPv6 where a guard has both.'),
  ReachableAddresses: row(addressList, '', 'The addresses that the firewall lets us reach.'),
  ReachableORAddresses: row(addressList, '', 'The same, for ORPorts.'),
  FascistFirewall: row(bool, '0', 'Reach relays only on FirewallPorts.'),
  FirewallPorts: row(csv, '', 'Those ports; by default 80 and 443.'),
  LongLivedPorts: row(csv, LONG_LIVED_PORTS, 'Use Stable relays for streams to these ports.'),
  PathsNeededToBuildCircuits: row(real, '-1', 'The share of paths to know before building; -1 is automatic.'),
  LearnCircuitBuildTimeout: row(bool, '1', 'Learn how long to wait for a circuit.'),
  CircuitBuildTimeout: row(interval, '0', 'The wait until that is learned; 0 is a minute.'),
  CircuitStreamTimeout: row(interval, '0', 'When to retry a stream on another circuit; 0 is automatic.'),
  CircuitsAvailableTimeout: row(interval, '0', 'How long to keep an unused circuit; 0 is automatic.'),
  MaxCircuitDirtiness: row(interval, '10 minutes', 'How long after its first use a circuit takes new streams.'),
  MaxClientCircuitsPending: row(count, '32', 'How many circuits may be under construction.'),
  TrackHostExits: row(csv, '', 'Keep to one exit for each of these hosts.'),
  TrackHostExitsExpire: row(interval, '30 minutes', 'For how long.'),
  ConfluxClientUX: row(CONFLUX_AIMS, 'throughput', 'What to ask the exit to favour on linked circuits.'),
  __DisablePredictedCircuits: row(bool, '0', 'Build no circuits ahead.'),
  ...refused('Ramson would ask its guards for directory documents directly', {
    __AllDirActionsPrivate: row(bool, '0', 'Make every directory request through three hops.'),
  }),
  UseBridges: row(bool, '0', 'Enter the network through bridges, and connect to nothing else.'),
  Bridge: row(lines, '', 'A bridge to use: `[TRANSPORT] IP[:PORT] [FINGERPRINT] [KEY=VALUE...]`.'),
  ClientTransportPlugin: row(
    lines,
    '',
    'A transport for reaching bridges: `NAMES exec PATH`, or `NAME socks5 HOST:PORT`.',
  ),
  UpdateBridgesFromAuthority: row(bool, '0', 'Ask the bridge authority first for the descriptors of bridges.'),
  ReconfigDropsBridgeDescs: row(bool, '0', 'Forget the descriptors of bridges when the Bridge lines change.'),
  ...ignored('a client makes directory requests only over ORPorts', {
    ReachableDirAddresses: row(addressList, '', 'The DirPorts that the firewall lets us reach.'),
    ClientPreferIPv6DirPort: row(autobool, 'auto', 'Prefer IPv6 for DirPorts.'),
  }),
  ...ignored('Ramson always uses it where the relay supports it', {
    ExtendByEd25519ID: row(autobool, 'auto', 'Name the Ed25519 identity when extending.'),
    __AlwaysCongestionControl: row(bool, '0', 'Ask for congestion control whatever the consensus says.'),
  }),
  ...ignored('the authorities do not publish guard fractions', {
    UseGuardFraction: row(autobool, 'auto', 'Weigh relays by how long they have been guards.'),
  }),
  ...ignored('circuits are built ahead as they are needed', {
    NewCircuitPeriod: row(interval, '30 seconds', 'How often to consider building a circuit ahead.'),
  }),
  DormantClientTimeout: row(interval, '24 hours', 'Go dormant after this long unused; at least 10 minutes.'),
  DormantTimeoutEnabled: row(bool, '1', 'With 0, go dormant only when a controller says so.'),
  DormantTimeoutDisabledByIdleStreams: row(bool, '1', 'Count an open stream as use, even if it carries nothing.'),
  DormantOnFirstStartup: row(bool, '0', 'Start dormant if the state file says nothing else.'),
  DormantCanceledByStartup: row(bool, '0', 'Count each start as use.'),
  PathBiasCircThreshold: row(
    integer,
    '-1',
    "Circuits before a guard's rate of finished ones is judged. Under 5: the consensus, or 150.",
  ),
  PathBiasNoticeRate: row(real, '-1', 'The rate under which a notice is logged. Negative: the consensus, or 0.7.'),
  PathBiasWarnRate: row(real, '-1', 'The rate under which a warning is logged. Negative: the consensus, or 0.5.'),
  PathBiasExtremeRate: row(real, '-1', 'The rate under which it is extreme. Negative: the consensus, or 0.3.'),
  PathBiasScaleThreshold: row(
    integer,
    '-1',
    'Circuits at which the counts are halved. Under 10: the consensus, or 300.',
  ),
  PathBiasDropGuards: row(autobool, '0', 'Stop using a guard with an extreme rate.'),
  PathBiasUseThreshold: row(
    integer,
    '-1',
    "Used circuits before a guard's rate of working ones is judged. Under 3: the consensus, or 20.",
  ),
  PathBiasNoticeUseRate: row(real, '-1', 'The rate under which a notice is logged. Negative: the consensus, or 0.8.'),
  PathBiasExtremeUseRate: row(real, '-1', 'The rate under which it is extreme. Negative: the consensus, or 0.6.'),
  PathBiasScaleUseThreshold: row(
    integer,
    '-1',
    'Uses at which their counts are halved. Under 10: the consensus, or 100.',
  ),
};

export const ONION_ROWS = {
  HiddenServiceOptions: row(services, '', 'For controllers: every `HiddenService` line, in order.'),
  ClientOnionAuthDir: row(filename, '', 'A folder of `.auth_private` keys for services that need them.'),
  PublishHidServDescriptors: row(bool, '1', 'Publish the descriptors of our services.'),
  FetchHidServDescriptors: row(bool, '1', 'Fetch the descriptors of services that we visit.'),
  HiddenServiceSingleHopMode: row(bool, '0', 'Connect services directly, without anonymity.', FIXED),
  HiddenServiceNonAnonymousMode: row(bool, '0', 'Confirms that. Each of the two needs the other.', FIXED),
  ...ignored('it only tunes the proof-of-work defence', {
    CompiledProofOfWorkHash: row(autobool, 'auto', 'Compile the puzzle to machine code.'),
  }),
};
