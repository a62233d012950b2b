import type { CellPool } from '../../../shared/pool/cell-pool.ts';
import { SECOND_MS } from '../../../shared/util/time.ts';
import { VERSION } from '../../../shared/version.ts';
import type { FlowStats } from '../../circuit/flow-stats.ts';
import type { Bootstrap } from '../../client/bootstrap.ts';
import type { Directory } from '../../directory/directory.ts';
import type { Channels } from '../../link/channels.ts';
import type { Bandwidth } from '../../runtime/bandwidth.ts';
import type { Log } from '../../runtime/log.ts';
import { ACCOUNTS, type AccountName, type Memory } from '../../runtime/memory.ts';
import type { SocketShortage } from '../../runtime/socket-shortage.ts';
import type { WorkerPool } from '../../runtime/worker-pool.ts';
import type { Scheduler } from '../../scheduler/scheduler.ts';
import { by, counter, gauge, type Metric, type Sample } from './exposition.ts';

interface Deps {
  readonly bandwidth: Pick<Bandwidth, 'read' | 'write'>;
  readonly bootstrap: Pick<Bootstrap, 'status'>;
  readonly channels: Pick<Channels, 'counts' | 'size'>;
  readonly directory: Pick<Directory, 'consensus'>;
  readonly flow: FlowStats;
  readonly log: Pick<Log, 'bugCount'>;
  readonly memory: Memory;
  readonly pool: CellPool;
  readonly scheduler: Pick<Scheduler, 'name'>;
  readonly shortage: Pick<SocketShortage, 'counts'>;
  readonly workers: Pick<WorkerPool, 'load' | 'size'>;
  readonly countCircuits: () => number;
}

/** What any node reports, relay or not. */
export class NodeMetrics {
  readonly close: () => void;
  readonly #deps: Deps;
  readonly #shed = { closed: 0, cell: 0, dns: 0, geoip: 0, hsdir: 0 };

  constructor(deps: Deps) {
    this.#deps = deps;
    this.close = deps.memory.shed.on(({ freed, closed }) => {
      this.#shed.closed += closed;
      for (const name of ACCOUNTS) this.#shed[subsystemOf(name)] += freed[name];
    });
  }

  collect(): Metric[] {
    return [
      ...this.#state(),
      ...this.#traffic(),
      ...this.#memory(),
      ...this.#workers(),
      ...flowMetrics(this.#deps.flow),
    ];
  }

  #state(): Metric[] {
    const { bootstrap, directory, log, pool, scheduler } = this.#deps;
    const kernel = pool.kernel.isNative ? 'native' : 'portable';
    const labels = { version: VERSION, node: process.versions.node, kernel, scheduler: scheduler.name };
    const validUntil = directory.consensus && directory.consensus.validUntilMs / SECOND_MS;
    return [
      gauge('ramson_info', 'The version, and the kernel and scheduler in use', [[labels, 1]]),
      gauge('ramson_bootstrap_ratio', 'How far bootstrapping has come', bootstrap.status.percent / 100),
      gauge('ramson_consensus_expiry_timestamp_seconds', 'When the consensus in use stops being valid', validUntil),
      counter('tor_bug_reached_count', 'Faults of our own that were caught', log.bugCount),
    ];
  }

  #traffic(): Metric[] {
    const { bandwidth, channels, shortage, countCircuits } = this.#deps;
    const { read, write } = bandwidth;
    const exhaustions = by('side', { read: read.exhaustions, write: write.exhaustions });
    return [
      counter('tor_relay_traffic_bytes', 'Traffic', by('direction', { read: read.bytes, written: write.bytes })),
      counter('tor_relay_load_global_rate_limit_reached_total', 'Times that the rate limit was reached', exhaustions),
      counter('tor_relay_load_tcp_exhaustion_total', 'Times that source ports ran out', shortage.counts.ports),
      counter('ramson_descriptor_exhaustion_total', 'Times that file descriptors ran out', shortage.counts.descriptors),
      counter('tor_relay_destroy_cell_total', 'DESTROY cells received', channels.counts.destroysReceived),
      gauge('tor_relay_circuits_total', 'Open circuits', by('state', { opened: countCircuits() })),
      gauge('ramson_links', 'Links that are open or opening', channels.size),
    ];
  }

  #memory(): Metric[] {
    const { channels, memory, pool } = this.#deps;
    const { closed, ...freed } = this.#shed;
    const accounts = ACCOUNTS.map((account): Sample => [{ account }, memory.accounts[account].bytes]);
    return [
      counter('tor_relay_load_oom_bytes_total', 'Bytes freed for want of memory', by('subsys', freed)),
      counter('ramson_memory_shed_total', 'Circuits and connections closed for want of memory', closed),
      counter('ramson_links_refused_total', 'Links refused for want of memory', channels.counts.refusedForMemory),
      gauge('ramson_memory_bytes', 'Memory charged to each account', accounts),
      gauge('ramson_memory_limit_bytes', 'The limit on queues and caches (MaxMemInQueues)', memory.limit),
      gauge('ramson_cell_pool_bytes', 'Memory that the cell pool has reserved', pool.reservedBytes),
      gauge('ramson_cell_pool_cells', 'Cells that the pool holds', pool.slotsInUse),
    ];
  }

  #workers(): Metric[] {
    const { load, size } = this.#deps.workers;
    const { threads, pending, completed, failed, busySeconds } = load;
    return [
      gauge('ramson_worker_threads', 'Worker threads that are running', threads),
      gauge('ramson_worker_handshake_threads_limit', 'How many threads may answer handshakes (NumCPUs)', size),
      gauge('ramson_worker_jobs', 'Jobs that are waiting or running', pending),
      counter('ramson_worker_jobs_total', 'Jobs that have ended', by('outcome', { completed, failed })),
      counter('ramson_worker_busy_seconds_total', 'Time that workers have spent on jobs', busySeconds),
    ];
  }
}

/** tor has fewer kinds of memory than we have accounts. Its `geoip` is the table of clients' addresses. */
function subsystemOf(account: AccountName): 'cell' | 'dns' | 'geoip' | 'hsdir' {
  if (account === 'dns' || account === 'hsdir') return account;
  return account === 'addresses' ? 'geoip' : 'cell';
}

function flowMetrics({ counts, averages, extra, hopsByCipher }: FlowStats): Metric[] {
  const samples = (figures: Readonly<Record<string, number>>): Sample[] =>
    Object.entries(figures).map(([name, value]) => {
      const [state = '', action = ''] = name.split('.');
      return [{ state, action }, Math.round(value)];
    });
  const both = (sent: number, received: number): Sample[] => by('direction', { sent, received });
  const switches = both(extra.confluxSwitchesSent, extra.confluxSwitchesReceived);
  return [
    counter('tor_relay_congestion_control_total', 'Events in congestion control', samples(counts)),
    gauge('tor_relay_congestion_control', 'Moving averages in congestion control', samples(averages)),
    counter('ramson_hops_total', 'Circuit hops keyed here, by relay cipher', by('cipher', hopsByCipher)),
    counter('ramson_xoff_total', 'XOFF messages', both(counts['flow_control.xoff_num_sent'], extra.xoffReceived)),
    counter('ramson_xon_total', 'XON messages', both(counts['flow_control.xon_num_sent'], extra.xonReceived)),
    counter('ramson_conflux_legs_linked_total', 'Circuits that have joined a conflux set', extra.confluxLegsLinked),
    counter('ramson_conflux_switches_total', 'SWITCH messages', switches),
  ];
}
