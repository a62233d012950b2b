import { once } from 'node:events';
import type { Socket } from 'node:net';
import { OperatorError } from '../../shared/errors.ts';
import type { Options } from '../../shared/options/options.ts';
import { type Endpoint, parseIp, unmapIp } from '../../shared/policy/address.ts';
import { Policy } from '../../shared/policy/policy.ts';
import { type Live, Variable } from '../../shared/util/signal.ts';
import { STREAM_BYTES } from '../circuit/stream.ts';
import { CachingDirectory } from '../directory/caching-directory.ts';
import type { OpenDirStream } from '../directory/directory.ts';
import { meterReads } from '../directory/http/metering.ts';
import { DirServer } from '../directory/http/server.ts';
import { CacheService } from '../directory/serve/cache-service.ts';
import { servePages } from '../directory/serve/pages.ts';
import { type DirSettings, dirSettings } from '../directory/settings.ts';
import type { StoreDeps } from '../directory/store/store-deps.ts';
import type { Bandwidth } from '../runtime/bandwidth.ts';
import type { Listeners } from '../runtime/listeners.ts';
import type { Memory } from '../runtime/memory.ts';
import type { Outbound } from '../runtime/outbound.ts';
import type { NetworkParams } from '../runtime/params.ts';
import { Tunnel } from '../runtime/tunnel.ts';

interface DirectoryPartDeps extends Omit<StoreDeps, 'settings'> {
  readonly bandwidth: Pick<Bandwidth, 'meter'>;
  readonly outbound: Pick<Outbound, 'connect' | 'constrain'>;
  readonly dataDirectory: string;
  readonly listeners: Pick<Listeners, 'serve'>;
  readonly memory: Memory;
  readonly options: Live<Options>;
  readonly params: NetworkParams;
  /** Whether the operator passed `--public-network`. */
  readonly publicNetwork: boolean;
  readonly openDirStream: OpenDirStream;
  readonly ownRsaId?: () => Buffer | undefined;
  /** While it is true, nothing is fetched and the DirPort answers nobody. */
  readonly isHibernating?: Live<boolean> | undefined;
  /** While it is true, nothing is fetched. */
  readonly dormancy?: Live<boolean>;
}

export interface DirectoryPart {
  readonly directory: CachingDirectory;
  /** It already serves the DirPort. BEGIN_DIR streams are handed to `serve`. */
  readonly server: DirServer;
  /** False under DirCache 0, when BEGIN_DIR is to be refused. */
  readonly servesBeginDir: boolean;
  /** Reads the cache and begins to fetch. Resolves once the cache has been read. */
  start(): Promise<void>;
  /** Await it before closing the workers. */
  close(): Promise<void>;
}

/** Throws an OperatorError if no network was chosen. */
export function createDirectoryPart(deps: DirectoryPartDeps): DirectoryPart {
  const { bandwidth, clock, log, memory, options, isHibernating, dormancy } = deps;
  const readSettings = (): DirSettings => {
    const read = dirSettings(options.current, deps.publicNetwork);
    return isHibernating?.current || dormancy?.current ? { ...read, isFetching: false } : read;
  };
  const settings = new Variable(readSettings());
  let dirPolicy = new Policy(options.current.DirPolicy);
  const reload = (): void => {
    dirPolicy = new Policy(options.current.DirPolicy);
    try {
      settings.set(readSettings());
    } catch (error) {
      if (!(error instanceof OperatorError)) throw error;
      log.warn('config', `Keeping the earlier directory settings. ${error.message}`);
    }
  };

  const openDirPort = (endpoint: Endpoint): Socket | Promise<Socket> => {
    const socket = deps.outbound.connect(endpoint, 'dir');
    if (socket instanceof Tunnel) return once(socket, 'connect').then(() => metered(socket, endpoint));
    return metered(socket, endpoint);
  };
  const metered = (socket: Socket, endpoint: Endpoint): Socket => {
    const meter = bandwidth.meter(endpoint.host, false, socket);
    meterReads(socket, meter, clock);
    return socket.on('close', () => meter.write.spend(clock.monotonicMs(), socket.bytesWritten));
  };
  const directory = new CachingDirectory({ ...deps, settings, openDirPort });
  const server = new DirServer({
    clock,
    log,
    memory,
    stallMs: () => settings.current.stallMs,
    // BEGIN_DIR is paced by its link. Refusing it would cut clients off from any guard or bridge that runs at its limit.
    isShortOfBandwidth: ({ via, address }, bytes) =>
      via === 'dirport' && bandwidth.meter(parseIp(address), true).write.available(clock.monotonicMs()) < bytes,
  });
  const service = new CacheService({ ...deps, settings, server, cache: directory.cache });
  const undo = [
    options.changed.on(reload),
    isHibernating?.changed.on(reload),
    dormancy?.changed.on(reload),
    servePages(server, options, log),
    deps.listeners.serve('dir', (socket, spec) => {
      const address = socket.remoteAddress && unmapIp(socket.remoteAddress);
      const isAllowed = address ? dirPolicy.allows(address) : spec.path !== undefined;
      if (!isAllowed || isHibernating?.current) return void socket.destroy();
      const peer = deps.memory.capacity.peers.at(address ?? '').join();
      socket.once('close', () => peer.leave());
      const meter = bandwidth.meter(address, true, peer);
      deps.outbound.constrain(socket);
      meterReads(socket, meter, clock);
      server.serve(socket, { via: 'dirport', isClient: true, address: address ?? '' }, meter.write);
      deps.memory.capacity.adopt(socket, address ?? '', deps.memory.accounts.streams, STREAM_BYTES);
    }),
  ];
  return {
    directory,
    server,
    get servesBeginDir() {
      return settings.current.isCache;
    },
    start: () => directory.start(),
    async close() {
      for (const stop of undo) stop?.();
      server.close();
      await Promise.all([service.close(), directory.close()]);
    },
  };
}
