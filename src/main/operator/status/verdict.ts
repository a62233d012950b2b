import { DAY_MS, formatTime, HOUR_MS, MINUTE_MS, SECOND_MS } from '../../../shared/util/time.ts';
import type { OverloadCause } from '../control/info/health-info.ts';
import { KEY_WARNING_DAYS, RENEWAL } from '../doctor/examine-keys.ts';
import { type Finding, finding } from '../doctor/finding.ts';
import type { Reading, ThreadLoad, Usage } from './reading.ts';

const NEARLY_FULL = 0.9;
const OVERLOAD_MATTERS_MS = HOUR_MS;
/** The authorities list a new relay in the next consensus, which may take as long again to reach us. */
const LISTED_WITHIN_MS = 3 * HOUR_MS;
/** As in tor, a consensus is still used for this long after it has expired. */
const CONSENSUS_GRACE_MS = DAY_MS;

/** What happened, and what helps. A limit that the operator chose needs no help. */
const OVERLOADS: Readonly<Record<OverloadCause, readonly [what: string, remedy?: string]>> = {
  queues: ['queues filled MaxMemInQueues', 'Raise it, or lower RelayBandwidthRate.'],
  connections: ['links and circuits filled MaxMemInConnections', 'Raise it, or add memory.'],
  descriptors: ['file descriptors ran out', 'Raise LimitNOFILE, or ulimit -n.'],
  ports: ['source ports ran out', 'Widen net.ipv4.ip_local_port_range.'],
  handshakes: ['circuit handshakes were dropped', 'Raise NumCPUs, or lower RelayBandwidthRate.'],
  'rate-limit': ['traffic reached its rate limit'],
};

export function describeOverload(cause: string): readonly [what: string, remedy?: string] {
  return Object.hasOwn(OVERLOADS, cause) ? OVERLOADS[cause as OverloadCause] : [cause];
}

/** A problem means that the node is not doing its job, or will stop within a day. Problems come first. */
export function judge(reading: Reading, threads: readonly ThreadLoad[], nowMs: number): Finding[] {
  const findings = [...judgeNetwork(reading, nowMs), ...judgeKey(reading, nowMs), ...judgeLoad(reading, threads)];
  return findings.sort((a, b) => Number(b.level === 'problem') - Number(a.level === 'problem'));
}

/** Only the first thing that is amiss, since the rest follow from it. */
function judgeNetwork(reading: Reading, nowMs: number): Finding[] {
  const { bootstrap, consensusExpires, relay, wakes, accountingEnds, uptimeSeconds = 0 } = reading;
  const problem = (message: string) => [finding('problem', message)];
  const warning = (message: string) => [finding('warning', message)];
  if (reading.isNetworkDisabled) return problem('DisableNetwork is set.');
  if (reading.isHibernating) {
    const until = wakes && wakes.getTime() > nowMs ? wakes : accountingEnds;
    return warning(
      `It is hibernating${until ? ` until at least ${formatDate(until)}` : ''}, to keep to AccountingMax.`,
    );
  }
  if (reading.isDormant) return warning('It is dormant, and wakes at the next request.');
  if (bootstrap.percent < 100) return problem(`Bootstrapping is at ${bootstrap.percent}%: ${bootstrap.summary}.`);
  const staleMs = nowMs - (consensusExpires?.getTime() ?? Number.NEGATIVE_INFINITY);
  const stale = 'It has no consensus that is still valid. Check the clock and the network.';
  if (staleMs > CONSENSUS_GRACE_MS) return problem(stale);
  if (relay && !relay.address) return problem('It does not know its own address. Set Address in the torrc.');
  if (relay && !relay.isReachable) {
    return problem('Its ORPort has not been reached from outside. If this lasts, check the firewall and Address.');
  }
  if (staleMs > 0) return warning(stale);
  if (!relay?.publishes || uptimeSeconds * SECOND_MS < LISTED_WITHIN_MS) return [];
  if (!relay.isDescriptorAccepted) return problem('No authority has accepted its descriptor. The log says why.');
  if (relay.isBridge) return [];
  if (!relay.flags?.includes('Running')) return problem('The consensus does not list it as running.');
  const marks = relay.flags.filter((flag) => flag === 'BadExit' || flag === 'MiddleOnly');
  return marks.length > 0 ? warning(`The authorities have marked it ${marks.join(' and ')}.`) : [];
}

function judgeKey({ relay }: Reading, nowMs: number): Finding[] {
  if (!relay?.signingKey || relay.signingKey.renewsItself) return [];
  const leftMs = relay.signingKey.expires.getTime() - nowMs;
  if (leftMs >= KEY_WARNING_DAYS * DAY_MS) return [];
  const message = `The signing key expires in ${formatDuration(leftMs)}, and the relay then stops. ${RENEWAL}`;
  return [finding(leftMs < DAY_MS ? 'problem' : 'warning', message)];
}

/** These are only warnings: a supervisor that restarted a busy relay would make things worse. */
function judgeLoad({ links, circuits, sockets, memory, overload = [] }: Reading, threads: readonly ThreadLoad[]) {
  const limits = { links, circuits, sockets, MaxMemInQueues: memory.queues, MaxMemInConnections: memory.connections };
  const messages = [
    ...overload.flatMap(({ cause, secondsAgo }) => {
      const [what, remedy] = describeOverload(cause);
      const agoMs = secondsAgo * SECOND_MS;
      return remedy && agoMs < OVERLOAD_MATTERS_MS ? `Overloaded ${formatDuration(agoMs)} ago: ${what}. ${remedy}` : [];
    }),
    ...Object.entries(limits)
      .filter(([, usage]) => shareOf(usage) >= NEARLY_FULL)
      .map(([name, usage]) => `It is at ${formatShare(shareOf(usage))} of its limit: ${name}.`),
    ...threads
      .filter(({ name, load }) => name !== 'workers' && load >= NEARLY_FULL)
      .map(({ name, load }) => `The ${name} thread is ${formatShare(load)} busy, so it can carry little more.`),
  ];
  return messages.map((message) => finding('warning', message));
}

export function shareOf(usage: Usage | undefined): number {
  return usage?.limit ? usage.used / usage.limit : 0;
}

export function formatShare(share: number): string {
  return `${Math.round(share * 100)}%`;
}

export function formatDate(date: Date): string {
  return `${formatTime(date.getTime()).slice(0, -':SS'.length)} UTC`;
}

/** In the largest unit of which there are two. */
export function formatDuration(ms: number): string {
  const units = Object.entries({ days: DAY_MS, hours: HOUR_MS, minutes: MINUTE_MS });
  const [name, unitMs] = units.find(([, one]) => ms >= 2 * one) ?? ['s', SECOND_MS];
  return `${Math.max(0, Math.floor(ms / unitMs))} ${name}`;
}
