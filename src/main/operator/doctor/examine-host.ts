import { isRelay, type Options } from '../../../shared/options/options.ts';
import { type Finding, finding, formatBytes } from './finding.ts';

export interface Host {
  readonly descriptorLimit: number | undefined;
  /** The less of the host's memory and this process's control group's. */
  readonly memoryBytes: number;
  /** Those of its network interfaces. */
  readonly addresses: readonly string[];
  readonly isRoot: boolean;
  readonly whyPortable: string | undefined;
}

/** A link to every other relay, and as many again for clients or exit streams. */
const WANTED_DESCRIPTORS = 32_768;
/** The process may reach half as much again as its limit on queues, above what it needs when idle. */
const PEAK_FACTOR = 1.5;
const IDLE_BYTES = 200 * 2 ** 20;

export function examineHost(options: Options, host: Host): Finding[] {
  const findings = [
    host.whyPortable
      ? finding('warning', host.whyPortable)
      : finding('ok', 'The C kernel is built: the fast path is on.'),
    ...examineDescriptors(options, host.descriptorLimit),
    examineMemory(options.MaxMemInQueues, host.memoryBytes),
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

function examineDescriptors(options: Options, limit: number | undefined): Finding[] {
  if (limit === undefined) return [];
  const fact = `Started from here, it may open ${limit} files and connections`;
  const advice = 'Raise LimitNOFILE in the systemd unit, or ulimit -n.';
  if (limit < options.ConnLimit) return [finding('problem', `${fact}, and ConnLimit asks for more. ${advice}`)];
  if (limit >= WANTED_DESCRIPTORS || !isRelay(options)) return [finding('ok', `${fact}.`)];
  return [finding('warning', `${fact}; a busy relay needs ${WANTED_DESCRIPTORS} or more. ${advice}`)];
}

function examineMemory(limit: number, available: number): Finding {
  const room = `the ${formatBytes(available)} of memory here`;
  if (limit === 0)
    return finding('note', `MaxMemInQueues is chosen from ${room}. Set it if several relays share that.`);
  const peak = IDLE_BYTES + PEAK_FACTOR * limit;
  const fact = `With MaxMemInQueues ${formatBytes(limit)}, the process may reach ${formatBytes(peak)}`;
  return peak > available
    ? finding('warning', `${fact}, which is more than ${room}.`)
    : finding('ok', `${fact}, of ${room}.`);
}
