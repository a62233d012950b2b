import type { Options } from '../../../shared/options/options.ts';
import { ipToBytes, isIpv6, parseIp } from '../../../shared/policy/address.ts';
import { between, type Random } from '../../../shared/util/random.ts';
import { type Live, type Signal, Variable } from '../../../shared/util/signal.ts';
import { HOUR_MS, MINUTE_MS, SECOND_MS } from '../../../shared/util/time.ts';
import type { Timer } from '../../runtime/clock.ts';
import type { Memory } from '../../runtime/memory.ts';
import { DnsCache } from './dns-cache.ts';
import { checkForHijacking, type HijackVerdict, HONEST } from './hijack-check.ts';
import { type Asker, Lookups } from './lookups.ts';
import { Nameservers, type NameserversDeps, type RecordType } from './nameservers.ts';
import { type DnsReply, failure, isSettled } from './outcome.ts';
import { searchList } from './resolv-conf.ts';

type DnsFailure = 'transient' | 'permanent';

interface ForwardAnswer {
  readonly ipv4?: string;
  readonly ipv6?: string;
  readonly ttl: number;
}

interface ReverseAnswer {
  readonly name: string;
  readonly ttl: number;
}

type DnsOption =
  | 'IPv6Exit'
  | 'ServerDNSAllowBrokenConfig'
  | 'ServerDNSAllowNonRFC953Hostnames'
  | 'ServerDNSDetectHijacking'
  | 'ServerDNSRandomizeCase'
  | 'ServerDNSResolvConfFile'
  | 'ServerDNSSearchDomains'
  | 'ServerDNSTestAddresses';

/** Whose shares a look-up and its cached answer count in. */
export interface Origin {
  readonly peer: object;
  readonly circuit: object;
}

interface ExitResolverDeps extends NameserversDeps {
  readonly memory: Memory;
  readonly random: Random;
  readonly options: Live<Pick<Options, DnsOption>>;
  /** A relay that is not an exit sends no queries of its own. */
  readonly isExit: () => boolean;
}

const OURSELVES: Asker = [0, 0];
const MAX_NAME_LENGTH = 253;
const SHORT_TTL = 300;
const LONG_TTL = 3600;
const TTL_FUZZ = 240;
const ORDINARY_NAME = /^(?:[\w-]{1,63}(?:\.|$))+$/;
const PRINTABLE_NAME = /^[!-~]+$/;

/** What the exit knows of a name: its addresses, or for a reverse name, the host's name. */
type Answer = (ForwardAnswer & { readonly name?: string }) | DnsFailure;

/** The exit's DNS. Its promises never reject. */
export class ExitResolver {
  readonly hijacking = new Variable<HijackVerdict>(HONEST);
  readonly #deps: ExitResolverDeps;
  readonly #nameservers: Nameservers;
  readonly #cache: DnsCache<Answer>;
  readonly #lookups: Lookups<Answer>;
  readonly #numbers = new WeakMap<object, number>();
  #lastNumber = 0;
  #closed = false;
  #nextCheck: Timer | undefined;
  readonly #stops: (() => void)[];

  constructor(deps: ExitResolverDeps) {
    const { clock, memory, options } = deps;
    this.#deps = deps;
    this.#nameservers = new Nameservers(deps);
    this.#cache = new DnsCache(clock, memory.accounts.dns);
    this.#lookups = new Lookups(deps.log, memory);
    const sweep = clock.every(MINUTE_MS, () => this.#cache.dropExpired());
    this.#stops = [
      () => sweep.cancel(),
      memory.addCache('dns', (target) => this.#cache.trim(target - (memory.accounts.dns.bytes - this.#cache.bytes))),
      options.changed.on(() => this.#startAfresh()),
      this.#nameservers.conf.changed.on(() => this.#startAfresh()),
    ];
    this.#startAfresh();
  }

  /** The outcomes of queries are under tor's metric labels. */
  get counts() {
    return { ...this.#nameservers.counts, shed: this.#lookups.shed };
  }

  get nameservers(): Pick<Nameservers, 'servers' | 'news'> {
    return this.#nameservers;
  }

  /** An address is its own answer. IPv6 addresses are looked up only under IPv6Exit. */
  async resolve(name: string, origin?: Origin): Promise<ForwardAnswer | DnsFailure> {
    const ip = parseIp(name);
    if (ip !== undefined) return this.#addressAnswer(isIpv6(ip) ? { ipv6: ip } : { ipv4: ip }, LONG_TTL);
    const legal = this.#deps.options.current.ServerDNSAllowNonRFC953Hostnames ? PRINTABLE_NAME : ORDINARY_NAME;
    if (name.length > MAX_NAME_LENGTH || !legal.test(name)) return 'permanent';
    const lowerCase = name.toLowerCase();
    return this.#lookUp(lowerCase, origin, (cancelled) => this.#askForward(lowerCase, cancelled));
  }

  async reverse(ip: string, origin?: Origin): Promise<ReverseAnswer | DnsFailure> {
    const address = parseIp(ip);
    if (address === undefined) return 'permanent';
    // The space keeps these keys apart from every name.
    const answer = await this.#lookUp(` ${address}`, origin, (cancelled) => this.#askReverse(address, cancelled));
    if (typeof answer === 'string') return answer;
    return answer.name === undefined ? 'permanent' : { name: answer.name, ttl: answer.ttl };
  }

  close(): void {
    this.#closed = true;
    for (const stop of this.#stops) stop();
    this.#nextCheck?.cancel();
    this.#nameservers.close();
    this.#cache.trim(0);
  }

  async #lookUp(key: string, origin: Origin | undefined, ask: (cancelled: Signal) => Promise<Answer>): Promise<Answer> {
    const cached = this.#cache.get(key);
    if (cached) return cached;
    const asker: Asker = origin ? [this.#numberOf(origin.peer), this.#numberOf(origin.circuit)] : OURSELVES;
    return this.#lookups.wait(key, asker, async (cancelled) => {
      const answer = await ask(cancelled).catch((error): Answer => {
        this.#deps.log.bug('resolving a name', error);
        return 'transient';
      });
      if (this.#closed || answer === 'transient') return answer;
      if (answer === 'permanent') this.#cache.set(key, answer, this.#clip(0), 0, asker);
      else this.#cache.set(key, answer, answer.ttl, answer.name?.length ?? 0, asker);
      return answer;
    });
  }

  #numberOf(owner: object): number {
    const number = this.#numbers.get(owner) ?? ++this.#lastNumber;
    this.#numbers.set(owner, number);
    return number;
  }

  async #askForward(name: string, cancelled: Signal): Promise<Answer> {
    const { ServerDNSSearchDomains, IPv6Exit } = this.#deps.options.current;
    const conf = this.#nameservers.conf.current;
    const types: RecordType[] = IPv6Exit && !conf.flags.includes('no-aaaa') ? ['A', 'AAAA'] : ['A'];
    for (const candidate of ServerDNSSearchDomains ? searchList(name, conf) : [name]) {
      const replies = await Promise.all(types.map((type) => this.#ask(type, candidate, cancelled)));
      const [ipv4, ipv6] = replies.map(({ records }) => records[0]);
      const isWhole = replies.every(isSettled);
      if (ipv4 || ipv6) {
        const ttls = replies.filter(({ outcome }) => outcome === 'success').map(({ ttl }) => ttl);
        return this.#addressAnswer({ ...(ipv4 && { ipv4 }), ...(ipv6 && { ipv6 }) }, isWhole ? Math.min(...ttls) : 0);
      }
      if (!isWhole) return 'transient';
    }
    return 'permanent';
  }

  async #askReverse(ip: string, cancelled: Signal): Promise<Answer> {
    const reply = await this.#ask('PTR', reverseName(ip), cancelled);
    const name = reply.records.find((record) => PRINTABLE_NAME.test(record));
    if (name !== undefined) return { name, ttl: this.#clip(reply.ttl) };
    return isSettled(reply) ? 'permanent' : 'transient';
  }

  async #ask(type: RecordType, name: string, cancelled: Signal): Promise<DnsReply> {
    const reply = await this.#nameservers.query(type, name, cancelled);
    return reply.records.some((record) => this.hijacking.current.forged.has(record)) ? failure('notexist') : reply;
  }

  #addressAnswer(addresses: Omit<ForwardAnswer, 'ttl'>, ttl: number): ForwardAnswer {
    return { ...addresses, ttl: this.#clip(ttl) };
  }

  /** Two values, blurred, so that a TTL does not tell when someone else looked the name up. */
  #clip(ttl: number): number {
    return (ttl < SHORT_TTL ? SHORT_TTL : LONG_TTL) + between(this.#deps.random, -TTL_FUZZ, TTL_FUZZ + 1);
  }

  #startAfresh(): void {
    this.#cache.trim(0);
    this.#checkAfter(between(this.#deps.random, 30 * SECOND_MS, 2 * MINUTE_MS));
  }

  #checkAfter(delayMs: number): void {
    const { clock, log } = this.#deps;
    this.#nextCheck?.cancel();
    this.#nextCheck = clock.after(delayMs, () => {
      this.#check().catch((error) => log.bug('checking for DNS hijacking', error));
    });
  }

  async #check(): Promise<void> {
    const { log, random, options, isExit } = this.#deps;
    const { ServerDNSDetectHijacking, ServerDNSTestAddresses } = options.current;
    const verdict =
      ServerDNSDetectHijacking && isExit()
        ? await checkForHijacking({ nameservers: this.#nameservers, log, random }, ServerDNSTestAddresses)
        : HONEST;
    if (this.#closed) return;
    this.#checkAfter(verdict.useless ? HOUR_MS : between(random, 12 * HOUR_MS, 24 * HOUR_MS));
    if (verdict === this.hijacking.current) return;
    this.#cache.trim(0);
    this.hijacking.set(verdict);
  }
}

function reverseName(ip: string): string {
  const bytes = ipToBytes(ip);
  const labels = isIpv6(ip) ? [...bytes.toString('hex')] : [...bytes];
  return `${labels.reverse().join('.')}.${isIpv6(ip) ? 'ip6' : 'in-addr'}.arpa`;
}
