import { toHex } from '../../../../shared/bytes/encoding.ts';
import { HandshakeType } from '../../../../shared/cells/constants.ts';
import { defaultExitRules } from '../../../../shared/policy/exit-policy.ts';
import type { Policy } from '../../../../shared/policy/policy.ts';
import { type Family, formatRule, type PolicyRule, parsePolicy } from '../../../../shared/policy/rule.ts';
import type { Live } from '../../../../shared/util/signal.ts';
import { formatTime, SECOND_MS } from '../../../../shared/util/time.ts';
import type { RelayKeys } from '../../../relay/keys/relay-keys.ts';
import type { Accounting } from '../../../relay/life/accounting.ts';
import type { OwnAddress } from '../../../relay/life/own-address.ts';
import type { RelayLife } from '../../../relay/life/relay-life.ts';
import type { OnionQueue } from '../../../relay/onion-queue.ts';
import type { RelayStatistics } from '../../../relay/stats/relay-statistics.ts';
import { refuse } from '../syntax.ts';
import type { InfoKeys } from './get-info.ts';

interface Relay {
  readonly accounting: Pick<Accounting, 'status' | 'hibernation'>;
  readonly address: Pick<OwnAddress, 'orPort'>;
  readonly exitPolicy: Live<Policy>;
  readonly keys: Pick<RelayKeys, 'identity'>;
  readonly life: Pick<RelayLife, 'descriptor' | 'publisher' | 'reachability' | 'uptime'>;
  readonly onionQueue: Pick<OnionQueue, 'counts'>;
  readonly statistics: Pick<RelayStatistics, 'clientsSeen'>;
}

const NO_HANDSHAKES = { requested: 0, answered: 0, failed: 0 };
const NO_ACCOUNTING = { left: { read: 0, written: 0 }, startMs: 0, wakeMs: 0, endMs: 0 };

/** A client knows these keys too, and says why it has no answer. */
export function relayInfo(relay: Relay | undefined): InfoKeys {
  const serving = (status = 551): Relay => relay ?? refuse(status, 'Not running in server mode');
  const address = (family: Family): string => relay?.address.orPort(family)?.host ?? refuse(551, 'Address unknown');
  // stem takes 552 to mean that no policy is to be expected.
  const policy = (): Policy => serving(552).exitPolicy.current;
  const isReachable = (): boolean => relay?.life.reachability.isConfirmed ?? false;
  const ntor = () => relay?.onionQueue.counts[HandshakeType.NTOR] ?? NO_HANDSHAKES;
  const tap = () => relay?.onionQueue.counts[HandshakeType.TAP] ?? NO_HANDSHAKES;
  return {
    ...accountingInfo(relay?.accounting),
    // In place of the process's own.
    ...(relay && { uptime: () => Math.floor(relay.life.uptime.ms / SECOND_MS) }),
    fingerprint: () => toHex(serving().keys.identity.rsaId),
    address: () => address(4),
    'address/v4': () => address(4),
    'address/v6': () => address(6),
    'exit-policy/full': () => describePolicy(policy()),
    'exit-policy/ipv4': () => describePolicy(policy(), 4),
    'exit-policy/ipv6': () => describePolicy(policy(), 6),
    'exit-policy/default': () => formatRules(defaultExitRules(), 4).join(),
    'exit-policy/reject-private/default': () =>
      formatRules(parsePolicy('reject private:*')).join().replaceAll('reject6', 'reject'),
    'status/reachability-succeeded': () => `OR=${Number(isReachable())} DIR=1`,
    'status/reachability-succeeded/or': isReachable,
    'status/reachability-succeeded/dir': () => true,
    'status/good-server-descriptor': () => relay?.life.publisher.isAccepted ?? false,
    'status/accepted-server-descriptor': () => relay?.life.publisher.isAccepted ?? false,
    'status/clients-seen': () => relay?.statistics.clientsSeen ?? refuse(551, 'No bridge-client stats available'),
    'status/fresh-relay-descs': () => {
      const signed = serving().life.descriptor.current ?? refuse(551, 'Descriptor still rebuilding - not ready yet');
      return signed.descriptor + signed.extraInfo;
    },
    'stats/ntor/requested': () => ntor().requested,
    'stats/ntor/assigned': () => ntor().answered + ntor().failed,
    'stats/tap/requested': () => tap().requested,
    'stats/tap/assigned': () => tap().answered + tap().failed,
  };
}

function accountingInfo(accounting: Relay['accounting'] | undefined): InfoKeys {
  const status = () => accounting?.status ?? NO_ACCOUNTING;
  return {
    'accounting/enabled': () => accounting?.status !== undefined,
    'accounting/hibernating': () => accounting?.hibernation.current ?? 'awake',
    'accounting/bytes': () => `${accounting?.status?.read ?? 0} ${accounting?.status?.written ?? 0}`,
    'accounting/bytes-left': () => `${status().left.read} ${status().left.written}`,
    'accounting/interval-start': () => formatTime(status().startMs),
    'accounting/interval-wake': () => formatTime(status().wakeMs),
    'accounting/interval-end': () => formatTime(status().endMs),
  };
}

function describePolicy(policy: Policy, only?: Family): string {
  return policy.rejectsEverything() ? 'reject *:*' : formatRules(policy.rules, only).join('\n');
}

function formatRules(rules: readonly PolicyRule[], only?: Family): string[] {
  return rules.filter(({ family }) => family === (only ?? family)).map(formatRule);
}
