import { existsSync } from 'node:fs';
import { parseInteger } from '../../../shared/options/kinds.ts';
import { badValue, splitCommas } from '../../../shared/options/setting.ts';
import type { ServiceOptions } from '../../../shared/options/table/services.ts';
import { isLoopbackIp } from '../../../shared/policy/address.ts';
import { parsePattern } from '../../../shared/policy/rule.ts';
import { DAY_SECONDS } from '../../../shared/util/time.ts';
import { expandHome } from '../../runtime/data-directory.ts';
import type { Review } from './review.ts';

const MAX_PENDING_CIRCUITS = 1024;
const LEAST_DORMANT_SECONDS = 600;
const INTRODUCTION_POINTS = { least: 3, most: 20 };
const MAX_SERVICE_STREAMS = 65_535;

export function checkClient(review: Review): void {
  checkEntry(review);
  checkPaths(review);
  checkServices(review);
}

function checkEntry(review: Review): void {
  for (const name of ['SocksPort', 'HTTPTunnelPort', 'DNSPort', 'TransPort'] as const) {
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
  const isHalfGiven = !options.Socks5ProxyUsername !== !options.Socks5ProxyPassword;
  review.rejectIf(isHalfGiven, 'Socks5ProxyUsername', 'it and Socks5ProxyPassword go together');
}

function checkServices(review: Review): void {
  const { HiddenServiceOptions: services, EntryNodes, UseEntryGuards } = review.options;
  review.eachLine(
    'ClientOnionAuthDir',
    (path) => existsSync(expandHome(path)) || badValue(`there is no folder ${path}`),
  );
  if (services.length === 0) return;
  const headings = review.settings.get('HiddenServiceOptions')?.filter(({ name }) => name === 'HiddenServiceDir') ?? [];
  const seen = new Set<string>();
  services.forEach((service, index) => {
    const heading = headings[index];
    const fault = seen.has(service.HiddenServiceDir) ? 'another service has the same folder' : faultOf(service);
    if (heading && fault) review.rejectLine(heading, fault);
    seen.add(service.HiddenServiceDir);
  });
  const isOneRelay = EntryNodes.entries.length === 1 && /^\$?[\w=~]+$/.test(EntryNodes.entries.join());
  review.rejectIf(isOneRelay, 'EntryNodes', 'with a single entry relay, an onion service is easy to find');
  review.warnIf(!UseEntryGuards, 'UseEntryGuards', 'without guards, an onion service is easy to find');
}

function faultOf(service: ServiceOptions): string | undefined {
  const { least, most } = INTRODUCTION_POINTS;
  const points = service.HiddenServiceNumIntroductionPoints;
  if (service.HiddenServicePort.length === 0) return 'this service has no HiddenServicePort';
  if (![-1, 3].includes(service.HiddenServiceVersion)) return 'its HiddenServiceVersion must be 3';
  if (points < least || points > most) return `its HiddenServiceNumIntroductionPoints must be from ${least} to ${most}`;
  if (service.HiddenServiceMaxStreams > MAX_SERVICE_STREAMS) return 'its HiddenServiceMaxStreams is over 65535';
  const isBurstLow = service.HiddenServiceEnableIntroDoSBurstPerSec < service.HiddenServiceEnableIntroDoSRatePerSec;
  if (service.HiddenServiceEnableIntroDoSDefense && isBurstLow) return 'its burst of introductions is below its rate';
  return undefined;
}
