import { toHex } from '../../../shared/bytes/encoding.ts';
import { DestroyReason, nameOf } from '../../../shared/cells/constants.ts';
import { formatEndpoint, isIpv6 } from '../../../shared/policy/address.ts';
import { formatTime, MINUTE_MS } from '../../../shared/util/time.ts';
import type { BootstrapStatus } from '../../client/bootstrap.ts';
import type { CircuitPurpose, ClientCircuit } from '../../client/circuits/client-circuit.ts';
import type { Guard } from '../../client/guards/guard-sample.ts';
import { longName } from '../../client/paths/relay-rules.ts';
import type { AddressMap } from '../../client/streams/address-map.ts';
import type { ClientStream, StreamStatus } from '../../client/streams/client-stream.ts';
import type { Request } from '../../client/streams/request.ts';
import { asWord, fields, quote } from './syntax.ts';

// The client's circuits, streams and guards in the words that both events and GETINFO use.

const PURPOSES: Readonly<Record<CircuitPurpose, string>> = {
  general: 'GENERAL',
  directory: 'GENERAL',
  'one-hop': 'GENERAL',
  testing: 'TESTING',
  controller: 'CONTROLLER',
  measuring: 'MEASURE_TIMEOUT',
  'path-bias-testing': 'PATH_BIAS_TESTING',
  stem: 'HS_VANGUARDS',
  'client-hsdir': 'HS_CLIENT_HSDIR',
  'client-intro': 'HS_CLIENT_INTRO',
  'client-rend': 'HS_CLIENT_REND',
  'service-hsdir': 'HS_SERVICE_HSDIR',
  'service-intro': 'HS_SERVICE_INTRO',
  'service-rend': 'HS_SERVICE_REND',
};

const PROTOCOLS: Readonly<Record<Request['protocol'], string>> = {
  socks4: 'SOCKS4',
  socks5: 'SOCKS5',
  http: 'HTTPCONNECT',
  trans: 'TRANS',
  natd: 'NATD',
  dns: 'DNS',
  internal: 'UNKNOWN',
};

/** A conflux set's identifier is the first half of its nonce. */
const CONFLUX_ID_BYTES = 16;

export function purposeOf({ purpose, confluxId, isLinked }: ClientCircuit): string {
  if (!confluxId || purpose !== 'general') return PURPOSES[purpose];
  return isLinked ? 'CONFLUX_LINKED' : 'CONFLUX_UNLINKED';
}

/** `status` is the circuit's own, unless this is for a CIRC_MINOR event. */
export function describeCircuit(circuit: ClientCircuit, status: string = circuit.status): string {
  const { id, path, purpose, onion, credentials, confluxId, origin } = circuit;
  const flags = Object.entries({
    ONEHOP_TUNNEL: purpose === 'one-hop' || circuit.isDirect,
    IS_INTERNAL: !circuit.isExit,
    NEED_UPTIME: circuit.isStable,
  }).flatMap(([flag, isSet]) => (isSet ? flag : []));
  const ending = status === 'FAILED' || status === 'CLOSED' ? origin.ending : undefined;
  const reason = ending && nameOf(DestroyReason, ending.reason);
  return fields([id, status, path.map(longName).join() || undefined], {
    BUILD_FLAGS: flags.join() || undefined,
    PURPOSE: purposeOf(circuit),
    HS_STATE: onion?.state,
    REND_QUERY: onion?.address,
    TIME_CREATED: preciseTime(circuit.createdWallMs),
    REASON: ending?.byPeer ? 'DESTROYED' : reason,
    REMOTE_REASON: ending?.byPeer ? reason : undefined,
    ...describeCredentials(credentials),
    CONFLUX_ID: confluxId && toHex(confluxId.subarray(0, CONFLUX_ID_BYTES)),
  });
}

/** The four words that `GETINFO stream-status` has too. */
export function describeStream({ id, circuit, host, request }: ClientStream, status: StreamStatus): string {
  const target = isIpv6(host) ? `[${asWord(host)}]` : asWord(host);
  return fields([id, status, circuit?.id ?? 0, `${target}:${request.port}`]);
}

export function describeStreamChange(stream: ClientStream): string {
  const { status, entrance, request } = stream;
  const isNew = status === 'NEW' || status === 'NEWRESOLVE';
  const hasEnded = status === 'FAILED' || status === 'CLOSED' || status === 'DETACHED';
  const failure = hasEnded ? stream.failure : undefined;
  return fields([describeStream(stream, status)], {
    REASON: failure?.isRemote ? 'END' : (failure?.reason ?? (hasEnded ? 'DONE' : undefined)),
    REMOTE_REASON: failure?.isRemote ? failure.reason : undefined,
    SOURCE: status === 'REMAP' ? (stream.circuit ? 'EXIT' : 'CACHE') : undefined,
    SOURCE_ADDR: isNew && entrance.source ? formatEndpoint(entrance.source) : undefined,
    PURPOSE: isNew ? (request.protocol === 'dns' ? 'DNS_REQUEST' : 'USER') : undefined,
    ...describeCredentials(request.credentials),
    CLIENT_PROTOCOL: PROTOCOLS[request.protocol],
  });
}

function describeCredentials(credentials: Request['credentials']): Record<string, string> {
  if (!credentials) return {};
  const { username, password } = credentials;
  return { SOCKS_USERNAME: quote(username, 'latin1'), SOCKS_PASSWORD: quote(password, 'latin1') };
}

/** The address that a mapping is from. tor puts an IPv6 address that it made up in brackets. */
export function describeMapped(from: string, addresses: Pick<AddressMap, 'isVirtual'>): string {
  return isIpv6(from) && addresses.isVirtual(from) ? `[${from}]` : asWord(from);
}

export function describeBootstrap({ percent, tag, summary, problem }: BootstrapStatus): string {
  return fields([problem ? 'WARN' : 'NOTICE', 'BOOTSTRAP'], {
    PROGRESS: percent,
    TAG: tag,
    SUMMARY: quote(summary),
    WARNING: problem && quote(problem.warning),
    REASON: problem && 'MISC',
    COUNT: problem?.count,
    RECOMMENDATION: problem && (problem.isSerious ? 'warn' : 'ignore'),
  });
}

export function guardName({ fingerprint, nickname }: Readonly<Guard>): string {
  return `$${fingerprint}${nickname ? `~${asWord(nickname)}` : ''}`;
}

export function preciseTime(wallMs: number): string {
  return new Date(wallMs).toISOString().replace('Z', '000');
}

export function localTime(wallMs: number): string {
  return formatTime(wallMs - new Date(wallMs).getTimezoneOffset() * MINUTE_MS);
}
