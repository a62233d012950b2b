import { HandshakeType } from '../../../shared/cells/constants.ts';
import type { Options } from '../../../shared/options/options.ts';
import type { Live } from '../../../shared/util/signal.ts';
import { SECOND_MS } from '../../../shared/util/time.ts';
import type { Directory } from '../../directory/directory.ts';
import type { RelayCircuits } from '../../relay/circuits/relay-circuits.ts';
import type { DosDefences } from '../../relay/defences/dos-defences.ts';
import type { ExitResolver } from '../../relay/dns/exit-resolver.ts';
import type { Exit } from '../../relay/exit/exit.ts';
import type { RelayKeys } from '../../relay/keys/relay-keys.ts';
import type { Accounting } from '../../relay/life/accounting.ts';
import type { RelayLife } from '../../relay/life/relay-life.ts';
import type { OnionQueue } from '../../relay/onion-queue.ts';
import type { RoleCounts } from '../../relay/onion-roles/counts.ts';
import { by, counter, gauge, type Metric, type Sample } from './exposition.ts';

const TOR_FLAGS = ['Fast', 'Exit', 'Authority', 'Stable', 'HSDir', 'Running', 'V2Dir', 'Sybil', 'Guard'];
const QUEUED_HANDSHAKES = { tap: HandshakeType.TAP, ntor: HandshakeType.NTOR, ntor_v3: HandshakeType.NTOR_V3 } as const;

interface Deps {
  readonly options: Live<Pick<Options, 'OfflineMasterKey'>>;
  readonly directory: Pick<Directory, 'consensus' | 'relays'>;
  readonly accounting: Pick<Accounting, 'hibernation'>;
  readonly circuits: Pick<RelayCircuits, 'counts' | 'creator' | 'conflux'>;
  readonly defences: Pick<DosDefences, 'counts'>;
  readonly exit: Pick<Exit, 'counts'>;
  readonly keys: Pick<RelayKeys, 'identity' | 'signingCertExpiresMs'>;
  readonly life: Pick<RelayLife, 'reachability'>;
  readonly onionQueue: Pick<OnionQueue, 'counts' | 'waiting'>;
  readonly onionRoles: { readonly counts: RoleCounts };
  readonly resolver: Pick<ExitResolver, 'counts' | 'nameservers'>;
}

export function relayMetrics(deps: Deps): Metric[] {
  return [...standing(deps), ...circuitWork(deps), ...services(deps)];
}

function standing({ options, directory, accounting, keys, life }: Deps): Metric[] {
  const listed = directory.relays.byRsaId(keys.identity.rsaId);
  const flags = (label: string, names: readonly string[]): Sample[] =>
    names.map((name) => [{ [label]: name }, listed?.hasFlag(name) ?? false]);
  const expiry = options.current.OfflineMasterKey ? Math.floor(keys.signingCertExpiresMs / SECOND_MS) : undefined;
  return [
    gauge('tor_relay_flag', 'Our flags in the consensus', flags('type', TOR_FLAGS)),
    gauge(
      'ramson_flag',
      'Our flags, of all that the consensus knows',
      flags('flag', directory.consensus?.knownFlags ?? []),
    ),
    gauge('ramson_consensus_weight', 'Our weight in the consensus', listed?.weight ?? 0),
    gauge(
      'ramson_reachable',
      'Whether the ORPorts are known or assumed to be reachable',
      life.reachability.isConfirmed,
    ),
    gauge('ramson_hibernating', 'Whether AccountingMax has stopped us', accounting.hibernation.current !== 'awake'),
    gauge('tor_relay_signing_cert_expiry_timestamp', 'When the signing certificate expires', expiry),
  ];
}

function circuitWork({ circuits, defences, onionQueue, onionRoles }: Deps): Metric[] {
  const { counts } = circuits;
  const handshakes = Object.entries(QUEUED_HANDSHAKES).flatMap(([type, code]) => {
    const { answered, failed, dropped } = onionQueue.counts[code];
    return by('action', { processed: answered + failed, dropped }, { type });
  });
  const fast = by('action', { processed: circuits.creator.fastCount, dropped: 0 }, { type: 'fast' });
  const defended = {
    ...defences.counts,
    circuit_killed_max_cell: counts.overflowsInbound + counts.overflowsOutbound,
    circuit_killed_max_cell_outq: counts.overflowsOutbound,
    introduce2_rejected: onionRoles.counts.intro1.rate_limited,
  };
  return [
    counter('tor_relay_load_onionskins_total', 'Circuit handshakes', [...handshakes, ...fast]),
    gauge('ramson_onionskins_waiting', 'Circuit handshakes that wait for a worker', onionQueue.waiting),
    counter('tor_relay_dos_total', 'What the DoS defences have done', by('type', defended)),
    counter('tor_relay_drop_cell_total', 'DROP messages received', counts.dropsReceived),
    counter('tor_relay_circ_proto_violation_total', 'Circuits that broke the protocol', counts.protocolViolations),
    counter('ramson_circuits_refused_total', 'Circuits refused for want of memory', counts.refusedForMemory),
    gauge('ramson_conflux_sets', 'Conflux sets that end at this exit', circuits.conflux.size),
  ];
}

function services({ exit, onionRoles: { counts }, resolver }: Deps): Metric[] {
  const byServer = (figure: 'isUp' | 'failures') =>
    by('server', Object.fromEntries(resolver.nameservers.servers.map((server) => [server.name, server[figure]])));
  return [
    counter('tor_relay_streams_total', 'Streams asked for', by('type', exit.counts)),
    counter('tor_relay_exit_dns_query_total', 'DNS queries sent', resolver.counts.queries),
    counter('tor_relay_exit_dns_error_total', 'How DNS queries ended', by('reason', resolver.counts.outcomes)),
    gauge('ramson_nameserver_up', 'Whether each nameserver is in use', byServer('isUp')),
    counter('ramson_nameserver_failures_total', 'Queries that each nameserver failed on', byServer('failures')),
    counter('ramson_dns_strays_total', 'DNS responses that matched no query', resolver.counts.strays),
    counter('ramson_dns_lookups_shed_total', 'Look-ups refused because too many waited', resolver.counts.shed),
    counter('tor_relay_est_intro_total', 'ESTABLISH_INTRO messages', by('action', counts.est_intro)),
    counter('tor_relay_est_rend_total', 'ESTABLISH_RENDEZVOUS messages', by('action', counts.est_rend)),
    counter('tor_relay_intro1_total', 'INTRODUCE1 messages', by('action', counts.intro1)),
    counter('tor_relay_rend1_total', 'RENDEZVOUS1 messages', by('action', counts.rend1)),
  ];
}
