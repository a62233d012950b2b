import { readFileSync } from 'node:fs';
import { messageOf } from '../../../shared/errors.ts';
import { isPrivateNetwork, isRelay, type Options } from '../../../shared/options/options.ts';
import { parseTransportListenAddr } from '../../../shared/options/transports.ts';
import { formatEndpoint, isIpv6, isLoopbackIp, isPrivateIp, parseIp } from '../../../shared/policy/address.ts';
import { buildExitPolicy } from '../../../shared/policy/exit-policy.ts';
import { Policy } from '../../../shared/policy/policy.ts';
import { parseResolvConf } from '../../relay/dns/resolv-conf.ts';
import { isUnspecifiedIp } from '../../relay/life/own-address.ts';
import { expandHome } from '../../runtime/data-directory.ts';
import { LISTENER_OPTIONS } from '../../runtime/listeners.ts';
import { type Finding, finding } from './finding.ts';

/** Addresses that stand for any stranger's. */
const STRANGERS = ['198.51.100.1', '2001:db8::1'];
const SYSTEMD_STUB = /^127\.0\.0\.5[34]$/;

interface Listener {
  readonly name: string;
  readonly host?: string | undefined;
  readonly port?: number | 'auto' | undefined;
  readonly path?: string | undefined;
}

export function examineListeners(options: Options): Finding[] {
  const listeners: Listener[] = [
    ...LISTENER_OPTIONS.flatMap((name) =>
      options[name].filter(({ flags }) => !flags.has('NoListen')).map((spec) => ({ name, ...spec })),
    ),
    ...options.ServerTransportListenAddr.map((line) => ({
      name: 'ServerTransportListenAddr',
      ...parseTransportListenAddr(line).endpoint,
    })),
  ];
  return listeners.flatMap((one, index) => {
    const other = listeners.slice(0, index).find((earlier) => collide(earlier, one));
    if (!other) return [];
    const names = other.name === one.name ? `Two ${one.name} lines` : `${other.name} and ${one.name}`;
    return finding('problem', `${names} both listen on ${one.path ?? `port ${one.port}`}.`);
  });
}

function collide(one: Listener, other: Listener): boolean {
  if (one.host === undefined || other.host === undefined) return one.path === other.path;
  const isSameProtocol = (one.name === 'DNSPort') === (other.name === 'DNSPort');
  const overlap = one.host === other.host || isUnspecifiedIp(one.host) || isUnspecifiedIp(other.host);
  const isSamePort = one.port === other.port && one.port !== 'auto' && one.port !== 0;
  return isSameProtocol && isSamePort && overlap && isIpv6(one.host) === isIpv6(other.host);
}

export function examineAddress(options: Options): Finding[] {
  if (!isRelay(options) || isPrivateNetwork(options) || options.PublishServerDescriptor.join() === '0') return [];
  const isPrivate = (text: string): boolean => {
    const ip = parseIp(text);
    return ip === undefined ? /(?:^|\.)local(?:host)?\.?$/i.test(text) : isPrivateIp(ip);
  };
  return options.Address.filter(isPrivate).map((text) =>
    finding('warning', `Address ${text} is private, so it cannot be published. Give the public address, or none.`),
  );
}

export function examineMetrics({ MetricsPort, MetricsPortPolicy }: Options): Finding[] {
  if (MetricsPort.length === 0) return [];
  if (!MetricsPortPolicy.some(({ action }) => action === 'accept')) {
    return [
      finding('warning', 'MetricsPort refuses everyone. Add a line such as "MetricsPortPolicy accept 127.0.0.1".'),
    ];
  }
  const policy = new Policy(MetricsPortPolicy);
  const admitsAnyone = STRANGERS.some((ip) => policy.decide(ip, 1) === 'accept');
  return admitsAnyone && MetricsPort.some(({ host }) => !isLoopbackIp(host))
    ? [finding('warning', "MetricsPort is open to anyone, and its figures help to trace users' traffic.")]
    : [];
}

/** Whoever answers an exit's queries learns every name that its users visit. `addresses` are this host's. */
export function examineResolver(options: Options, addresses: readonly string[]): Finding[] {
  if (!isRelay(options) || buildExitPolicy(options).rejectsEverything()) return [];
  const path = expandHome(options.ServerDNSResolvConfFile ?? '/etc/resolv.conf');
  let text: string;
  try {
    text = readFileSync(path, 'utf8');
  } catch (error) {
    const level = options.ServerDNSAllowBrokenConfig ? 'warning' : 'problem';
    return [finding(level, `The exit cannot read its name servers from ${path}: ${messageOf(error)}`)];
  }
  const { nameservers } = parseResolvConf(text);
  const remote = nameservers.filter(({ host }) => {
    const ip = host.replace(/%.*/, '');
    return !isLoopbackIp(ip) && !addresses.includes(ip);
  });
  const advice = 'Run a recursive resolver, such as Unbound, on this host.';
  if (remote.length > 0) {
    const names = remote.map(formatEndpoint).join(', ');
    return [
      finding(
        'warning',
        `${path} names a resolver that is not local (${names}), which learns what users visit. ${advice}`,
      ),
    ];
  }
  if (nameservers.some(({ host }) => SYSTEMD_STUB.test(host))) {
    return [
      finding(
        'warning',
        `${path} names systemd-resolved, which hands queries on to a resolver that may not be local. ${advice}`,
      ),
    ];
  }
  return [finding('ok', "The exit's resolver is on this host.")];
}
