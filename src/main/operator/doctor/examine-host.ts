import { isRelay, type Options } from '../../../shared/options/options.ts';
import { budgetsOn } from '../../link/host-budgets.ts';
import { chooseLinkThreads, type ThreadHost } from '../../link/thread-count.ts';
import { describeCapacity, statedCapacity } from '../../relay/circuits/stated-capacity.ts';
import { peakBytes } from '../../runtime/memory-budgets.ts';
import { socketLimit } from '../../runtime/memory-limit.ts';
import { type Finding, finding, formatBytes } from './finding.ts';

export interface Host extends ThreadHost {
  readonly descriptorLimit: number | undefined;
  /** What one link costs, with the transport that would be used. */
  readonly linkBytes: number;
  /** Those of its network interfaces. */
  readonly addresses: readonly string[];
  readonly isRoot: boolean;
  readonly whyPortable: string | undefined;
}

/** A link to every other relay, and as many again for clients or exit streams. */
const WANTED_DESCRIPTORS = 32_768;
/** Every relay in the public network may link to this one. */
const WANTED_LINKS = 7000;

export function examineHost(options: Options, host: Host): Finding[] {
  const findings = [
    host.whyPortable
      ? finding('warning', host.whyPortable)
      : finding('ok', 'The C kernel is built: the fast path is on.'),
    ...examineThreads(options, host),
    ...examineDescriptors(options, host.descriptorLimit),
    ...examineMemory(options, host),
  ];
  if (host.isRoot && !options.User)
    findings.push(finding('warning', 'Started from here, it would run as root. Set User.'));
  for (const name of ['ORPort', 'DirPort'] as const) {
    for (const { host: ip, flags } of options[name]) {
      const isOurs = ip === '0.0.0.0' || ip === '::' || ip.startsWith('127.') || host.addresses.includes(ip);
      if (isOurs || flags.has('NoListen')) continue;
      findings.push(
        finding('problem', `${name} names ${ip}, which this host does not have. Behind NAT, add NoListen.`),
      );
    }
  }
  return findings;
}

function examineThreads(options: Options, host: Host): Finding[] {
  const { sentence, isRefused } = chooseLinkThreads(options, host);
  return isRefused || isRelay(options) ? [finding(isRefused ? 'warning' : 'ok', sentence)] : [];
}

function examineDescriptors(options: Options, limit: number | undefined): Finding[] {
  if (limit === undefined) return [];
  const fact = `Started from here, it may open ${limit} files and connections`;
  const advice = 'Raise LimitNOFILE in the systemd unit, or ulimit -n.';
  if (limit < options.ConnLimit) return [finding('problem', `${fact}, and ConnLimit asks for more. ${advice}`)];
  if (limit >= WANTED_DESCRIPTORS || !isRelay(options)) return [finding('ok', `${fact}.`)];
  return [finding('warning', `${fact}; a busy relay needs ${WANTED_DESCRIPTORS} or more. ${advice}`)];
}

function examineMemory(options: Options, host: Host): Finding[] {
  const budgets = budgetsOn(host, options);
  const [queues, connections, peak, here] = [
    budgets.queues,
    budgets.connections,
    peakBytes(budgets),
    host.memoryBytes,
  ].map(formatBytes);
  const fact = `With MaxMemInQueues ${queues} and MaxMemInConnections ${connections}, the process may reach ${peak}`;
  const findings = [
    peakBytes(budgets) > host.memoryBytes
      ? finding('warning', `${fact}, which is more than the ${here} of memory here.`)
      : finding('ok', `${fact}, of the ${here} of memory here.`),
  ];
  const chosen = (['MaxMemInQueues', 'MaxMemInConnections'] as const).filter((name) => options[name] === 0);
  if (chosen.length > 0)
    findings.push(finding('note', `If several relays share this host's memory, set ${chosen.join(' and ')} for each.`));
  return isRelay(options) ? [...findings, examineCapacity(budgets.connections, host)] : findings;
}

function examineCapacity(memory: number, { descriptorLimit, linkBytes }: Host): Finding {
  const sockets = socketLimit(descriptorLimit);
  const capacity = statedCapacity({ memory, sockets }, linkBytes);
  const fact = `It can hold ${describeCapacity(capacity)} at once`;
  if (capacity.links >= WANTED_LINKS) return finding('ok', `${fact}.`);
  const remedy = capacity.links === sockets ? 'the limit on open files' : 'MaxMemInConnections';
  const need = `a public relay needs ${WANTED_LINKS.toLocaleString('en')} links for the other relays alone`;
  return finding('warning', `${fact}; ${need}. Raise ${remedy}.`);
}
