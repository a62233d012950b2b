import type { Options } from '../../../shared/options/options.ts';
import { dataPaths } from '../../runtime/data-directory.ts';
import { becomeUser } from '../process/privileges.ts';
import type { Sources } from '../torrc/load.ts';
import type { Remark } from '../torrc/review.ts';
import { surveySources } from '../torrc/survey.ts';
import { examineFiles } from './examine-files.ts';
import { examineHost, type Host } from './examine-host.ts';
import { examineUnusedIdentities, isClosedToUs } from './examine-identities.ts';
import { examineKeys } from './examine-keys.ts';
import { examineAddress, examineListeners, examineMetrics, examineResolver } from './examine-ports.ts';
import { examineRoutes } from './examine-routes.ts';
import { examineText } from './examine-text.ts';
import { examineExit, examineNetwork, examineRates } from './examine-traffic.ts';
import { asProblem, type Finding, finding, orProblem } from './finding.ts';

/** Everything that there is to say, each thing once. The process becomes the configuration's User. */
export async function examine(sources: Sources, host: Host, publicNetwork: boolean): Promise<Finding[]> {
  const remarks: Remark[] = [];
  const findings = await surveySources(sources, remarks)
    .then(({ errors, written, options }) => [
      ...errors.map((error) => finding('problem', error)),
      ...examineText(written),
      ...examineOptions(options, host, publicNetwork),
    ])
    .catch(asProblem);
  const noted = remarks.map(({ severity, message }) => finding(severity === 'warn' ? 'warning' : 'note', message));
  return [...new Map([...noted, ...findings].map((one) => [one.message, one])).values()];
}

function examineOptions(options: Options, host: Host, publicNetwork: boolean): Finding[] {
  const examinations: ((options: Options) => Finding[])[] = [
    examineUnusedIdentities,
    () => examineNetwork(options, publicNetwork),
    examineRoutes,
    examineListeners,
    examineAddress,
    examineMetrics,
    examineExit,
    () => examineResolver(options, host.addresses),
    examineRates,
    () => examineHost(options, host),
    () => {
      if (options.User) becomeUser(options.User);
      const files = examineFiles(options);
      // Each key file would repeat what has been said of a folder that is out of reach.
      return isClosedToUs(dataPaths(options).keys)
        ? files
        : [...files, ...orProblem(() => examineKeys(options, Date.now()))];
    },
  ];
  return examinations.flatMap((examination) => orProblem(() => examination(options)));
}
