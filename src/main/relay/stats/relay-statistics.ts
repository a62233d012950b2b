import { join } from 'node:path';
import type { Options } from '../../../shared/options/options.ts';
import type { Random } from '../../../shared/util/random.ts';
import type { Live, Signal } from '../../../shared/util/signal.ts';
import { DAY_MS, formatTime } from '../../../shared/util/time.ts';
import type { ExchangeReport } from '../../directory/http/routes.ts';
import type { Channels } from '../../link/channels.ts';
import type { Bandwidth } from '../../runtime/bandwidth.ts';
import type { Clock } from '../../runtime/clock.ts';
import type { GeoIp } from '../../runtime/geoip.ts';
import type { Log } from '../../runtime/log.ts';
import type { Memory } from '../../runtime/memory.ts';
import type { StateFile } from '../../runtime/state-file.ts';
import { RelayCircuit } from '../circuits/relay-circuit.ts';
import { BandwidthHistory } from './bandwidth-history.ts';
import { CellStats } from './cell-stats.ts';
import { ClientStats } from './client-stats.ts';
import { DailyReport, type ReportSource } from './daily-report.ts';
import { DirectionStats } from './direction-stats.ts';
import { DirectoryStats } from './directory-stats.ts';
import { ExitStats } from './exit-stats.ts';
import { OnionStats } from './onion-stats.ts';
import { Overload } from './overload.ts';
import { PaddingStats } from './padding-stats.ts';
import { Distinct } from './tally.ts';

type StatisticsOption =
  | `${'ExtraInfo' | 'DirReq' | 'Entry' | 'ExitPort' | 'Cell' | 'HiddenService' | 'Overload'}Statistics`
  | `${'ConnDirection' | 'Padding'}Statistics`
  | 'BridgeRelay'
  | 'HeartbeatPeriod'
  | 'BridgeRecordUsageByCountry'
  | 'BandwidthRate'
  | 'BandwidthBurst'
  | 'RelayBandwidthRate'
  | 'TestingMinTimeToReportBandwidth';

interface RelayStatisticsDeps {
  readonly clock: Clock;
  readonly log: Log;
  readonly memory: Memory;
  readonly random: Random;
  readonly state: StateFile;
  readonly geoip: GeoIp;
  readonly bandwidth: Bandwidth;
  readonly channels: Pick<Channels, 'all' | 'changed' | 'upkeep' | 'queueTimes'>;
  readonly options: Live<Pick<Options, StatisticsOption>>;
  readonly dataDirectory: string;
  readonly rendezvousCells: () => number;
  /** DROP messages since start-up. */
  readonly drops: () => { readonly read: number; readonly written: number };
}

/** Everything that the relay counts for its extra-info document. */
export class RelayStatistics {
  /** `isReady` may have changed. */
  readonly changed: Signal;
  readonly history: BandwidthHistory;
  readonly overload: Overload;
  readonly onions: OnionStats;
  readonly exits: ExitStats;
  readonly #deps: RelayStatisticsDeps;
  readonly #directory: DirectoryStats;
  readonly #entryClients: ClientStats;
  readonly #bridgeClients: ClientStats;
  readonly #recentClients: Distinct;
  readonly #bridgeReport: DailyReport;
  readonly #reports: readonly DailyReport[];
  readonly #directoryBytes = { DirRead: 0, DirWrite: 0 };
  readonly #stops: (() => void)[];

  constructor(deps: RelayStatisticsDeps) {
    const { bandwidth, channels, clock, geoip, memory, options } = deps;
    const account = memory.accounts.addresses;
    const { read, write } = bandwidth;
    this.#deps = deps;
    this.changed = geoip.changed;
    const totals = () => ({
      Read: read.bytes,
      Write: write.bytes,
      IPv6Read: read.ipv6Bytes,
      IPv6Write: write.ipv6Bytes,
      ...this.#directoryBytes,
    });
    this.history = new BandwidthHistory({ ...deps, totals });
    this.overload = new Overload(deps);
    this.onions = new OnionStats({ ...deps, account, isEnabled: () => options.current.HiddenServiceStatistics });
    this.exits = new ExitStats(() => options.current.ExitPortStatistics && !options.current.BridgeRelay);
    this.#directory = new DirectoryStats(geoip, account, () => options.current.DirReqStatistics);
    const isCountedAsEntry = (): boolean => options.current.EntryStatistics && !options.current.BridgeRelay;
    const isCountedAsBridge = (): boolean => options.current.BridgeRecordUsageByCountry && options.current.BridgeRelay;
    this.#entryClients = new ClientStats('entry', geoip, account, isCountedAsEntry);
    this.#bridgeClients = new ClientStats('bridge', geoip, account, isCountedAsBridge);
    this.#recentClients = new Distinct(account);
    const isPublic = (): boolean => !options.current.BridgeRelay;
    const cells = new CellStats(clock, memory.accounts.circuits, () => options.current.CellStatistics && isPublic());
    channels.queueTimes = (owner) => (owner instanceof RelayCircuit ? cells.timesOf(owner) : undefined);
    const directions = new DirectionStats(clock, channels, () => options.current.ConnDirectionStatistics && isPublic());
    const padding = new PaddingStats({ ...deps, isEnabled: () => options.current.PaddingStatistics });
    const report = (source: ReportSource) =>
      new DailyReport(deps, join(deps.dataDirectory, 'stats', source.name), source);
    this.#bridgeReport = report(this.#bridgeClients);
    const sources = [this.#directory, this.onions, this.#entryClients, cells, this.exits, directions, padding];
    this.#reports = [...sources.map(report), this.#bridgeReport];
    this.#stops = [
      () => directions.close(),
      channels.changed.on((channel) => {
        if (channel.state !== 'closed') return;
        directions.note(channel);
        padding.noteClosed(channel);
      }),
      bandwidth.exhausted.on((side) => this.overload.noteRateLimit(side)),
      memory.shed.on(() => this.overload.noteGeneral()),
    ];
  }

  /** False while a GeoIP file is being read: an extra-info made then would lack its digest for 18 hours. */
  get isReady(): boolean {
    return !this.#deps.geoip.isLoading;
  }

  /** The answer to the control port's `status/clients-seen`, once a bridge has counted for a whole day. */
  get clientsSeen(): string | undefined {
    const [, countries, versions] = this.#bridgeReport.lines.map((line) => line.split(' ')[1] ?? '');
    if (countries === undefined) return undefined;
    const started = formatTime(this.#bridgeReport.endMs - DAY_MS);
    return `TimeStarted="${started}" CountrySummary=${countries} IPVersions=${versions}`;
  }

  /** A link has opened whose other end is not a relay. */
  noteClient(ip: string, transport?: string): void {
    this.#entryClients.note(ip);
    this.#bridgeClients.note(ip, transport);
    const { BridgeRelay, HeartbeatPeriod } = this.#deps.options.current;
    if (BridgeRelay && HeartbeatPeriod > 0) this.#recentClients.add(ip);
  }

  /** How many clients a bridge has had since this was last asked. */
  takeRecentClientCount(): number {
    const { size } = this.#recentClients;
    this.#recentClients.clear();
    return size;
  }

  noteExchange(report: ExchangeReport): void {
    this.#directoryBytes.DirRead += report.bytesRead;
    this.#directoryBytes.DirWrite += report.bytesWritten;
    this.#directory.note(report);
  }

  extraInfoLines(): string[] {
    const { geoip, options } = this.#deps;
    if (!options.current.ExtraInfoStatistics) return [];
    const digests = Object.entries({ 'geoip-db-digest': geoip.digest(4), 'geoip6-db-digest': geoip.digest(6) });
    return [
      ...this.history.extraInfoLines(),
      ...digests.filter(([, digest]) => digest !== undefined).map((words) => words.join(' ')),
      ...this.#reports.flatMap(({ lines }) => lines),
      ...this.overload.extraInfoLines(),
    ];
  }

  async close(): Promise<void> {
    for (const stop of this.#stops) stop();
    this.history.close();
    this.#recentClients.clear();
    await Promise.all(this.#reports.map((report) => report.close()));
  }
}
