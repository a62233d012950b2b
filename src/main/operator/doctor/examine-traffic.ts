import { parseAccountingStart } from '../../../shared/options/accounting-start.ts';
import { defaultOptions, isPrivateNetwork, isRelay, type Options } from '../../../shared/options/options.ts';
import { buildExitPolicy } from '../../../shared/policy/exit-policy.ts';
import { formatSummary, summarize } from '../../../shared/policy/port-summary.ts';
import { DAY_SECONDS } from '../../../shared/util/time.ts';
import { type Finding, finding, formatBytes } from './finding.ts';

const PERIOD_DAYS = { day: 1, week: 7, month: 30 };
/** What the Tor Project asks of a relay, and the least for the Guard flag. */
const WANTED_RATE = 2_000_000;
const SMTP_PORT = 25;
const LONGEST_SUMMARY_SHOWN = 200;

export function examineRates(options: Options): Finding[] {
  if (!isRelay(options)) return [];
  const rate = options.RelayBandwidthRate || options.BandwidthRate;
  const name = options.RelayBandwidthRate ? 'RelayBandwidthRate' : 'BandwidthRate';
  const isLimited = rate !== defaultOptions().BandwidthRate;
  const monthly = formatBytes(rate * PERIOD_DAYS.month * DAY_SECONDS);
  const findings = [
    isLimited
      ? finding('ok', `${name} is ${formatRate(rate)}. When full, that is ${monthly} a month in each direction.`)
      : finding('note', 'There is no bandwidth limit, so the relay may fill the link. See RelayBandwidthRate.'),
  ];
  if (rate < WANTED_RATE && !options.BridgeRelay) {
    findings.push(
      finding('warning', 'Under 16 Mbit/s, a relay is little used and never a guard. MBits are not MBytes.'),
    );
  }
  if (options.AccountingMax > 0) findings.push(examineAccounting(options, isLimited ? rate : undefined));
  return findings;
}

function examineAccounting(
  { AccountingMax, AccountingRule, AccountingStart }: Options,
  rate: number | undefined,
): Finding {
  const { unit } = parseAccountingStart(AccountingStart);
  const eachWay = AccountingRule === 'sum' ? AccountingMax / 2 : AccountingMax;
  const steadyRate = eachWay / (PERIOD_DAYS[unit] * DAY_SECONDS);
  const quota = `AccountingMax allows ${formatBytes(eachWay)} a ${unit} in each direction, ${formatBytes(2 * eachWay)} in all`;
  if (rate !== undefined && rate <= steadyRate) return finding('ok', `${quota}, which the rate limit stays within.`);
  return finding('note', `${quota}. Above an average of ${formatRate(steadyRate)}, the relay will hibernate.`);
}

/** `publicNetwork` is the choice made by the flag or the variable. */
export function examineNetwork(options: Options, publicNetwork: boolean): Finding[] {
  if (options.DisableNetwork) return [finding('warning', 'DisableNetwork is set, so it will connect to nothing.')];
  if (isPrivateNetwork(options)) return [finding('note', 'It is set for a private network.')];
  if (publicNetwork || options.PublicNetwork) return [finding('note', 'It will join the public network.')];
  const ways = '--public-network, RAMSON_PUBLIC_NETWORK=1 or PublicNetwork 1';
  return [finding('note', `It is set for the public network, and starts only with ${ways}.`)];
}

export function examineExit(options: Options): Finding[] {
  if (!isRelay(options)) return [];
  const policy = buildExitPolicy(options);
  if (policy.rejectsEverything()) {
    const isUnintended = options.ExitRelay === true || options.ExitPolicy.some(({ action }) => action === 'accept');
    if (!isUnintended) return [finding('ok', 'This relay is not an exit.')];
    return [
      finding('warning', 'This relay is not an exit, although ExitRelay or ExitPolicy suggests that it should be.'),
    ];
  }
  const summary = formatSummary(summarize(policy.rules, 4));
  const shown = summary.length > LONGEST_SUMMARY_SHOWN ? `${summary.slice(0, LONGEST_SUMMARY_SHOWN)}...` : summary;
  const what = `This relay is an EXIT (ports: ${shown}): strangers' traffic will come from this host's address.`;
  const doubts: [boolean, string][] = [
    [
      isLeftOpen(options),
      'ExitPolicy does not end with "reject *:*", so the default policy follows it and opens nearly every port.',
    ],
    [options.BridgeRelay, 'It is also a bridge, and a bridge should not be an exit.'],
    [policy.allows('198.51.100.1', SMTP_PORT), 'It allows port 25, and so will be used for spam.'],
    [
      ['127.0.0.1', '10.0.0.1', '192.168.0.1'].some((ip) => policy.allows(ip, 80) || policy.allows(ip, 22)),
      'It allows private addresses, which opens this host and its network to anyone.',
    ],
  ];
  return [finding('note', what), ...doubts.filter(([holds]) => holds).map(([, why]) => finding('warning', why))];
}

/** The operator has listed what to accept, and said nothing of the rest. */
function isLeftOpen({ ExitPolicy, IPv6Exit, BridgeRelay, ReducedExitPolicy }: Options): boolean {
  const isClosed = (wanted: number): boolean =>
    ExitPolicy.some(
      ({ family, bits, minPort, maxPort }) => family === wanted && bits === 0 && minPort === 1 && maxPort === 0xffff,
    );
  const isMeant = BridgeRelay || ReducedExitPolicy || !ExitPolicy.some(({ action }) => action === 'accept');
  return !isMeant && !(isClosed(4) && (!IPv6Exit || isClosed(6)));
}

function formatRate(bytesPerSecond: number): string {
  return `${formatBytes(bytesPerSecond)}/s (${Number(((bytesPerSecond * 8) / 1e6).toPrecision(4))} Mbit/s)`;
}
