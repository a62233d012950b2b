import { autobool, bool, count, csv, integer, interval, lines, msec, real, size, text } from '../kinds.ts';
import { FIXED, ignored, OWN, refused, row } from '../row.ts';

export const LINK_ROWS = {
  DisableNetwork: row(bool, '0', 'Open no connection and no port, except for controllers.'),
  PublicNetwork: row(bool, '0', 'Allow joining the public Tor network, as `--public-network` does.', OWN),
  TestingTorNetwork: row(bool, '0', 'Use the defaults of a private test network.', FIXED),
  OutboundBindAddress: row(lines, '', 'The source address of outgoing connections, once for each IP version.'),
  OutboundBindAddressOR: row(lines, '', 'The same, for connections to relays.'),
  OutboundBindAddressExit: row(lines, '', 'The same, for exit connections.'),
  OutboundBindAddressPT: row(lines, '', 'The same, for pluggable transports.'),
  KeepalivePeriod: row(interval, '5 minutes', 'How long a link may be silent before it is sent padding.'),
  ConnectionPadding: row(autobool, 'auto', 'Pad links against traffic records.'),
  ReducedConnectionPadding: row(bool, '0', 'As a client, pad links less and close them sooner.'),
  CircuitPadding: row(bool, '1', 'Pad circuits.'),
  ReducedCircuitPadding: row(bool, '0', 'As a client, use only the cheap padding machines.'),
  ConstrainedSockets: row(bool, '0', 'Shrink the buffers of every socket.'),
  ConstrainedSockSize: row(size, '8192', 'The size to shrink them to.'),
  Schedulers: row(csv, 'KIST,KISTLite,Vanilla', 'The cell schedulers to try, in order.'),
  KISTSchedRunInterval: row(msec, '0 msec', 'The time between runs of KIST; 0 follows the consensus.'),
  KISTSockBufSizeFactor: row(real, '1.0', 'How many congestion windows KIST may leave unsent in the kernel.'),
  CircuitPriorityHalflife: row(real, '-1.0', 'Seconds for the traffic of a circuit to count half; -1 is automatic.'),
  ConfluxEnabled: row(autobool, 'auto', 'Split traffic over linked circuits.'),
  HTTPSProxy: row(text, '', 'Reach relays through this HTTP CONNECT proxy: `HOST[:PORT]`.'),
  HTTPSProxyAuthenticator: row(text, '', 'The credentials for HTTPSProxy: `USER:PASSWORD`.'),
  Socks4Proxy: row(text, '', 'Reach relays through this SOCKS4 proxy: `HOST[:PORT]`.'),
  Socks5Proxy: row(text, '', 'Reach relays through this SOCKS5 proxy: `HOST[:PORT]`.'),
  Socks5ProxyUsername: row(text, '', 'The user name for Socks5Proxy.'),
  Socks5ProxyPassword: row(text, '', 'The password for Socks5Proxy.'),
  TCPProxy: row(text, '', 'Reach relays through this HAProxy: `haproxy HOST:PORT`.'),
  ...refused('Ramson would connect directly; use HTTPSProxy, which covers directory requests too', {
    HTTPProxy: row(text, '', 'Make directory requests through this proxy.'),
  }),
  ...ignored('HTTPProxy is not supported', {
    HTTPProxyAuthenticator: row(text, '', 'The credentials for HTTPProxy.'),
  }),
};

/** For the DoS options, 0 and `auto` follow the consensus. */
export const DEFENCE_ROWS = {
  MaxMemInConnections: row(
    size,
    '0',
    'The limit on memory for links, circuits and streams; 0 picks one for this host.',
    OWN,
  ),
  MaxMemInQueues: row(size, '0', 'The limit on memory for queues and caches; 0 picks one for this host.'),
  DoSCircuitCreationEnabled: row(autobool, 'auto', 'Limit how fast one address may create circuits.'),
  DoSCircuitCreationMinConnections: row(count, '0', 'The links that an address must hold before that applies.'),
  DoSCircuitCreationRate: row(count, '0', 'Circuits a second for one address.'),
  DoSCircuitCreationBurst: row(count, '0', 'Circuits in one burst.'),
  DoSCircuitCreationDefenseType: row(integer, '0', 'Past the limit: 1 does nothing, 2 refuses circuits.'),
  DoSCircuitCreationDefenseTimePeriod: row(interval, '0', 'How long an address is refused.'),
  DoSConnectionEnabled: row(autobool, 'auto', 'Limit the connections of one address.'),
  DoSConnectionMaxConcurrentCount: row(count, '0', 'Connections at once.'),
  DoSConnectionConnectRate: row(count, '0', 'New connections a second.'),
  DoSConnectionConnectBurst: row(count, '0', 'New connections in one burst.'),
  DoSConnectionDefenseType: row(integer, '0', 'Past the limit: 1 does nothing, 2 closes new connections.'),
  DoSConnectionConnectDefenseTimePeriod: row(interval, '0', 'How long an address is refused.'),
  DoSStreamCreationEnabled: row(autobool, 'auto', 'Limit how fast one circuit may open streams.'),
  DoSStreamCreationRate: row(count, '0', 'Streams a second.'),
  DoSStreamCreationBurst: row(count, '0', 'Streams in one burst.'),
  DoSStreamCreationDefenseType: row(integer, '0', 'Past the limit: 1 does nothing, 2 refuses, 3 closes the circuit.'),
  DoSRefuseSingleHopClientRendezvous: row(autobool, 'auto', 'Refuse to be a rendezvous point for a direct client.'),
  ...ignored('when descriptors run out, Ramson refuses new connections and keeps the old', {
    DisableOOSCheck: row(bool, '1', 'Do not close connections to free descriptors.'),
  }),
};
