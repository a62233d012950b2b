import { parseTime, SECOND_MS } from '../../../shared/util/time.ts';
import { parsePairs } from '../control/syntax.ts';

/** A port that has proved who it is. A key that it does not know, or cannot answer yet, gives undefined. */
export interface Asker {
  getInfo(key: string): Promise<string | undefined>;
  getConf(option: string): Promise<string | undefined>;
}

export interface Usage {
  readonly used: number;
  /** Undefined if there is none. */
  readonly limit: number | undefined;
}

/** How long some threads have been busy in all, at one moment. */
export interface BusyTime {
  readonly name: string;
  readonly threads: number;
  readonly busySeconds: number;
  readonly clockSeconds: number;
}

export interface ThreadLoad extends Pick<BusyTime, 'name' | 'threads'> {
  /** The share of the time, from 0 to 1, for which each was busy on average. */
  readonly load: number;
}

export type Reading = Awaited<ReturnType<typeof takeReading>>;

const RATE_SECONDS = 5;

/** All that `ramson status --json` prints but the verdict and the threads. What the node cannot say is undefined. */
export async function takeReading(port: Asker) {
  const number = (key: string) => port.getInfo(key).then(toNumber);
  const usage = async (name: string): Promise<Usage | undefined> => {
    const [used, limit = -1] = await Promise.all([number(`usage/${name}`), number(`limits/max-${name}`)]);
    return used === undefined ? undefined : { used, limit: limit < 0 ? undefined : limit };
  };
  const version = await port.getInfo('version');
  const phase = pairsOf(await port.getInfo('status/bootstrap-phase'));
  const hibernation = await port.getInfo('accounting/hibernating');
  const isAccounting = (await port.getInfo('accounting/enabled')) === '1';
  const accountingDate = async (key: string) => (isAccounting ? toDate(await port.getInfo(key)) : undefined);
  const overload = await port.getInfo('ramson/overload');
  return {
    version,
    pid: await number('process/pid'),
    uptimeSeconds: await number('uptime'),
    isNetworkDisabled: (await port.getConf('DisableNetwork')) === '1',
    isHibernating: hibernation === 'soft' || hibernation === 'hard',
    isDormant: (await port.getInfo('ramson/dormant')) === '1',
    wakes: await accountingDate('accounting/interval-wake'),
    accountingEnds: await accountingDate('accounting/interval-end'),
    bootstrap: { percent: toNumber(phase.get('PROGRESS')) ?? 0, summary: phase.get('SUMMARY') ?? '' },
    consensusExpires: toDate(await port.getInfo('consensus/valid-until')),
    relay: await readRelay(port),
    // C tor adds to its history only while some controller listens for BW events.
    traffic: await readTraffic(port, version?.includes('Ramson') ? await port.getInfo('bw-event-cache') : ''),
    links: await usage('links'),
    circuits: await usage('circuits'),
    sockets: await usage('sockets'),
    memory: {
      residentBytes: await number('ramson/resident-memory'),
      queues: await usage('mem-in-queues'),
      connections: await usage('mem-in-connections'),
    },
    overload:
      overload === undefined
        ? undefined
        : [...pairsOf(overload)]
            .map(([cause, age]) => ({ cause, secondsAgo: Number(age) }))
            .sort((a, b) => a.secondsAgo - b.secondsAgo),
  };
}

async function readRelay(port: Asker) {
  const fingerprint = await port.getInfo('fingerprint');
  if (!fingerprint) return undefined;
  const entry = (await port.getInfo(`ns/id/${fingerprint}`)) ?? '';
  const key = pairsOf(await port.getInfo('ramson/signing-key'));
  const expirySeconds = toNumber(key.get('EXPIRES'));
  return {
    nickname: (await port.getConf('Nickname')) || 'Unnamed',
    fingerprint,
    address: await port.getInfo('address'),
    isBridge: (await port.getConf('BridgeRelay')) === '1',
    publishes: (await port.getConf('PublishServerDescriptor')) !== '0',
    isReachable: (await port.getInfo('status/reachability-succeeded/or')) === '1',
    isDescriptorAccepted: (await port.getInfo('status/accepted-server-descriptor')) === '1',
    flags: /^s ?(.*)/m.exec(entry)?.[1]?.match(/\S+/g) ?? undefined,
    weight: toNumber(/^w Bandwidth=(\d+)/m.exec(entry)?.[1]),
    signingKey:
      expirySeconds === undefined
        ? undefined
        : { expires: new Date(expirySeconds * SECOND_MS), renewsItself: key.get('RENEWS') === '1' },
  };
}

async function readTraffic(port: Asker, cache = '') {
  const seconds = [...cache.matchAll(/(\d+),(\d+)/g)];
  const side = async (key: string, column: number) => {
    const history = seconds.map((second) => Number(second[column]));
    const totalBytes = toNumber(await port.getInfo(key)) ?? 0;
    const bytesPerSecond = history.length > 0 ? Math.round(mean(history.slice(-RATE_SECONDS))) : undefined;
    return { bytesPerSecond, totalBytes, history };
  };
  return { read: await side('traffic/read', 1), written: await side('traffic/written', 2) };
}

export async function readBusyTimes(port: Asker): Promise<BusyTime[]> {
  const load = pairsOf(await port.getInfo('ramson/load'));
  const clockSeconds = toNumber(load.get('CLOCK'));
  if (clockSeconds === undefined) return [];
  return [
    { name: 'main', threads: 1, busySeconds: Number(load.get('MAIN_BUSY')), clockSeconds },
    ...(load.get('LINKS_BUSY')?.split(',') ?? []).map((busy, index) => ({
      name: `link-${index + 1}`,
      threads: 1,
      busySeconds: Number(busy),
      clockSeconds,
    })),
    {
      name: 'workers',
      threads: Number(load.get('WORKERS')),
      busySeconds: Number(load.get('WORKERS_BUSY')),
      clockSeconds,
    },
  ];
}

export function loadBetween(before: readonly BusyTime[], after: readonly BusyTime[]): ThreadLoad[] {
  return after.map(({ name, threads, busySeconds, clockSeconds }) => {
    const earlier = before.find((one) => one.name === name);
    const share = earlier ? (busySeconds - earlier.busySeconds) / (clockSeconds - earlier.clockSeconds) : 0;
    // A job's time is counted when it ends, so a long one can seem to overfill the interval.
    return { name, threads, load: Number(Math.min(1, Math.max(0, share / Math.max(1, threads)) || 0).toFixed(3)) };
  });
}

export function mean(values: readonly number[]): number {
  return values.reduce((sum, value) => sum + value, 0) / Math.max(1, values.length);
}

function pairsOf(text = ''): Map<string, string | undefined> {
  return new Map(parsePairs(text).map(({ key, value }) => [key, value]));
}

function toNumber(text: string | undefined): number | undefined {
  return text && Number.isFinite(Number(text)) ? Number(text) : undefined;
}

function toDate(text = ''): Date | undefined {
  const wallMs = parseTime(text);
  return wallMs === undefined ? undefined : new Date(wallMs);
}
