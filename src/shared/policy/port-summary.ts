import {
  addressBits,
  type Family,
  formatPortRange,
  MAX_PORT,
  type PolicyRule,
  type PortRange,
  PRIVATE_NETWORKS,
  parsePortRange,
} from './rule.ts';

/** The ports that an exit opens to most addresses: a `p`, `p6` or `ipv6-policy` line. */
export interface PortSummary {
  readonly accept: boolean;
  readonly ranges: readonly PortRange[];
}

export const NO_PORTS: PortSummary = { accept: false, ranges: [{ minPort: 1, maxPort: MAX_PORT }] };

const MAX_SUMMARY_LENGTH = 1000;
/** A port counts as open while the addresses refused on it fill no more than two IPv4 /8s, or one IPv6 /16. */
const REFUSED_SHARE_TOLERATED = { 4: 2 ** -7, 6: 2 ** -16 };

export function parseSummary(text: string): PortSummary | undefined {
  const [, verb, list] = /^(accept|reject) (\S+)$/.exec(text) ?? [];
  const ranges = list?.split(',').map(parsePortRange);
  return ranges?.every((range) => range !== undefined) ? { accept: verb === 'accept', ranges } : undefined;
}

export function formatSummary({ accept, ranges }: PortSummary): string {
  return `${accept ? 'accept' : 'reject'} ${ranges.map(formatPortRange).join(',')}`;
}

export function summaryAllows({ accept, ranges }: PortSummary, port: number): boolean {
  return port !== 0 && ranges.some((range) => range.minPort <= port && port <= range.maxPort) === accept;
}

export function summaryRejectsAll({ accept, ranges }: PortSummary): boolean {
  return !accept && ranges.some((range) => range.minPort === 1 && range.maxPort === MAX_PORT);
}

/** The summary that an authority derives from a policy (dir-spec 3.8.2). */
export function summarize(rules: readonly PolicyRule[], family: Family): PortSummary {
  const telling = rules.filter((rule) => rule.family === family && bearsOnSummary(rule));
  const shares = telling.map(({ bits }) => 2 ** -bits);
  const starts = [...new Set([1, ...telling.flatMap((rule) => [rule.minPort, rule.maxPort + 1])])]
    .filter((port) => port <= MAX_PORT)
    .sort((a, b) => a - b)
    .map((port) => ({ port, open: isOpen(telling, shares, port) }))
    .filter((start, index, all) => start.open !== all[index - 1]?.open);
  const [accepted, rejected] = [true, false].map((accept) => ({
    accept,
    ranges: starts.flatMap(({ port, open }, index) =>
      open === accept ? [{ minPort: port, maxPort: (starts[index + 1]?.port ?? MAX_PORT + 1) - 1 }] : [],
    ),
  }));
  if (!accepted?.ranges.length) return NO_PORTS;
  if (!rejected?.ranges.length) return accepted;
  const rejectedLength = formatSummary(rejected).length;
  const isShorter = rejectedLength < formatSummary(accepted).length;
  return isShorter && rejectedLength <= MAX_SUMMARY_LENGTH ? rejected : cutToFit(accepted);
}

function bearsOnSummary(rule: PolicyRule): boolean {
  if (rule.action === 'accept') return rule.bits === 0;
  const isPrivate = PRIVATE_NETWORKS.some(({ address, bits }) => address === rule.address && bits === rule.bits);
  return !isPrivate && rule.bits <= Math.min(addressBits(rule.family), 64);
}

function isOpen(rules: readonly PolicyRule[], shares: readonly number[], port: number): boolean {
  let refusedShare = 0;
  for (let index = 0; index < rules.length; index++) {
    const rule = rules[index] as PolicyRule;
    if (port < rule.minPort || port > rule.maxPort) continue;
    if (rule.action === 'accept') return refusedShare <= REFUSED_SHARE_TOLERATED[rule.family];
    refusedShare += shares[index] as number;
  }
  return false;
}

/** Dropping accepted ports errs on the safe side. */
function cutToFit(accepted: PortSummary): PortSummary {
  let length = 'accept'.length;
  const ranges = accepted.ranges.filter((range) => {
    length += 1 + formatPortRange(range).length;
    return length <= MAX_SUMMARY_LENGTH;
  });
  return { accept: true, ranges };
}
