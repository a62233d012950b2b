import { BeginFlag } from '../../../shared/cells/stream-messages.ts';
import type { Options } from '../../../shared/options/options.ts';
import { formatEndpoint, isIpv6, isPrivateIp, parseIp } from '../../../shared/policy/address.ts';
import { type Live, Signal } from '../../../shared/util/signal.ts';
import type { Directory } from '../../directory/directory.ts';
import { type Log, Sensitive } from '../../runtime/log.ts';
import type { NetworkParams } from '../../runtime/params.ts';
import type { ExitNeed } from '../paths/exit-need.ts';
import type { AddressMap } from './address-map.ts';
import { type FailureKind, StreamFailure } from './failure.ts';
import { beforeSuffix, canonicalHost, isHostName, parseReverseName, reverseNameOf } from './host-names.ts';
import type { Answer, Entrance, Request } from './request.ts';

/** What to send, and through what kind of circuit. */
export type Route = { readonly host: string; readonly port: number } & (
  | { readonly is: 'onion'; readonly address: string }
  | { readonly is: 'exit'; readonly need: ExitNeed; readonly beginFlags: number; readonly exitName?: string }
);

/** A STATUS_CLIENT warning. The values are an application's own text. */
interface RequestWarning {
  readonly action: 'DANGEROUS_SOCKS' | 'DANGEROUS_PORT' | 'SOCKS_BAD_HOSTNAME';
  readonly values: Readonly<Record<string, string | number>>;
}

interface Deps {
  readonly options: Live<
    Pick<
      Options,
      | 'SafeSocks'
      | 'TestSocks'
      | 'AllowNonRFC953Hostnames'
      | 'ClientRejectInternalAddresses'
      | 'ClientDNSRejectInternalAddresses'
      | 'WarnPlaintextPorts'
      | 'RejectPlaintextPorts'
    >
  >;
  readonly addresses: AddressMap;
  readonly directory: Pick<Directory, 'relays'>;
  readonly params: NetworkParams;
  readonly log: Log;
}

const WARNING_INTERVAL_SECONDS = 5;
const LOCAL_NAME = /(?:^|\.)(?:localhost|local)\.?$/;

/** Decides what a request means and whether it may leave this machine. It never looks a name up. */
export class Screening {
  readonly warned = new Signal<RequestWarning>();
  readonly #deps: Deps;

  constructor(deps: Deps) {
    this.#deps = deps;
  }

  /** A route, or the answer to a look-up that needs none. Throws a StreamFailure. */
  screen(request: Request, entrance: Entrance): Route | Answer {
    const { addresses } = this.#deps;
    const asked = canonicalHost(request.host);
    if (request.command === 'reverse') return this.#screenReverse(asked, entrance);
    // A web page could choose our exit with such a name. The operator can, with MapAddress.
    if (beforeSuffix(asked, 'exit') !== undefined)
      this.#refuseName(asked, 'protocol', 'the .exit notation is disabled');
    const mapped = addresses.rewrite(asked);
    if (request.protocol.startsWith('socks')) this.#checkSocksLeak(request, mapped !== asked);
    if (request.command === 'resolve' && addresses.wantsAutomap(mapped))
      return this.#automap(mapped, request, entrance);
    if (addresses.isVirtual(mapped)) this.#refuse(mapped, 'internal', 'no name is known for that virtual address');
    if (request.command === 'connect' && request.port === 0) this.#refuse(mapped, 'protocol', 'port 0 is no port');

    const { host, exitName } = splitExit(mapped);
    const service = beforeSuffix(host, 'onion');
    if (service !== undefined) return this.#screenOnion(service, request, entrance);
    const isAddress = parseIp(host) !== undefined;
    if (!isAddress && !isHostName(host, this.#deps.options.current.AllowNonRFC953Hostnames)) {
      this.#refuseName(host, 'protocol', 'that is not a valid host name');
    }
    const ipv4 = entrance.flags.has('IPv4Traffic') && !isIpv6(host);
    const ipv6 = entrance.flags.has('IPv6Traffic') && request.protocol !== 'socks4' && isIpv6(host) === isAddress;
    if (!(ipv4 || ipv6) || !(isAddress || entrance.flags.has('DNSRequest'))) {
      this.#refuse(host, 'entry-policy', "the port's flags rule out that kind of destination");
    }
    if (request.command === 'resolve' && isAddress) return { type: 'address', value: host };
    const port = request.command === 'connect' ? request.port : 0;
    if (port !== 0 && exitName === undefined) this.#checkDestination(host, port);
    const beginFlags =
      (ipv6 ? BeginFlag.IPV6_OK : 0) |
      (ipv4 ? 0 : BeginFlag.IPV4_NOT_OK) |
      (ipv4 && ipv6 && entrance.flags.has('PreferIPv6') ? BeginFlag.IPV6_PREFERRED : 0);
    return { is: 'exit', host, port, need: { host, port, ipv4, ipv6 }, beginFlags, exitName };
  }

  /** An exit that names a private address could turn the application against its own network. */
  isBelievable({ type, value }: Answer): boolean {
    if (type === 'name') return isHostName(value);
    return !(this.#deps.options.current.ClientDNSRejectInternalAddresses && isPrivateIp(value));
  }

  #screenReverse(asked: string, { flags }: Entrance): Route | Answer {
    const { addresses } = this.#deps;
    const address = parseIp(asked) ?? parseReverseName(asked);
    if (address === undefined) this.#refuse(asked, 'resolve-failed', 'only an address has a reverse name');
    const name = addresses.nameOf(address);
    if (name !== undefined) return { type: 'name', value: name };
    if (addresses.isVirtual(address) || !this.isBelievable({ type: 'address', value: address })) {
      throw new StreamFailure('resolve-failed');
    }
    if (!flags.has('DNSRequest')) this.#refuse(address, 'entry-policy', "the port's flags rule out look-ups");
    const need = { port: 0, ipv4: true, ipv6: true };
    return { is: 'exit', host: reverseNameOf(address), port: 0, need, beginFlags: 0 };
  }

  #screenOnion(service: string, { command, port }: Request, { flags }: Entrance): Route {
    const host = `${service}.onion`;
    if (!flags.has('OnionTraffic')) this.#refuse(host, 'entry-policy', 'the port has NoOnionTraffic');
    if (command !== 'connect') this.#refuse(host, 'resolve-failed', 'an onion address has no IP address');
    const address = service.slice(service.lastIndexOf('.') + 1);
    if (!/^[a-z2-7]{56}$/.test(address)) this.#refuseName(host, 'onion-bad-address', 'that is not a v3 onion address');
    return { is: 'onion', host, port, address };
  }

  #automap(name: string, { protocol }: Request, { flags, source, group }: Entrance): Answer {
    if (!isHostName(splitExit(name).host)) this.#refuseName(name, 'protocol', 'that is not a valid host name');
    const prefersIpv6 = flags.has('PreferIPv6Automap') || (flags.has('IPv6Traffic') && flags.has('PreferIPv6'));
    const isIpv6Wanted = protocol !== 'socks4' && (prefersIpv6 || !flags.has('IPv4Traffic'));
    const value = this.#deps.addresses.automap(name, isIpv6Wanted ? 'ipv6' : 'ipv4', 'automap', [source?.host, group]);
    return { type: 'address', value: value ?? this.#refuse(name, 'internal', 'the virtual addresses have run out') };
  }

  #checkSocksLeak({ protocol, host, port }: Request, isMapped: boolean): void {
    const { SafeSocks, TestSocks } = this.#deps.options.current;
    const address = isMapped ? undefined : parseIp(host);
    if (TestSocks) {
      const verdict = address ? 'gave only an IP address. It may leak names.' : 'left the look-up to us. This is good.';
      this.#deps.log.notice('app', `Your application (using ${protocol} to port ${port}) ${verdict}`);
    }
    if (address === undefined) return;
    const values = { PROTOCOL: protocol.toUpperCase(), ADDRESS: formatEndpoint({ host: address, port }) };
    this.warned.emit({ action: 'DANGEROUS_SOCKS', values });
    if (SafeSocks) this.#refuse(address, 'entry-policy', 'SafeSocks is set, and the application gave only an address');
  }

  #checkDestination(host: string, port: number): void {
    const { options, params, directory, log } = this.#deps;
    const { ClientRejectInternalAddresses, WarnPlaintextPorts, RejectPlaintextPorts } = options.current;
    const isAddress = parseIp(host) !== undefined;
    if (ClientRejectInternalAddresses && (isAddress ? isPrivateIp(host) : LOCAL_NAME.test(host))) {
      this.#refuse(host, 'private-address', 'it is private, and ClientRejectInternalAddresses is set');
    }
    if (isAddress && directory.relays.byEndpoint({ host, port }) && !params.flag('allow-network-reentry', false)) {
      this.#refuse(host, 'protocol', 'that is a relay, and exits refuse Tor over Tor');
    }
    const isRejected = RejectPlaintextPorts.includes(String(port));
    if (!isRejected && !WarnPlaintextPorts.includes(String(port))) return;
    this.warned.emit({ action: 'DANGEROUS_PORT', values: { PORT: port, RESULT: isRejected ? 'REJECT' : 'WARN' } });
    if (isRejected) this.#refuse(host, 'entry-policy', 'the port is in RejectPlaintextPorts');
    const warning = `Application request to port ${port}: this port is commonly used for unencrypted protocols.`;
    log.limited('plaintext port', WARNING_INTERVAL_SECONDS, 'warn', 'app', warning);
  }

  #refuseName(host: string, kind: FailureKind, why: string): never {
    this.warned.emit({ action: 'SOCKS_BAD_HOSTNAME', values: { HOSTNAME: host } });
    this.#refuse(host, kind, why);
  }

  #refuse(host: string, kind: FailureKind, why: string): never {
    const parts = ['Refusing a request for ', new Sensitive(host, 'client'), `: ${why}.`];
    this.#deps.log.limited(why, WARNING_INTERVAL_SECONDS, 'warn', 'app', ...parts);
    throw new StreamFailure(kind, why);
  }
}

/** `host.relay.exit` */
function splitExit(name: string): { host: string; exitName?: string } {
  const labels = beforeSuffix(name, 'exit')?.split('.');
  const exitName = labels?.pop();
  return labels ? { host: labels.join('.'), exitName } : { host: name };
}
