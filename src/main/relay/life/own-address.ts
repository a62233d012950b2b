import type { Options } from '../../../shared/options/options.ts';
import type { TcpPortSpec } from '../../../shared/options/ports.ts';
import { type Endpoint, isIpv6, isPrivateIp, parseIp } from '../../../shared/policy/address.ts';
import type { Family } from '../../../shared/policy/rule.ts';
import { type Live, Signal } from '../../../shared/util/signal.ts';
import { MINUTE_MS } from '../../../shared/util/time.ts';
import type { Clock, Timer } from '../../runtime/clock.ts';
import type { Log } from '../../runtime/log.ts';

export const FAMILIES: readonly Family[] = [4, 6];
const RECHECK_MS = MINUTE_MS;

/** An ORPort as others are to reach it. `method` is in the words of tor's EXTERNAL_ADDRESS event. */
interface PublicPort extends Endpoint {
  readonly method: 'CONFIGURED' | 'RESOLVED' | 'CONFIGURED_ORPORT' | 'INTERFACE' | 'DIRSERV';
}

interface OwnAddressDeps {
  readonly clock: Clock;
  readonly log: Log;
  readonly options: Live<Pick<Options, 'Address' | 'AddressDisableIPv6' | 'ORPort'>>;
  /** The port that the system chose for an `auto` line. */
  readonly boundPort: (spec: TcpPortSpec) => number | undefined;
  /** Whether a private address that the operator wrote down may be used. */
  readonly allowsPrivate: () => boolean;
  readonly interfaceAddresses: () => readonly string[];
  /** Rejects if the name has no address of that family. */
  readonly lookUp: (name: string, family: Family) => Promise<string>;
}

/** Finds the relay's addresses: from `Address`, the ORPort line, an interface, or what an authority sees. */
export class OwnAddress {
  readonly changed = new Signal();
  /** After each look, whatever it found: an interface whose address is not published may have changed. */
  readonly rechecked = new Signal();
  readonly #deps: OwnAddressDeps;
  readonly #ports = new Map<Family, PublicPort>();
  readonly #resolved = new Map<Family, string>();
  readonly #suggested = new Map<Family, string>();
  readonly #timer: Timer;
  readonly #unsubscribe: () => void;
  #closed = false;

  constructor(deps: OwnAddressDeps) {
    this.#deps = deps;
    this.#timer = deps.clock.every(RECHECK_MS, () => this.refresh());
    this.#unsubscribe = deps.options.changed.on(() => this.refresh());
    this.refresh();
  }

  orPort(family: Family): PublicPort | undefined {
    return this.#ports.get(family);
  }

  get addresses(): string[] {
    return [...this.#ports.values()].map(({ host }) => host);
  }

  /** An authority's NETINFO said that we connect from `ip`. No one else's word is taken. */
  suggest(ip: string): void {
    if (isPrivateIp(ip)) return;
    this.#suggested.set(isIpv6(ip) ? 6 : 4, ip);
    this.#update();
  }

  refresh(): void {
    const names = this.#hostNames();
    if (names.length === 0) {
      this.#resolved.clear();
      this.#update();
      return;
    }
    Promise.all(FAMILIES.map((family) => this.#resolve(names, family)))
      .then(() => this.#update())
      .catch((error) => this.#deps.log.bug('finding our address', error));
  }

  close(): void {
    this.#closed = true;
    this.#timer.cancel();
    this.#unsubscribe();
  }

  #hostNames(): string[] {
    return this.#deps.options.current.Address.filter((value) => parseIp(value) === undefined);
  }

  /** If the lookup fails, the last answer stands. */
  async #resolve(names: readonly string[], family: Family): Promise<void> {
    if (!this.advertised(family)) return;
    const found = await Promise.any(names.map((name) => this.#deps.lookUp(name, family))).catch(() => '');
    const ip = parseIp(found);
    if (ip !== undefined) this.#resolved.set(family, ip);
    else if (family === 4) this.#complain('resolve', `Could not resolve local Address "${names.join(', ')}".`);
  }

  #update(): void {
    if (this.#closed) return;
    const before = JSON.stringify([...this.#ports]);
    const earlier = new Map(this.#ports);
    this.#ports.clear();
    for (const family of FAMILIES) {
      const port = this.#find(family);
      if (port) this.#ports.set(family, port);
      const old = earlier.get(family);
      if (!port || port.host === old?.host) continue;
      const news = old ? `Our IP Address has changed from ${old.host} to` : 'External address is';
      this.#deps.log.notice('config', `${news} ${port.host} (METHOD=${port.method}).`);
    }
    if (JSON.stringify([...this.#ports]) !== before) this.changed.emit();
    this.rechecked.emit();
  }

  /** The ORPort line that others are to use, whether or not its address is known. */
  advertised(family: Family): (TcpPortSpec & { port: number }) | undefined {
    const { options, boundPort } = this.#deps;
    const specs = options.current.ORPort.filter(({ host, flags }) => isOf(family, host) && !flags.has('NoAdvertise'));
    const spec = specs.find(({ explicitHost }) => explicitHost) ?? specs[0];
    const port = spec?.port === 'auto' ? boundPort(spec) : spec?.port;
    return spec && port ? { ...spec, port } : undefined;
  }

  #find(family: Family): PublicPort | undefined {
    const { options, interfaceAddresses, allowsPrivate } = this.#deps;
    const spec = this.advertised(family);
    if (!spec || (family === 6 && options.current.AddressDisableIPv6)) return undefined;
    const at = (host: string | undefined, method: PublicPort['method']): PublicPort | undefined =>
      host === undefined ? undefined : { host, port: spec.port, method };
    const literal = options.current.Address.map(parseIp).find((ip) => ip !== undefined && isOf(family, ip));
    const configured = at(literal, 'CONFIGURED') ?? at(this.#resolved.get(family), 'RESOLVED');
    if (configured && (!isPrivateIp(configured.host) || (literal && allowsPrivate()))) return configured;
    if (configured) this.#complain('private', `Address ${configured.host} is private, so it cannot be published.`);
    const isUsable = !isUnspecifiedIp(spec.host) && (!isPrivateIp(spec.host) || allowsPrivate());
    const found =
      at(isUsable ? spec.host : undefined, 'CONFIGURED_ORPORT') ??
      at(
        interfaceAddresses().find((ip) => isOf(family, ip) && !isPrivateIp(ip)),
        'INTERFACE',
      ) ??
      at(this.#suggested.get(family), 'DIRSERV');
    if (found) return found;
    this.#deps.log.limited(
      `no IPv${family} address`,
      3600,
      'notice',
      'config',
      `Unable to find IPv${family} address for ORPort ${spec.port}. `,
      family === 4 ? 'Set Address, or wait for an authority to tell us.' : 'Set Address, or add IPv4Only to the port.',
    );
    return undefined;
  }

  #complain(topic: 'resolve' | 'private', text: string): void {
    this.#deps.log.limited(`address ${topic}`, 3600, 'warn', 'config', text);
  }
}

function isOf(family: Family, ip: string): boolean {
  return isIpv6(ip) === (family === 6);
}

export function isUnspecifiedIp(ip: string): boolean {
  return ip === '0.0.0.0' || ip === '::';
}
