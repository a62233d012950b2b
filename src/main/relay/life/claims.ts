import { toHex } from '../../../shared/bytes/encoding.ts';
import { OUR_PROTOCOLS } from '../../../shared/documents/protocols.ts';
import { accountingPeriod, parseAccountingStart } from '../../../shared/options/accounting-start.ts';
import type { Options } from '../../../shared/options/options.ts';
import { isNickname, parseFingerprint } from '../../../shared/policy/router-set.ts';
import { SECOND_MS } from '../../../shared/util/time.ts';
import { PLATFORM } from '../../../shared/version.ts';
import type { Claims } from './own-descriptor.ts';

const MIN_DIRECTORY_RATE = 50 * 1024;

export type ClaimOptions = Pick<
  Options,
  | 'Nickname'
  | 'ContactInfo'
  | 'MyFamily'
  | 'BridgeRelay'
  | 'BridgeDistribution'
  | 'DirCache'
  | 'DownloadExtraInfo'
  | 'BandwidthRate'
  | 'BandwidthBurst'
  | 'RelayBandwidthRate'
  | 'RelayBandwidthBurst'
  | 'MaxAdvertisedBandwidth'
  | 'AccountingMax'
  | 'AccountingRule'
  | 'AccountingStart'
>;

export function advertisedRates(options: ClaimOptions): { rate: number; burst: number } {
  const { BandwidthRate, BandwidthBurst, RelayBandwidthRate, RelayBandwidthBurst, MaxAdvertisedBandwidth } = options;
  return {
    rate: Math.min(BandwidthRate, MaxAdvertisedBandwidth, RelayBandwidthRate || BandwidthRate),
    burst: Math.min(BandwidthBurst, RelayBandwidthBurst || BandwidthBurst),
  };
}

/** The parts of a descriptor that follow from the options. Only authorities publish a DirPort. */
export function configuredFields(
  options: ClaimOptions,
  own: { readonly rsaId: Buffer; readonly wallMs: number },
): Omit<Claims['fields'], 'orPorts' | 'exitPolicy'> {
  const { BridgeRelay } = options;
  const servesDirectory = BridgeRelay || (options.DirCache && canAffordDirectory(options, own.wallMs));
  return {
    nickname: options.Nickname ?? 'Unnamed',
    platform: PLATFORM,
    protocols: OUR_PROTOCOLS,
    contact: options.ContactInfo,
    // A family line would link a bridge to its operator's public relays.
    family: BridgeRelay ? [] : declaredFamily(options, own.rsaId),
    bridgeDistribution: BridgeRelay ? (options.BridgeDistribution?.toLowerCase() ?? 'any') : undefined,
    isTunnelledDirServer: servesDirectory,
    cachesExtraInfo: options.DownloadExtraInfo,
    isHiddenServiceDir: true,
  };
}

/** A relay that may have to hibernate, or is very slow, keeps its bandwidth for circuits. */
function canAffordDirectory(options: ClaimOptions, wallMs: number): boolean {
  const { AccountingMax, AccountingRule, BandwidthRate, RelayBandwidthRate } = options;
  if (AccountingMax === 0 || AccountingRule === 'in')
    return (RelayBandwidthRate || BandwidthRate) >= MIN_DIRECTORY_RATE;
  const { startMs, endMs } = accountingPeriod(parseAccountingStart(options.AccountingStart), wallMs);
  const quota = AccountingRule === 'sum' ? AccountingMax / 2 : AccountingMax;
  return advertisedRates(options).rate < quota / ((endMs - startMs) / SECOND_MS);
}

/** Sorted and with ourselves in it, so that every member has the same line and microdescriptors compress. */
function declaredFamily({ MyFamily, Nickname }: ClaimOptions, rsaId: Buffer): string[] {
  const members = new Set([`$${toHex(rsaId)}`]);
  for (const text of MyFamily.flatMap((line) => line.split(/[,\s]+/))) {
    const fingerprint = parseFingerprint(text);
    if (fingerprint) members.add(`$${fingerprint}`);
    else if (isNickname(text) && text.toLowerCase() !== Nickname?.toLowerCase()) members.add(text.toLowerCase());
  }
  return members.size > 1 ? [...members].sort() : [];
}
