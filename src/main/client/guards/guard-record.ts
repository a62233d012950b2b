import { formatEndpoint, parseEndpoint } from '../../../shared/policy/address.ts';
import { formatTime, parseTime } from '../../../shared/util/time.ts';
import { formatPathBias, type PathBiasCounts, parsePathBias } from './path-bias-counts.ts';

/** What is kept about a sampled guard across restarts. */
export interface GuardRecord {
  /** The name of the sample that it belongs to. */
  readonly sample: string;
  readonly fingerprint: string;
  /** Of a bridge: the address in its line, as `IP:PORT`. One bridge can be a guard at each of several. */
  readonly bridgeAddress?: string | undefined;
  nickname: string | undefined;
  readonly sampledMs: number;
  readonly sampledBy: string | undefined;
  /** Undefined while the consensus lists it as a guard. */
  unlistedSinceMs: number | undefined;
  confirmed: { readonly onMs: number; readonly order: number } | undefined;
  readonly pathBias: PathBiasCounts;
  /** Fields that only C tor understands, handed back unchanged. */
  readonly otherFields: readonly string[];
}

/** From the values of the state file's `Guard` lines, in the order of sampling. Damaged lines are left out. */
export function parseGuardRecords(lines: readonly string[], nowMs: number): GuardRecord[] {
  const records = new Map<string, { record: GuardRecord; order: number }>();
  for (const line of lines) {
    const fields = line.trim().split(/\s+/);
    const take = (key: string): string | undefined => {
      const at = fields.findIndex((field) => field.startsWith(`${key}=`));
      return at < 0 ? undefined : fields.splice(at, 1)[0]?.slice(key.length + 1);
    };
    // A date in the future would keep the guard for ever.
    const takeTime = (key: string): number | undefined => {
      const wallMs = parseTime(take(key)?.replace('T', ' ') ?? '');
      return wallMs === undefined ? undefined : Math.min(wallMs, nowMs);
    };
    const takeOrder = (key: string): number => Number(/^\d{1,9}$/.exec(take(key) ?? '')?.[0] ?? lines.length);
    const sample = take('in');
    const fingerprint = take('rsa_id')?.toUpperCase();
    if (!sample || !fingerprint || !/^[0-9A-F]{40}$/.test(fingerprint)) continue;
    const unlistedSinceMs = takeTime('unlisted_since') ?? nowMs;
    const [confirmedMs, confirmedOrder] = [takeTime('confirmed_on'), takeOrder('confirmed_idx')];
    const order = takeOrder('sampled_idx');
    const address = parseEndpoint(take('bridge_addr') ?? '');
    const record = {
      sample,
      fingerprint,
      bridgeAddress: address && formatEndpoint(address),
      nickname: take('nickname'),
      sampledMs: takeTime('sampled_on') ?? nowMs,
      sampledBy: take('sampled_by'),
      unlistedSinceMs: take('listed') === '1' ? undefined : unlistedSinceMs,
      confirmed: confirmedMs === undefined ? undefined : { onMs: confirmedMs, order: confirmedOrder },
      pathBias: parsePathBias(take),
      otherFields: fields,
    };
    records.set(`${sample} ${fingerprint} ${record.bridgeAddress}`, { record, order });
  }
  return [...records.values()].sort((a, b) => a.order - b.order).map(({ record }) => record);
}

/** `records` is one sample, in the order of sampling. */
export function formatGuardRecords(records: readonly GuardRecord[]): string[] {
  const time = (wallMs: number | undefined) =>
    wallMs === undefined ? undefined : formatTime(wallMs).replace(' ', 'T');
  return records.map((record, index) => {
    const fields = {
      in: record.sample,
      rsa_id: record.fingerprint,
      bridge_addr: record.bridgeAddress,
      nickname: record.nickname,
      sampled_on: time(record.sampledMs),
      sampled_idx: index,
      sampled_by: record.sampledBy,
      unlisted_since: time(record.unlistedSinceMs),
      listed: Number(record.unlistedSinceMs === undefined),
      confirmed_on: time(record.confirmed?.onMs),
      confirmed_idx: record.confirmed?.order,
    };
    const known = Object.entries(fields).flatMap(([key, value]) => (value === undefined ? [] : `${key}=${value}`));
    return [...known, ...formatPathBias(record.pathBias), ...record.otherFields].join(' ');
  });
}
