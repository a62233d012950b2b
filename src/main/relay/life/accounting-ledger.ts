import { formatTime, parseTime } from '../../../shared/util/time.ts';
import type { StateFile } from '../../runtime/state-file.ts';
import { roundUp } from '../stats/tally.ts';

/** What has been used of one accounting period. */
export interface Ledger {
  startMs: number;
  read: number;
  written: number;
  activeSeconds: number;
  /** In bytes a minute, judged from the period before. Zero if unknown. */
  readonly expectedUsage: number;
  softLimit: { readonly atMs: number; readonly activeSeconds: number; readonly bytes: number } | undefined;
}

export function newLedger(startMs: number, expectedUsage: number): Ledger {
  return { startMs, read: 0, written: 0, activeSeconds: 0, expectedUsage, softLimit: undefined };
}

export function loadLedger(state: StateFile): Ledger | undefined {
  const time = (name: string): number | undefined => parseTime(state.get(`Accounting${name}`) ?? '');
  const count = (name: string): number => Number(/^\d{1,19}/.exec(state.get(`Accounting${name}`) ?? '')?.[0] ?? 0);
  const startMs = time('IntervalStart');
  if (!startMs) return undefined;
  const atMs = time('SoftLimitHitAt') ?? 0;
  const softLimit = { atMs, activeSeconds: count('SecondsToReachSoftLimit'), bytes: count('BytesAtSoftLimit') };
  return {
    startMs,
    read: count('BytesReadInInterval'),
    written: count('BytesWrittenInInterval'),
    activeSeconds: count('SecondsActive'),
    expectedUsage: count('ExpectedUsage'),
    softLimit: atMs > startMs ? softLimit : undefined,
  };
}

export function saveLedger(state: StateFile, ledger: Ledger): void {
  const values = {
    IntervalStart: formatTime(ledger.startMs),
    BytesReadInInterval: roundUp(ledger.read, 1024),
    BytesWrittenInInterval: roundUp(ledger.written, 1024),
    SecondsActive: Math.floor(ledger.activeSeconds),
    ExpectedUsage: ledger.expectedUsage,
    SecondsToReachSoftLimit: Math.floor(ledger.softLimit?.activeSeconds ?? 0),
    SoftLimitHitAt: formatTime(ledger.softLimit?.atMs ?? 0),
    BytesAtSoftLimit: ledger.softLimit?.bytes ?? 0,
  };
  for (const [name, value] of Object.entries(values)) state.set(`Accounting${name}`, String(value));
}
