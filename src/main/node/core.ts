import type { Native } from '../../shared/native/load.ts';
import { loadPrimitives } from '../../shared/native/primitives.ts';
import { isRelay, type Options } from '../../shared/options/options.ts';
import { CellPool } from '../../shared/pool/cell-pool.ts';
import { secureRandom } from '../../shared/util/random.ts';
import type { Live } from '../../shared/util/signal.ts';
import { CircuitContext } from '../circuit/context.ts';
import { OriginCircuits } from '../circuit/origin-circuits.ts';
import { Channels } from '../link/channels.ts';
import { budgetsOn } from '../link/host-budgets.ts';
import { TransportNews } from '../link/pluggable/transport-news.ts';
import { thisHost } from '../link/thread-count.ts';
import type { Transports } from '../link/transport.ts';
import { descriptorLimit } from '../operator/process/privileges.ts';
import { Bandwidth } from '../runtime/bandwidth.ts';
import type { Clock } from '../runtime/clock.ts';
import { DescriptorReserve } from '../runtime/descriptor-reserve.ts';
import type { Log } from '../runtime/log.ts';
import { Memory } from '../runtime/memory.ts';
import { socketLimit } from '../runtime/memory-limit.ts';
import { Outbound } from '../runtime/outbound.ts';
import { NetworkParams } from '../runtime/params.ts';
import { SocketShortage } from '../runtime/socket-shortage.ts';
import { trimSpareMemory } from '../runtime/spare-memory.ts';
import { WriteBuffers } from '../runtime/write-buffers.ts';
import { Scheduler } from '../scheduler/scheduler.ts';
import { createTransports } from './transports.ts';

interface CoreDeps {
  readonly options: Live<Options>;
  readonly clock: Clock;
  readonly log: Log;
  readonly native: Native;
  /** True while the node keeps off the network, its accounting quota being spent. */
  readonly isDormant?: Live<boolean>;
  /** In place of TLS over TCP. */
  readonly transports?: Transports;
}

/** Only the files in this folder may take it whole. They hand each part the members that it uses. */
export type Core = ReturnType<typeof createCore>;

/** What moves cells, for any role: the pool, links, the scheduler and our own circuits. It writes no file. */
export function createCore({ options, clock, log, native, isDormant, ...given }: CoreDeps) {
  const { kernel, system } = native;
  const random = secureRandom;
  const params = new NetworkParams();
  const memory = new Memory(clock, log);
  const setLimit = (): void => {
    const { queues, connections } = budgetsOn(thisHost(native.links !== undefined), options.current);
    memory.limit = queues;
    memory.capacity.limits.memory = connections;
    memory.capacity.limits.sockets = socketLimit(descriptorLimit());
    clock.soon(() => memory.enforce());
  };
  setLimit();
  options.changed.on(setLimit);
  const pool = new CellPool(kernel);
  const buffers = new WriteBuffers(memory.accounts.buffers);
  const bandwidth = new Bandwidth({ clock, options, params });
  const shortage = new SocketShortage(log);
  shortage.occurred.on((lack) => {
    if (lack === 'descriptors') memory.capacity.noteDescriptorsShort();
  });
  const reserve = new DescriptorReserve({ system, shortage });
  const outbound = new Outbound({ options, system, shortage, reserve });
  const shared = { pool, clock, log, memory, params, options, buffers };
  const scheduler = new Scheduler({
    ...shared,
    account: memory.accounts.cells,
    system,
    get isRelay() {
      return isRelay(options.current);
    },
  });
  const transports =
    given.transports ?? createTransports(options.current, { native, clock, log, bandwidth, outbound, scheduler });
  const channels = new Channels({
    ...shared,
    random,
    bandwidth,
    scheduler,
    isDormant: () => isDormant?.current ?? false,
    transports,
  });
  const context = new CircuitContext(shared);
  const primitives = loadPrimitives();
  const origins = new OriginCircuits({ context, channels, params, options, primitives });
  const trimming = trimSpareMemory(shared);
  const close = (): void | Promise<void> => {
    trimming.cancel();
    origins.close();
    channels.close();
    context.close();
    scheduler.close();
    pool.trim(0);
    return given.transports ? undefined : transports.close();
  };
  return {
    ...shared,
    system,
    random,
    bandwidth,
    shortage,
    reserve,
    outbound,
    scheduler,
    transports,
    transportNews: new TransportNews(),
    channels,
    context,
    primitives,
    origins,
    close,
  };
}
