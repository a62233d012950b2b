import { existsSync } from 'node:fs';
import { OperatorError } from '../../../shared/errors.ts';
import { ENTRY_PORTS, type Options } from '../../../shared/options/options.ts';
import { badValue } from '../../../shared/options/setting.ts';
import type { ServiceOptions } from '../../../shared/options/table/services.ts';
import { checkAnonymity } from '../../onion/service/non-anonymous.ts';
import { readFrontends } from '../../onion/service/ob-config.ts';
import { expandHome } from '../../runtime/data-directory.ts';
import type { Review } from './review.ts';

const INTRODUCTION_POINTS = { least: 3, most: 20 };
const MAX_SERVICE_STREAMS = 65_535;

export function checkOnionServices(review: Review): void {
  review.eachLine(
    'ClientOnionAuthDir',
    (path) => existsSync(expandHome(path)) || badValue(`there is no folder ${path}`),
  );
  checkSingleHop(review);
  checkServices(review);
}

function checkSingleHop(review: Review): void {
  const { options } = review;
  const { HiddenServiceSingleHopMode: isSingleHop, HiddenServiceNonAnonymousMode: isNonAnonymous } = options;
  const unconfirmed = 'it gives a service no anonymity; confirm that with HiddenServiceNonAnonymousMode 1';
  review.rejectIf(isSingleHop && !isNonAnonymous, 'HiddenServiceSingleHopMode', unconfirmed);
  const alone = 'it needs HiddenServiceSingleHopMode 1';
  review.rejectIf(isNonAnonymous && !isSingleHop, 'HiddenServiceNonAnonymousMode', alone);
  if (!isSingleHop || !isNonAnonymous) return;
  for (const name of ENTRY_PORTS) {
    const message = `a client here would have no anonymity; set ${name} 0`;
    review.rejectIf(options[name].length > 0, 'HiddenServiceNonAnonymousMode', message);
  }
  const guardsAreOff = 'it needs guards, which HiddenServiceSingleHopMode turns off';
  review.rejectIf(!options.EntryNodes.isEmpty, 'EntryNodes', guardsAreOff);
  review.rejectIf(options.UseBridges, 'UseBridges', 'with HiddenServiceSingleHopMode, relays are dialled directly');
  const risk = 'every onion service here is NON-ANONYMOUS: its clients, and relays, can learn where it is';
  review.warnIf(true, 'HiddenServiceNonAnonymousMode', risk);
}

function checkServices(review: Review): void {
  const { options } = review;
  const { HiddenServiceOptions: services, EntryNodes, UseEntryGuards, HiddenServiceSingleHopMode } = options;
  if (services.length === 0) return;
  const headings = review.settings.get('HiddenServiceOptions')?.filter(({ name }) => name === 'HiddenServiceDir') ?? [];
  const seen = new Set<string>();
  services.forEach((service, index) => {
    const heading = headings[index];
    const isRepeated = seen.has(service.HiddenServiceDir);
    const fault = isRepeated
      ? 'another service has the same folder'
      : (faultOf(service) ?? faultOfFolder(service, options));
    if (heading && fault) review.rejectLine(heading, fault);
    seen.add(service.HiddenServiceDir);
  });
  if (HiddenServiceSingleHopMode) return;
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

/** Starting the service would find these too, but only after a controller's change had been accepted. */
function faultOfFolder(service: ServiceOptions, options: Options): string | undefined {
  const folder = expandHome(service.HiddenServiceDir);
  try {
    checkAnonymity(folder, options.HiddenServiceSingleHopMode);
    if (service.HiddenServiceOnionBalanceInstance) readFrontends(folder);
    return undefined;
  } catch (error) {
    if (error instanceof OperatorError) return error.message;
    throw error;
  }
}
