import type { Options } from '../../../../shared/options/options.ts';
import { type Live, Signal } from '../../../../shared/util/signal.ts';
import { longName } from '../../../client/paths/relay-rules.ts';
import type { Directory } from '../../../directory/directory.ts';
import type { UnlistedDescriptors } from '../../../directory/unlisted-descriptors.ts';
import type { Channel } from '../../../link/channel.ts';
import type { Channels } from '../../../link/channels.ts';
import type { Clock } from '../../../runtime/clock.ts';
import { type Log, SEVERITIES, type Severity } from '../../../runtime/log.ts';
import type { Configuration } from '../../torrc/configuration.ts';
import { describeOption } from '../commands/configuration.ts';
import type { Connections } from '../connections.ts';
import { describeLink, linkEndReason, liveness, statusEntries } from '../describe-network.ts';
import { fields } from '../syntax.ts';
import type { TrafficTicker } from '../traffic-ticker.ts';
import { type CellStatsDeps, watchCellStats } from './cell-stats.ts';
import { type ConnectionBandwidthDeps, watchConnectionBandwidth } from './connection-bandwidth.ts';
import type { EventSources, Watch } from './subscriptions.ts';

interface Deps extends CellStatsDeps, ConnectionBandwidthDeps {
  readonly options: Live<Options>;
  readonly connections: Connections;
  readonly channels: Pick<Channels, 'all' | 'changed' | 'laneOpened'>;
  readonly configuration: Pick<Configuration, 'changed'>;
  readonly directory: Pick<Directory, 'relays' | 'texts' | 'descriptorsArrived' | 'consensusChanged'>;
  readonly unlisted: Pick<UnlistedDescriptors, 'added' | 'read'>;
  readonly signalled: Signal<string>;
  readonly ticker: Pick<TrafficTicker, 'ticked'>;
  readonly clock: Clock;
  readonly log: Log;
}

export function nodeEvents(deps: Deps): EventSources {
  const { channels, configuration, directory, signalled, ticker, clock, log } = deps;
  const logs = SEVERITIES.map((severity) => [severity.toUpperCase(), (watch: Watch) => watchLog(log, severity, watch)]);
  return {
    ...Object.fromEntries(logs),
    BW: ({ on }) => on(ticker.ticked, (second) => second.join(' ')),
    SIGNAL: ({ on }) => on(signalled, (name) => name),
    CONF_CHANGED: ({ on }) => on(configuration.changed, (lines) => ({ lines: lines.map(describeOption) })),
    NEWCONSENSUS: ({ on }) =>
      on(directory.consensusChanged, async () => ({ data: (await statusEntries(directory, clock)).join('') })),
    NS: (watch) => watchEntries(deps, watch),
    NEWDESC: (watch) => watchDescriptors(deps, watch),
    CONN_BW: (watch) => watchConnectionBandwidth(deps, watch),
    CELL_STATS: (watch) => watchCellStats(deps, watch),
    ORCONN: (watch) => watchLinks(deps, watch),
    NETWORK_LIVENESS: ({ on }) =>
      on(
        channels.changed,
        whenChanged(() => liveness(channels).toUpperCase()),
      ),
  } satisfies EventSources;
}

/** Gives what `read` gives, unless that is what it gave the last time. */
export function whenChanged(read: () => string | undefined): () => string | undefined {
  let last = read();
  return () => {
    const before = last;
    last = read();
    return last === before ? undefined : last;
  };
}

function watchLog(log: Log, severity: Severity, { on, onStop }: Watch): void {
  const logged = new Signal<string>();
  on(logged, (message) => message);
  onStop(log.tap({ wants: (other) => other === severity, write: ({ message }) => logged.emit(message) }));
}

function watchEntries({ directory, clock }: Deps, { on }: Watch): void {
  const read = (): Promise<string[]> => statusEntries(directory, clock);
  let last = read().catch(() => []);
  on(directory.consensusChanged, async () => {
    const [before, now] = [last, read()];
    last = now.catch(() => []);
    const [known, entries] = await Promise.all([before.then((all) => new Set<string>(all)), now]);
    const data = entries.filter((entry) => !known.has(entry)).join('');
    return data === '' ? undefined : { data };
  });
}

function watchDescriptors({ directory, unlisted }: Deps, { on }: Watch): void {
  let known = new Set<string | undefined>();
  const review = (): string | undefined => {
    const before = known;
    known = new Set();
    const renewed = [...directory.relays.all].filter(({ rsaId }) => {
      const digest = directory.texts.serverDigest(rsaId);
      known.add(digest);
      return digest !== undefined && !before.has(digest);
    });
    return renewed.map(longName).join(' ') || undefined;
  };
  review();
  on(directory.descriptorsArrived, (kind) => (kind === 'server' ? review() : undefined));
  on(unlisted.added, (stored) => longName(unlisted.read(stored).target));
}

function watchLinks({ channels, connections, directory }: Deps, { on }: Watch): void {
  const announced = new WeakSet<Channel>();
  on(channels.changed, (channel) => {
    const isUnderWay = channel.state !== 'open' && channel.state !== 'closed';
    if (isUnderWay && announced.has(channel)) return undefined;
    announced.add(channel);
    return fields([describeLink(channel, directory)], {
      REASON: linkEndReason(channel),
      ID: connections.idOf(channel),
    });
  });
}
