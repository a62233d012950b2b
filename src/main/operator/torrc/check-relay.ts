import { fromBase64 } from '../../../shared/bytes/encoding.ts';
import { parseAccountingStart } from '../../../shared/options/accounting-start.ts';
import { BANDWIDTHS, LARGEST_BANDWIDTH } from '../../../shared/options/adjust.ts';
import { isRelay } from '../../../shared/options/options.ts';
import type { TcpPortSpec } from '../../../shared/options/ports.ts';
import { badValue, splitCommas } from '../../../shared/options/setting.ts';
import {
  parseTransportListenAddr,
  parseTransportOptions,
  parseTransportPlugin,
} from '../../../shared/options/transports.ts';
import { isIpv6, isLoopbackIp } from '../../../shared/policy/address.ts';
import { buildExitPolicy } from '../../../shared/policy/exit-policy.ts';
import { isNickname, parseFingerprint } from '../../../shared/policy/router-set.ts';
import type { Review } from './review.ts';

const LEAST_RATE = { relay: 75 * 1024, bridge: 50 * 1024 };
const COMFORTABLE_MEMORY = 256 * 2 ** 20;

export function checkRelay(review: Review): void {
  checkServerPorts(review);
  checkIdentity(review);
  checkBandwidth(review);
  checkBridge(review);
  checkTransports(review);
  if (isRelay(review.options)) checkRelayDuties(review);
}

function checkServerPorts(review: Review): void {
  const { ORPort, DirPort, ExtORPort, BridgeRelay, DirCache } = review.options;
  const isAdvertised = ({ flags }: TcpPortSpec): boolean => !flags.has('NoAdvertise');
  const listens = ({ flags }: TcpPortSpec): boolean => !flags.has('NoListen');
  const isIpv4 = ({ host }: TcpPortSpec): boolean => !isIpv6(host);
  if (ORPort.length > 0) {
    review.rejectIf(!ORPort.some(listens), 'ORPort', 'every line is NoListen, so nothing would answer');
    review.rejectIf(!ORPort.some(isAdvertised), 'ORPort', 'every line is NoAdvertise, so nobody would connect');
    const hasIpv4 = ORPort.filter(isAdvertised).some(isIpv4);
    review.rejectIf(!hasIpv4 && !BridgeRelay, 'ORPort', 'a public relay must advertise an IPv4 address too');
  }
  const advertised = DirPort.filter(isAdvertised).length;
  review.rejectIf(advertised > 1, 'DirPort', 'only one may be advertised; mark the others NoAdvertise');
  review.rejectIf(advertised && !DirPort.filter(listens).some(isIpv4), 'DirPort', 'nothing listens for it on IPv4');
  review.rejectIf(DirPort.length > 0 && !DirCache, 'DirPort', 'it needs DirCache 1');
  const isExposed = ExtORPort.some(({ host }) => !isLoopbackIp(host));
  review.warnIf(isExposed, 'ExtORPort', 'only transports on this host should reach it; use a loopback address');
}

function checkIdentity(review: Review): void {
  const { options } = review;
  const { Nickname, MyFamily, ContactInfo } = options;
  review.rejectIf(Nickname && !isNickname(Nickname), 'Nickname', `"${Nickname}" is not 1 to 19 letters and digits`);
  review.eachLine('MyFamily', (line) => {
    const wrong = splitCommas(line).find((entry) => !isNickname(entry) && !parseFingerprint(entry.replace(/\s/g, '')));
    if (wrong) badValue(`"${wrong}" is not a fingerprint of 40 hex digits, or a nickname`);
  });
  review.eachLine('FamilyId', (id) => id === '*' || fromBase64(id, 32) || badValue(`"${id}" is not a family id`));
  review.warnIf(MyFamily.length > 0 && options.BridgeRelay, 'MyFamily', 'it can reveal a bridge; remove it');
  review.warnIf(isRelay(options) && !ContactInfo, 'ContactInfo', 'not set, so nobody can tell you of a problem');
  const isContradictory = options.AssumeReachable && options.AssumeReachableIPv6 === false;
  review.rejectIf(isContradictory, 'AssumeReachableIPv6', 'it cannot be 0 with AssumeReachable 1');
  for (const [lifetime, slop] of [
    ['SigningKeyLifetime', 'TestingSigningKeySlop'],
    ['TestingLinkCertLifetime', 'TestingAuthKeySlop'],
    ['TestingAuthKeyLifetime', 'TestingLinkKeySlop'],
  ] as const) {
    const least = 2 * options[slop];
    review.rejectIf(options[lifetime] < least, lifetime, `it must be at least ${least} seconds`);
  }
}

function checkBandwidth(review: Review): void {
  const { options } = review;
  for (const name of [...BANDWIDTHS].reverse()) {
    review.rejectIf(options[name] > LARGEST_BANDWIDTH, name, 'it must be at most 2 GB');
  }
  for (const prefix of ['Relay', ''] as const) {
    const [rate, burst] = [`${prefix}BandwidthRate`, `${prefix}BandwidthBurst`] as const;
    review.rejectIf(options[rate] > options[burst], burst, `it must be at least ${rate} (${options[rate]} bytes)`);
  }
  review.eachLine('AccountingStart', parseAccountingStart);
  if (!isRelay(options)) return;
  const least = LEAST_RATE[options.BridgeRelay ? 'bridge' : 'relay'];
  for (const [name, rate, floor] of [
    ['BandwidthRate', options.BandwidthRate, least],
    ['RelayBandwidthRate', options.RelayBandwidthRate || least, least],
    ['MaxAdvertisedBandwidth', options.MaxAdvertisedBandwidth, least / 2],
  ] as const) {
    review.rejectIf(rate < floor, name, `${rate} bytes a second is too little for a relay; the least is ${floor}`);
  }
}

function checkBridge(review: Review): void {
  const { BridgeRelay, BridgeDistribution, PublishServerDescriptor, ORPort, DirCache } = review.options;
  const targets = PublishServerDescriptor.map((word) => word.toLowerCase());
  const unknown = targets.find((word) => !/^(?:0|1|v[123]|bridge|hidserv)$/.test(word));
  review.rejectIf(unknown, 'PublishServerDescriptor', `"${unknown}" is not 0, 1, v3 or bridge`);
  const isPublic = targets.includes('v3') || (targets.includes('1') && !BridgeRelay);
  const isRevealed = isPublic && (BridgeRelay || targets.includes('bridge'));
  review.rejectIf(isRevealed, 'PublishServerDescriptor', 'a bridge must not publish to the directory authorities');
  review.rejectIf(BridgeDistribution && !BridgeRelay, 'BridgeDistribution', 'it needs BridgeRelay 1');
  review.rejectIf(/[^\w-]/.test(BridgeDistribution ?? ''), 'BridgeDistribution', 'expected one word, such as any');
  review.rejectIf(BridgeRelay && !DirCache, 'BridgeRelay', 'it needs DirCache 1');
  review.rejectIf(BridgeRelay && ORPort.length === 0, 'BridgeRelay', 'it needs an ORPort');
}

function checkTransports(review: Review): void {
  const { NoExec } = review.options;
  review.eachLine('ServerTransportPlugin', (line) => {
    const { command } = parseTransportPlugin(line);
    review.warnIf(command && NoExec, 'NoExec', `it keeps ${command} from running`);
  });
  review.eachLine('ServerTransportListenAddr', parseTransportListenAddr);
  review.eachLine('ServerTransportOptions', parseTransportOptions);
}

function checkRelayDuties(review: Review): void {
  const { options } = review;
  for (const name of ['ReachableAddresses', 'ReachableORAddresses', 'ReachableDirAddresses'] as const) {
    review.rejectIf(options[name].length > 0, name, 'a relay must be able to reach every other relay');
  }
  review.rejectIf(!options.ClientUseIPv4, 'ClientUseIPv4', 'a relay must be able to reach every other relay');
  review.rejectIf(options.ConnectionPadding !== 'auto', 'ConnectionPadding', 'a relay must leave it at auto');
  review.rejectIf(!options.CircuitPadding, 'CircuitPadding', 'a relay must leave it on');
  for (const name of ['ReducedConnectionPadding', 'ReducedCircuitPadding'] as const) {
    review.rejectIf(options[name], name, 'it is only for clients');
  }
  const isLow = options.MaxMemInQueues > 0 && options.MaxMemInQueues < COMFORTABLE_MEMORY;
  review.warnIf(isLow, 'MaxMemInQueues', 'below 256 MB, a busy relay will have to close circuits');
  const isUnconfirmed = options.ExitRelay === 'auto' && !buildExitPolicy(options).rejectsEverything();
  review.warnIf(isUnconfirmed, 'ExitRelay', 'not set, and other options make this relay an EXIT; set it to 1 or 0');
  if (options.HiddenServiceOptions.length > 0) {
    review.remark(
      'warn',
      "This is both a relay and an onion service: the relay's public uptime can reveal the service.",
    );
  }
}
