import { toHex } from '../../shared/bytes/encoding.ts';
import type { RelayTable } from '../../shared/documents/relay-table.ts';
import type { DescriptorFacts } from '../../shared/jobs/directory.ts';
import { type Endpoint, isIpv6 } from '../../shared/policy/address.ts';
import { Policy } from '../../shared/policy/policy.ts';
import { NO_PORTS, type PortSummary, parseSummary } from '../../shared/policy/port-summary.ts';
import { parsePolicy } from '../../shared/policy/rule.ts';
import { digestKey, keyBytes } from './digests.ts';
import type { KnownRelay, RelayList } from './known-relay.ts';
import type { HeldConsensus } from './store/consensus-store.ts';
import type { DescriptorStore } from './store/descriptor-store.ts';

const KEY_BYTES = 32;

/** What the relays of one consensus share. Texts are parsed on first use, once for all the relays that have them. */
interface Listing {
  readonly table: RelayTable;
  descriptorAt(index: number): DescriptorFacts | undefined;
  familyOf(text: string): readonly (readonly string[])[];
  summariesOf(exitRules: string): readonly (PortSummary | undefined)[];
  policyOf(exitRules: string): Policy | undefined;
}

export const NO_RELAYS: RelayList = {
  all: [],
  byRsaId: () => undefined,
  byEd25519Id: () => undefined,
  byEndpoint: () => undefined,
  hasAddress: () => false,
};

/** The relays of one consensus, as views of its table and of the descriptor index. */
export class ListedRelays implements RelayList {
  readonly all: readonly KnownRelay[];
  #byEd25519Id: Map<string, KnownRelay> | undefined;
  #byIpv4: Map<number, KnownRelay[]> | undefined;
  #byIpv6: Map<string, KnownRelay[]> | undefined;
  readonly #listing: Listing;

  constructor({ table, descriptorDigests }: HeldConsensus, store: DescriptorStore) {
    const listing: Listing = {
      table,
      // An older server descriptor serves until the listed one arrives.
      descriptorAt: (index) =>
        store.get(descriptorDigests[index] ?? '') ??
        (store.kind === 'server' ? store.newestOf(digestKey(table.rsaId(index))) : undefined),
      familyOf: memoized((text) => text.split('\n').map((words) => words.match(/\S+/g) ?? [])),
      summariesOf: memoized((exitRules) => exitRules.split('\n', 2).map(parseSummary)),
      policyOf: memoized((exitRules) => {
        const rules = exitRules.split('\n')[2];
        return rules ? new Policy(parsePolicy(rules).filter((rule) => rule.family === 4)) : undefined;
      }),
    };
    this.#listing = listing;
    this.all = Array.from({ length: table.length }, (_, index) => new ListedRelay(listing, index));
  }

  descriptorsChanged(): void {
    this.#byEd25519Id = undefined;
  }

  byRsaId(rsaId: Uint8Array): KnownRelay | undefined {
    return this.all[this.#listing.table.indexOf(rsaId)];
  }

  byEd25519Id(ed25519Id: Uint8Array): KnownRelay | undefined {
    this.#byEd25519Id ??= new Map(
      this.all.map((relay, index) => [this.#listing.descriptorAt(index)?.keys.slice(KEY_BYTES) ?? '', relay]),
    );
    return ed25519Id.length === KEY_BYTES ? this.#byEd25519Id.get(digestKey(ed25519Id)) : undefined;
  }

  byEndpoint({ host, port }: Endpoint): KnownRelay | undefined {
    return this.#at(host)?.find((relay) => relay.orPorts.some((own) => own.host === host && own.port === port));
  }

  hasAddress(ip: string): boolean {
    return this.#at(ip) !== undefined;
  }

  /** IPv4 addresses are indexed as numbers, which is quick; the slower IPv6 index waits until it is needed. */
  #at(ip: string): KnownRelay[] | undefined {
    const { table } = this.#listing;
    if (isIpv6(ip)) {
      this.#byIpv6 ??= this.#groupBy((index) => table.orPorts(index)[1]?.host);
      return this.#byIpv6.get(ip);
    }
    this.#byIpv4 ??= this.#groupBy((index) => table.ipv4(index));
    return this.#byIpv4.get(ip.split('.').reduce((number, part) => number * 256 + Number(part), 0));
  }

  #groupBy<Key>(keyAt: (index: number) => Key | undefined): Map<Key, KnownRelay[]> {
    const groups = new Map<Key, KnownRelay[]>();
    for (const [index, relay] of this.all.entries()) {
      const key = keyAt(index);
      if (key !== undefined) groups.set(key, groups.get(key)?.concat(relay) ?? [relay]);
    }
    return groups;
  }
}

class ListedRelay implements KnownRelay {
  #fingerprint: string | undefined;
  #orPorts: readonly Endpoint[] | undefined;
  readonly #flags: ReadonlySet<string>;
  readonly #listing: Listing;
  readonly #index: number;

  constructor(listing: Listing, index: number) {
    this.#listing = listing;
    this.#index = index;
    this.#flags = listing.table.flags(index);
  }

  /** A copy, since a channel or a guard that kept a view would keep the whole table. */
  get rsaId(): Buffer {
    return Buffer.from(this.#listing.table.rsaId(this.#index));
  }

  get fingerprint(): string {
    this.#fingerprint ??= toHex(this.#listing.table.rsaId(this.#index));
    return this.#fingerprint;
  }

  get nickname(): string {
    return this.#listing.table.nickname(this.#index);
  }

  get orPorts(): readonly Endpoint[] {
    this.#orPorts ??= this.#listing.table.orPorts(this.#index);
    return this.#orPorts;
  }

  get dirPort(): number {
    return this.#listing.table.dirPort(this.#index);
  }

  get protocols(): KnownRelay['protocols'] {
    return this.#listing.table.protocols(this.#index);
  }

  get flags(): readonly string[] {
    return [...this.#flags];
  }

  hasFlag(flag: string): boolean {
    return this.#flags.has(flag);
  }

  get weight(): number {
    return this.#listing.table.bandwidth(this.#index);
  }

  get hasDescriptor(): boolean {
    return this.#descriptor !== undefined;
  }

  get ntorKey(): Buffer | undefined {
    return this.#key(0);
  }

  get ed25519Id(): Buffer | undefined {
    return this.#key(KEY_BYTES);
  }

  get family(): readonly string[] {
    return this.#listing.familyOf(this.#descriptor?.family ?? '')[0] ?? [];
  }

  get familyIds(): readonly string[] {
    return this.#listing.familyOf(this.#descriptor?.family ?? '')[1] ?? [];
  }

  get exitPorts(): PortSummary {
    return this.#listing.summariesOf(this.#descriptor?.exitRules ?? '')[0] ?? NO_PORTS;
  }

  get exitPortsIpv6(): PortSummary {
    return this.#listing.summariesOf(this.#descriptor?.exitRules ?? '')[1] ?? NO_PORTS;
  }

  get exitPolicy(): Policy | undefined {
    return this.#listing.policyOf(this.#descriptor?.exitRules ?? '');
  }

  get #descriptor(): DescriptorFacts | undefined {
    return this.#listing.descriptorAt(this.#index);
  }

  #key(offset: number): Buffer | undefined {
    const key = this.#descriptor?.keys.slice(offset, offset + KEY_BYTES);
    return key ? keyBytes(key) : undefined;
  }
}

function memoized<T>(parse: (text: string) => T): (text: string) => T {
  const parsed = new Map<string, { value: T }>();
  return (text) => {
    let known = parsed.get(text);
    if (!known) {
      known = { value: parse(text) };
      parsed.set(text, known);
    }
    return known.value;
  };
}
