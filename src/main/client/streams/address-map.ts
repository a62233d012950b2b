import { OperatorError } from '../../../shared/errors.ts';
import type { Options } from '../../../shared/options/options.ts';
import { parseIp } from '../../../shared/policy/address.ts';
import type { Random } from '../../../shared/util/random.ts';
import { Shares } from '../../../shared/util/shares.ts';
import { type Live, Signal } from '../../../shared/util/signal.ts';
import { SECOND_MS } from '../../../shared/util/time.ts';
import type { Clock } from '../../runtime/clock.ts';
import type { Log } from '../../runtime/log.ts';
import type { Account } from '../../runtime/memory.ts';
import { canonicalHost, isHostName } from './host-names.ts';
import { drawVirtual, isVirtual, type VirtualKind, type VirtualRanges } from './virtual-addresses.ts';

const MAX_REWRITES = 16;
/** Past this the least recently used of what applications made us remember is forgotten. */
const MAX_LEARNED = 20_000;
const LEARNED_BYTES = 828;
/** The address and the port of the application that caused a mapping. */
type Asker = readonly [address: unknown, port: unknown];
const NOBODY: Asker = [undefined, undefined];
const MAX_DRAWS = 1000;
const WILDCARD = /^\*?\./;
/** What a controller maps from when it leaves the choice of an address to us. */
const PLACEHOLDERS = new Map<string, VirtualKind>([
  ['0.0.0.0', 'ipv4'],
  ['::', 'ipv6'],
  ['.', 'name'],
]);

export interface Mapping {
  /** `*.example.com` stands for that name and every name under it. */
  readonly from: string;
  readonly to: string;
  readonly source: 'config' | 'control' | 'automap' | 'tracked exit';
  readonly expiresWallMs?: number;
}

interface Deps {
  readonly options: Live<
    Pick<
      Options,
      | 'MapAddress'
      | 'AutomapHostsOnResolve'
      | 'AutomapHostsSuffixes'
      | 'VirtualAddrNetworkIPv4'
      | 'VirtualAddrNetworkIPv6'
      | 'TrackHostExits'
      | 'TrackHostExitsExpire'
    >
  >;
  readonly clock: Clock;
  readonly log: Log;
  readonly account: Account;
  readonly random: Random;
}

/** Rewrites destinations: by MapAddress, by a controller, from made-up addresses, and to stay with one exit. */
export class AddressMap {
  readonly added = new Signal<Mapping>();
  readonly #deps: Deps;
  #configured = new Map<string, Mapping>();
  readonly #controlled = new Map<string, Mapping>();
  readonly #learned = new Map<string, Mapping>();
  /** The same mappings, each asker's least recently used first. */
  readonly #uses = new Shares<Mapping>();
  /** From a kind and a name to the address made up for it. */
  readonly #virtualOf = new Map<string, string>();
  readonly #unsubscribe: () => void;

  constructor(deps: Deps) {
    this.#deps = deps;
    this.#configure();
    this.#unsubscribe = deps.options.changed.on(() => this.#configure());
  }

  get mappings(): Mapping[] {
    const all = [...this.#configured.values(), ...this.#controlled.values(), ...this.#learned.values()];
    return all.filter((mapping) => this.#isCurrent(mapping));
  }

  /** `host` must be canonical. */
  rewrite(host: string): string {
    let current = host;
    for (let rewrites = 0; rewrites < MAX_REWRITES; rewrites++) {
      const next = this.#rewriteOnce(current);
      if (next === current) break;
      current = next;
    }
    return current;
  }

  isVirtual(host: string): boolean {
    return isVirtual(host, this.#ranges);
  }

  /** The name for which `address` was made up. */
  nameOf(address: string): string | undefined {
    return this.isVirtual(address) ? this.#lookUp(address)?.to : undefined;
  }

  wantsAutomap(name: string): boolean {
    const { AutomapHostsOnResolve, AutomapHostsSuffixes } = this.#deps.options.current;
    const matches = (suffix: string): boolean => suffix === '.' || name.endsWith(suffix.toLowerCase());
    return AutomapHostsOnResolve && parseIp(name) === undefined && AutomapHostsSuffixes.some(matches);
  }

  /** The made-up address of `name`, the same each time. Undefined if the range is full. */
  automap(
    name: string,
    kind: VirtualKind,
    source: 'automap' | 'control' = 'automap',
    asker = NOBODY,
  ): string | undefined {
    const known = this.#virtualOf.get(`${kind} ${name}`);
    if (known !== undefined && this.nameOf(known) === name) return known;
    for (let draws = 0; draws < MAX_DRAWS; draws++) {
      const from = drawVirtual(kind, this.#ranges, this.#deps.random);
      if (from === undefined || this.#lookUp(from)) continue;
      this.#add({ from, to: name, source }, asker);
      this.#virtualOf.set(`${kind} ${name}`, from);
      return from;
    }
    return undefined;
  }

  /** A controller's MAPADDRESS. Returns the address mapped from. Mapping a host to itself removes its mapping. */
  map(fromText: string, toText: string): string {
    const kind = PLACEHOLDERS.get(canonicalHost(fromText));
    const mapping = parseMapping(kind ? 'placeholder' : fromText, toText, 'control');
    if (kind) {
      const made = this.automap(mapping.to, kind, 'control');
      if (made === undefined) throw new OperatorError('the range of virtual addresses is full');
      return made;
    }
    if (mapping.from === mapping.to) this.#controlled.delete(mapping.from);
    else this.#add(mapping);
    return mapping.from;
  }

  /** Notes the exit that reached `host`, if TrackHostExits asks for that. */
  trackExit(host: string, fingerprint: string, asker = NOBODY): void {
    const { TrackHostExits, TrackHostExitsExpire } = this.#deps.options.current;
    const matches = (pattern: string): boolean =>
      pattern.startsWith('.') ? pattern === '.' || `.${host}`.endsWith(pattern) : pattern === host;
    // An exact mapping would override a wildcard of the operator's.
    if (!TrackHostExits.map(canonicalHost).some(matches) || this.#rewriteOnce(host) !== host) return;
    const expiresWallMs = this.#deps.clock.wallMs() + TrackHostExitsExpire * SECOND_MS;
    this.#add(
      { from: host, to: `${host}.$${fingerprint.toLowerCase()}.exit`, source: 'tracked exit', expiresWallMs },
      asker,
    );
  }

  /** Returns whether an exit was being tracked for `host`. */
  untrackExit(host: string): boolean {
    const mapping = this.#learned.get(host);
    if (mapping?.source === 'tracked exit') this.#forget(mapping);
    return mapping?.source === 'tracked exit';
  }

  /** Made-up addresses stay: applications still hold them. */
  forgetExits(): void {
    for (const host of this.#learned.keys()) this.untrackExit(host);
  }

  /** Made-up addresses go too: each is random, and so would link a new identity to the old. */
  forgetLearned(): void {
    for (const mapping of this.#learned.values()) this.#forget(mapping);
  }

  close(): void {
    this.#unsubscribe();
    this.forgetLearned();
  }

  get #ranges(): VirtualRanges {
    const { VirtualAddrNetworkIPv4, VirtualAddrNetworkIPv6 } = this.#deps.options.current;
    return { ipv4: VirtualAddrNetworkIPv4 ?? '127.192.0.0/10', ipv6: VirtualAddrNetworkIPv6 ?? 'fe80::/10' };
  }

  #configure(): void {
    this.#configured = new Map();
    this.forgetExits();
    for (const line of this.#deps.options.current.MapAddress) {
      const [from = '', to = ''] = line.trim().split(/\s+/);
      try {
        const mapping = parseMapping(from, to, 'config');
        this.#configured.set(mapping.from, mapping);
      } catch (error) {
        if (!(error instanceof OperatorError)) throw error;
        this.#deps.log.warn('config', `MapAddress '${line}' is ignored: ${error.message}.`);
      }
    }
  }

  #rewriteOnce(host: string): string {
    const exact = this.#lookUp(host);
    if (exact) return exact.to;
    const labels = host.split('.');
    for (let kept = 0; kept < labels.length; kept++) {
      const to = this.#lookUp(['*', ...labels.slice(kept)].join('.'))?.to;
      if (to !== undefined) return to.startsWith('*.') ? [...labels.slice(0, kept), to.slice(2)].join('.') : to;
    }
    return host;
  }

  #lookUp(from: string): Mapping | undefined {
    const mapping = this.#controlled.get(from) ?? this.#configured.get(from) ?? this.#learned.get(from);
    if (mapping && this.#learned.get(from) === mapping) {
      if (!this.#isCurrent(mapping)) return void this.#forget(mapping);
      this.#uses.touch(mapping);
    }
    return mapping;
  }

  #isCurrent({ expiresWallMs }: Mapping): boolean {
    return expiresWallMs === undefined || this.#deps.clock.wallMs() < expiresWallMs;
  }

  #add(mapping: Mapping, asker = NOBODY): void {
    if (mapping.source === 'control') {
      this.#controlled.set(mapping.from, mapping);
    } else {
      const loser =
        this.#learned.get(mapping.from) ?? (this.#uses.size >= MAX_LEARNED && this.#uses.ofHeaviest('oldest'));
      if (loser) this.#forget(loser);
      this.#uses.add(mapping, asker);
      this.#learned.set(mapping.from, mapping);
      this.#deps.account.charge(LEARNED_BYTES);
    }
    this.added.emit(mapping);
  }

  #forget(mapping: Mapping): void {
    const { from, to } = mapping;
    this.#uses.delete(mapping);
    this.#learned.delete(from);
    this.#deps.account.release(LEARNED_BYTES);
    for (const kind of PLACEHOLDERS.values()) {
      if (this.#virtualOf.get(`${kind} ${to}`) === from) this.#virtualOf.delete(`${kind} ${to}`);
    }
  }
}

function parseMapping(fromText: string, toText: string, source: Mapping['source']): Mapping {
  const [from = '', to = ''] = [fromText, toText].map((text) => {
    const host = canonicalHost(text.replace(WILDCARD, ''));
    // A fingerprint in the name of an exit starts with a dollar sign.
    const isValid = parseIp(host) !== undefined || isHostName(host.replace(/(^|\.)\$(?=\w+\.exit$)/, '$1'));
    if (!isValid) throw new OperatorError(`'${text}' is not a host name or an address`);
    return WILDCARD.test(text) ? `*.${host}` : host;
  });
  if (to.startsWith('*.') && !from.startsWith('*.')) throw new OperatorError('one host cannot be mapped to a wildcard');
  return { from, to, source };
}
