import { formatEndpoint } from '../../../../shared/policy/address.ts';
import { SECOND_MS } from '../../../../shared/util/time.ts';
import type { Bootstrap } from '../../../client/bootstrap.ts';
import type { Screening } from '../../../client/streams/screening.ts';
import type { Directory, UploadResult } from '../../../directory/directory.ts';
import type { ExitResolver } from '../../../relay/dns/exit-resolver.ts';
import type { Accounting } from '../../../relay/life/accounting.ts';
import { FAMILIES, type OwnAddress } from '../../../relay/life/own-address.ts';
import type { RelayLife } from '../../../relay/life/relay-life.ts';
import type { RelayStatistics } from '../../../relay/stats/relay-statistics.ts';
import { describeBootstrap } from '../describe-client.ts';
import { asWord, fields, quote } from '../syntax.ts';
import type { TrafficTicker } from '../traffic-ticker.ts';
import { whenChanged } from './node-events.ts';
import type { EventSources, Watch } from './subscriptions.ts';

interface Relay {
  readonly accounting: Pick<Accounting, 'hibernation'>;
  readonly address: Pick<OwnAddress, 'orPort' | 'changed'>;
  readonly life: RelayLife;
  readonly resolver: Pick<ExitResolver, 'nameservers'>;
  readonly statistics: Pick<RelayStatistics, 'clientsSeen'>;
}

interface Deps {
  readonly bootstrap: Pick<Bootstrap, 'changed'>;
  readonly directory: Pick<Directory, 'changed' | 'consensusChanged' | 'clockSkewed' | 'hasEnoughForCircuits'>;
  readonly screening: Pick<Screening, 'warned'>;
  readonly ticker: Pick<TrafficTicker, 'ticked'>;
  readonly relay: Relay | undefined;
}

export function statusEvents(deps: Deps): EventSources {
  const { relay, ticker } = deps;
  return {
    STATUS_GENERAL: (watch) => watchClocks(deps, watch),
    STATUS_CLIENT: (watch) => watchClient(deps, watch),
    STATUS_SERVER: (watch) => relay && watchRelay(relay, watch),
    DESCCHANGED: ({ on }) => on(relay?.life.descriptor.changed, () => ''),
    CLIENTS_SEEN: ({ on }) =>
      on(
        ticker.ticked,
        whenChanged(() => relay?.statistics.clientsSeen),
      ),
  };
}

function watchClocks({ directory, relay }: Deps, { on }: Watch): void {
  const seconds = (ms: number): number => Math.round(ms / SECOND_MS);
  for (const skewed of [directory.clockSkewed, relay?.life.clockWatch.skewed]) {
    on(skewed, ({ skewMs, source }) => fields(['WARN CLOCK_SKEW'], { SKEW: seconds(skewMs), SOURCE: asWord(source) }));
  }
  on(relay?.life.clockWatch.jumped, (byMs) => `WARN CLOCK_JUMPED TIME=${seconds(byMs)}`);
}

function watchClient({ bootstrap, directory, screening }: Deps, { on }: Watch): void {
  on(bootstrap.changed, (status) => [
    describeBootstrap(status),
    status.tag === 'done' ? 'NOTICE CIRCUIT_ESTABLISHED' : undefined,
  ]);
  on(directory.consensusChanged, () => 'NOTICE CONSENSUS_ARRIVED');
  on(
    directory.changed,
    whenChanged(() => `NOTICE ${directory.hasEnoughForCircuits ? '' : 'NOT_'}ENOUGH_DIR_INFO`),
  );
  on(screening.warned, ({ action, values }) => {
    const show = (key: string, text: string): string => (key === 'HOSTNAME' ? quote(text) : asWord(text));
    return fields([
      'WARN',
      action,
      ...Object.entries(values).map(([key, value]) => `${key}=${show(key, String(value))}`),
    ]);
  });
}

function watchRelay({ accounting, address, life, resolver }: Relay, { on }: Watch): void {
  on(resolver.nameservers.news, ({ name, failure, areAllDown }) => [
    fields(['NOTICE NAMESERVER_STATUS'], { NS: name, STATUS: failure ? 'DOWN' : 'UP', ERR: failure && quote(failure) }),
    areAllDown ? 'WARN NAMESERVER_ALL_DOWN' : undefined,
  ]);
  on(life.reachability.news, ({ action, orAddress }) =>
    fields([action === 'REACHABILITY_FAILED' ? 'WARN' : 'NOTICE', action], { ORADDRESS: orAddress }),
  );
  for (const family of FAMILIES) {
    const describe = (): string | undefined => {
      const own = address.orPort(family);
      return own && fields(['NOTICE EXTERNAL_ADDRESS'], { ADDRESS: own.host, METHOD: own.method });
    };
    on(address.changed, whenChanged(describe));
  }
  on(
    accounting.hibernation.changed,
    () => `NOTICE HIBERNATION_STATUS STATUS=${accounting.hibernation.current.toUpperCase()}`,
  );
  on(life.publisher.answered, describeUpload);
  on(
    life.publisher.answered,
    whenChanged(() => (life.publisher.isAccepted ? 'NOTICE GOOD_SERVER_DESCRIPTOR' : undefined)),
  );
}

function describeUpload({ authority, status, reason }: UploadResult): string | undefined {
  const endpoint = authority.uploadPort ?? authority.dirPort ?? authority.orPorts[0];
  const DIRAUTH = endpoint && formatEndpoint(endpoint);
  if (status === 200) return fields(['NOTICE ACCEPTED_SERVER_DESCRIPTOR'], { DIRAUTH });
  return status === 400 ? fields(['WARN BAD_SERVER_DESCRIPTOR'], { DIRAUTH, REASON: quote(reason) }) : undefined;
}
