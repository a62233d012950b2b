// CONN_BW: control-spec, section 4.1.21.
import type { Options } from '../../../../shared/options/options.ts';
import type { Live } from '../../../../shared/util/signal.ts';
import type { Channels } from '../../../link/channels.ts';
import type { Connections, ConnectionType, Counted } from '../connections.ts';
import { fields } from '../syntax.ts';
import type { TrafficTicker } from '../traffic-ticker.ts';
import type { Watch } from './subscriptions.ts';

export interface ConnectionBandwidthDeps {
  readonly options: Live<Pick<Options, 'TestingEnableConnBwEvent'>>;
  readonly channels: Pick<Channels, 'all' | 'changed'>;
  readonly connections: Connections;
  readonly ticker: Pick<TrafficTicker, 'ticked'>;
}

/** It reads the totals that connections keep anyway, each second and at their end. */
export function watchConnectionBandwidth(deps: ConnectionBandwidthDeps, { on }: Watch): void {
  const { options, channels, connections, ticker } = deps;
  const reported = new WeakMap<Counted, Counted>();
  const review = (connection: Counted, type: ConnectionType | undefined): string | undefined => {
    const { bytesRead, bytesWritten } = connection;
    const before = reported.get(connection);
    const [READ, WRITTEN] = [bytesRead - (before?.bytesRead ?? 0), bytesWritten - (before?.bytesWritten ?? 0)];
    if (!(READ > 0 || WRITTEN > 0)) return undefined;
    reported.set(connection, { bytesRead, bytesWritten });
    if (!options.current.TestingEnableConnBwEvent) return undefined;
    return fields([], { ID: connections.idOf(connection), TYPE: type, READ, WRITTEN });
  };
  const reviewAll = () => [
    ...Array.from(channels.all, (channel) => review(channel, 'OR')),
    ...Array.from(connections.open, ([connection, type]) => review(connection, type)),
  ];
  reviewAll();
  on(ticker.ticked, reviewAll);
  on(channels.changed, (channel) => (channel.state === 'closed' ? review(channel, 'OR') : undefined));
  on(connections.ending, (connection) => review(connection, connections.open.get(connection)));
}
