import type { BuildTimeCounts, ServiceCounts } from '../../onion/service/counts.ts';
import type { OnionService } from '../../onion/service/service.ts';
import { by, counter, gauge, type Metric, type Sample } from './exposition.ts';

type Service = Pick<OnionService, 'address' | 'virtualPorts' | 'counts'>;

/** tor's `tor_hs_*` metrics, with each service's address as the label `onion`. */
export function onionMetrics(services: readonly Service[]): Metric[] {
  const each = (figure: (counts: ServiceCounts) => number): Sample[] =>
    services.map(({ address, counts }) => [{ onion: address }, figure(counts)]);
  const byReason = (name: 'rendezvousFailures' | 'rejectedIntroductions'): Sample[] =>
    services.flatMap(({ address, counts }) => by('reason', counts[name], { onion: address }));
  const byPort = (figure: 'bytesReceived' | 'bytesSent'): Sample[] =>
    services.flatMap(({ address, counts, virtualPorts }) =>
      virtualPorts.map((port): Sample => [{ onion: address, port: String(port) }, counts.trafficOf(port)[figure]]),
    );
  const histogram = (name: string, help: string, times: 'introBuildTimes' | 'rendezvousBuildTimes'): Metric => {
    const samples = services.flatMap(({ address, counts }) => buckets(address, counts[times]));
    return { name, type: 'histogram', help, samples };
  };
  // Without the proof-of-work defence, nothing waits for it and no effort is asked. tor says the same.
  const none = each(() => 0);
  return [
    counter(
      'tor_hs_intro_num_total',
      'Introductions accepted',
      each((counts) => counts.introductions),
    ),
    counter('tor_hs_intro_rejected_intro_req_count', 'Introductions rejected', byReason('rejectedIntroductions')),
    gauge(
      'tor_hs_intro_established_count',
      'Open introduction circuits',
      each((counts) => counts.openIntroCircuits),
    ),
    histogram('tor_hs_intro_circ_build_time', 'Milliseconds to establish an introduction circuit', 'introBuildTimes'),
    counter(
      'tor_hs_rdv_num_total',
      'Rendezvous begun',
      each((counts) => counts.rendezvousLaunched),
    ),
    counter('tor_hs_rdv_error_count', 'Rendezvous circuits that failed', byReason('rendezvousFailures')),
    gauge(
      'tor_hs_rdv_established_count',
      'Open rendezvous circuits',
      each((counts) => counts.openRendezvousCircuits),
    ),
    histogram('tor_hs_rend_circ_build_time', 'Milliseconds to build a rendezvous circuit', 'rendezvousBuildTimes'),
    counter('tor_hs_app_write_bytes_total', 'Bytes from clients to the application', byPort('bytesReceived')),
    counter('tor_hs_app_read_bytes_total', 'Bytes from the application to clients', byPort('bytesSent')),
    gauge('tor_hs_rdv_pow_pqueue_count', 'Introductions queued by proof of work', none),
    gauge('tor_hs_pow_suggested_effort', 'The proof of work that clients are asked for', none),
  ];
}

/** tor writes each bound with two decimals, and queries match it as text. */
function buckets(onion: string, { within, count, sumMs }: BuildTimeCounts): Sample[] {
  return [
    ...within.map((bucket): Sample => [{ onion, le: bucket.boundMs.toFixed(2) }, bucket.count, '_bucket']),
    [{ onion, le: '+Inf' }, count, '_bucket'],
    [{ onion }, sumMs, '_sum'],
    [{ onion }, count, '_count'],
  ];
}
