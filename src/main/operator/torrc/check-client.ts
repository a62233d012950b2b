import { parseInteger } from '../../../shared/options/kinds.ts';
import { ENTRY_PORTS } from '../../../shared/options/options.ts';
import { badValue, splitCommas } from '../../../shared/options/setting.ts';
import { isLoopbackIp } from '../../../shared/policy/address.ts';
import { parsePattern } from '../../../shared/policy/rule.ts';
import { DAY_SECONDS } from '../../../shared/util/time.ts';
import { checkOnionServices } from './check-onion.ts';
import type { Review } from './review.ts';

const MAX_PENDING_CIRCUITS = 1024;
const LEAST_DORMANT_SECONDS = 600;

export function checkClient(review: Review): void {
  checkEntry(review);
  checkOnionServices(review);
  checkPaths(review);
}

function checkEntry(review: Review): void {
  for (const name of ENTRY_PORTS) {
    const open = review.options[name].find(({ host }) => host !== undefined && !isLoopbackIp(host));
    review.warnIf(open, name, `other hosts may be able to use ${open?.host} as an open proxy`);
  }
  for (const name of ['FirewallPorts', 'LongLivedPorts', 'RejectPlaintextPorts', 'WarnPlaintextPorts'] as const) {
    review.eachLine(name, (list) => splitCommas(list).map((port) => parseInteger(port, 1, 0xffff)));
  }
  for (const [family, longest] of [
    [4, 16],
    [6, 104],
  ] as const) {
    const name = `VirtualAddrNetworkIPv${family}` as const;
    review.rejectIf(!review.options[name], name, 'it needs a value');
    review.eachLine(name, (range) => {
      const [network] = parsePattern('accept', bracketed(range));
      if (network?.family !== family || network.bits > longest)
        badValue(`expected an IPv${family} /${longest} or larger`);
    });
  }
}

/** Unlike a policy's, this range may be written `fc00::/7`. */
function bracketed(range: string): string {
  return range.replace(/^[\da-f]*:[\da-f.]*:[\da-f:.]*(?=\/)/i, '[$&]');
}

function checkPaths(review: Review): void {
  const { options } = review;
  const pending = options.MaxClientCircuitsPending;
  const isOutOfRange = pending < 1 || pending > MAX_PENDING_CIRCUITS;
  review.rejectIf(isOutOfRange, 'MaxClientCircuitsPending', `it must be from 1 to ${MAX_PENDING_CIRCUITS}`);
  review.rejectIf(options.CircuitsAvailableTimeout > DAY_SECONDS, 'CircuitsAvailableTimeout', 'the most is 24 hours');
  review.rejectIf(options.EntryNodes.entries.length > 0 && !options.UseEntryGuards, 'EntryNodes', 'it needs guards');
  const isTooMany = options.NumPrimaryGuards > 0 && options.NumEntryGuards > options.NumPrimaryGuards;
  review.rejectIf(isTooMany, 'NumEntryGuards', 'it must not be more than NumPrimaryGuards');
  const isTooSoon = options.DormantClientTimeout < LEAST_DORMANT_SECONDS && !options.TestingTorNetwork;
  review.rejectIf(isTooSoon, 'DormantClientTimeout', 'the least is 10 minutes');
  for (const rate of ['Notice', 'Warn', 'Extreme', 'NoticeUse', 'ExtremeUse'] as const) {
    review.rejectIf(options[`PathBias${rate}Rate`] > 1, `PathBias${rate}Rate`, 'it must be from 0 to 1');
  }
}
