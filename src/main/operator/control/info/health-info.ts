import { existsSync } from 'node:fs';
import { HandshakeType } from '../../../../shared/cells/constants.ts';
import type { Options } from '../../../../shared/options/options.ts';
import type { Live } from '../../../../shared/util/signal.ts';
import { SECOND_MS } from '../../../../shared/util/time.ts';
import type { Transports } from '../../../link/transport.ts';
import type { RelayKeys } from '../../../relay/keys/relay-keys.ts';
import { SigningKeyFiles } from '../../../relay/keys/signing-key.ts';
import type { OnionQueue } from '../../../relay/onion-queue.ts';
import type { Bandwidth } from '../../../runtime/bandwidth.ts';
import type { Clock } from '../../../runtime/clock.ts';
import { dataPaths } from '../../../runtime/data-directory.ts';
import type { Memory } from '../../../runtime/memory.ts';
import type { SocketShortage } from '../../../runtime/socket-shortage.ts';
import type { WorkerPool } from '../../../runtime/worker-pool.ts';
import { fields, refuse } from '../syntax.ts';
import type { TrafficTicker } from '../traffic-ticker.ts';
import type { InfoKeys } from './get-info.ts';

export type OverloadCause = 'queues' | 'connections' | 'descriptors' | 'ports' | 'handshakes' | 'rate-limit';

interface Deps {
  readonly bandwidth: Pick<Bandwidth, 'exhausted'>;
  readonly clock: Clock;
  readonly memory: Pick<Memory, 'shed' | 'capacity'>;
  readonly options: Live<Options>;
  readonly shortage: Pick<SocketShortage, 'occurred'>;
  readonly ticker: Pick<TrafficTicker, 'ticked'>;
  readonly transports: Pick<Transports, 'loads'>;
  readonly workers: Pick<WorkerPool, 'load'>;
  readonly relay: Live<
    | { readonly keys: Pick<RelayKeys, 'signingCertExpiresMs'>; readonly onionQueue: Pick<OnionQueue, 'counts'> }
    | undefined
  >;
}

/** What `ramson status` needs beyond tor's keys. Times are in seconds, and dates in seconds since 1970. */
export function watchHealth(deps: Deps): { readonly keys: InfoKeys; close(): void } {
  const { bandwidth, clock, memory, options, relay, shortage, ticker, transports, workers } = deps;
  const lastMs = new Map<OverloadCause, number>();
  const note = (cause: OverloadCause): void => void lastMs.set(cause, clock.monotonicMs());
  const countDropped = (): number => {
    const counts = relay.current?.onionQueue.counts;
    return counts ? counts[HandshakeType.NTOR].dropped + counts[HandshakeType.NTOR_V3].dropped : 0;
  };
  let dropped = countDropped();
  const stops = [
    memory.shed.on(() => note('queues')),
    memory.capacity.exhausted.on((resource) => note(resource === 'memory' ? 'connections' : 'descriptors')),
    shortage.occurred.on(note),
    bandwidth.exhausted.on(() => note('rate-limit')),
    ticker.ticked.on(() => {
      if (countDropped() > dropped) note('handshakes');
      dropped = countDropped();
    }),
  ];
  const masterKey = new SigningKeyFiles(dataPaths(options.current).keys).master.plainPath;
  const seconds = (ms: number): string => (ms / SECOND_MS).toFixed(3);
  return {
    keys: {
      'ramson/load': () =>
        fields([], {
          CLOCK: seconds(clock.monotonicMs()),
          MAIN_BUSY: seconds(performance.eventLoopUtilization().active),
          WORKERS: workers.load.threads,
          WORKERS_BUSY: workers.load.busySeconds.toFixed(3),
          LINKS_BUSY: transports.loads?.map(({ busySeconds }) => busySeconds.toFixed(3)).join(),
        }),
      'ramson/resident-memory': () => process.memoryUsage.rss(),
      'ramson/overload': () =>
        [...lastMs].map(([cause, ms]) => `${cause}=${Math.floor((clock.monotonicMs() - ms) / SECOND_MS)}`).join(' '),
      'ramson/signing-key': () =>
        fields([], {
          EXPIRES: Math.floor(
            (relay.current ?? refuse(551, 'Not running in server mode')).keys.signingCertExpiresMs / SECOND_MS,
          ),
          RENEWS: Number(!options.current.OfflineMasterKey && existsSync(masterKey)),
        }),
    },
    close(): void {
      for (const stop of stops) stop();
    },
  };
}
