/** The `reason` labels of tor's DNS metric. `truncated` is also a malformed answer. */
export const OUTCOMES = [
  'success',
  'format',
  'serverfailed',
  'notexist',
  'notimpl',
  'refused',
  'truncated',
  'unknown',
  'tor_timeout',
  'shutdown',
  'cancel',
  'nodata',
] as const;
export type DnsOutcome = (typeof OUTCOMES)[number];

export interface DnsReply {
  readonly outcome: DnsOutcome;
  readonly records: readonly string[];
  /** Zero where the reply does not say. */
  readonly ttl: number;
}

export function failure(outcome: DnsOutcome): DnsReply {
  return { outcome, records: [], ttl: 0 };
}

/** Whether a nameserver said what the name has, even if that is nothing. */
export function isSettled({ outcome }: DnsReply): boolean {
  return outcome === 'success' || outcome === 'notexist' || outcome === 'nodata';
}
