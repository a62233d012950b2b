import type { Options } from '../../../shared/options/options.ts';
import { ipToBytes, isIpv6, parseIp } from '../../../shared/policy/address.ts';
import { between, type Random } from '../../../shared/util/random.ts';
import { type Live, Variable } from '../../../shared/util/signal.ts';
import { HOUR_MS, MINUTE_MS, SECOND_MS } from '../../../shared/util/time.ts';
import type { Clock, Timer } from '../../runtime/clock.ts';
import type { Log } from '../../runtime/log.ts';
import type { Memory } from '../../runtime/memory.ts';
import type { NetworkParams } from '../../runtime/params.ts';
import { DnsCache } from './dns-cache.ts';
import { checkForHijacking, type HijackVerdict, HONEST } from './hijack-check.ts';
import { type DnsOutcome, type DnsReply, Nameservers, type RecordType } from './nameservers.ts';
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
  | 'ServerDNSResolvConfFile'
  | 'ServerDNSSearchDomains'
  | 'ServerDNSTestAddresses';

interface ExitResolverDeps {
  readonly clock: Clock;
  readonly log: Log;
  readonly memory: Memory;
  readonly params: NetworkParams;
  readonly random: Random;
  readonly options: Live<Pick<Options, DnsOption>>;
  /** A relay that is not an exit sends no queries of its own. */
  readonly isExit: () => boolean;
}

const MAX_PENDING_NAMES = 4096;
/** Lookups in progress, those that joined another included: a stream that has closed still waits. */
const MAX_WAITERS = 32_768;
const PENDING_NAME_BYTES = 4096;
const WAITER_BYTES = 512;
const MAX_NAME_LENGTH = 253;
const SHORT_TTL = 300;
const LONG_TTL = 3600;
const TTL_FUZZ = 240;
const PERMANENT_OUTCOMES: readonly DnsOutcome[] = ['notexist', 'nodata', 'format'];
const ORDINARY_NAME = /^(?:[\w-]{1,63}(?:\.|$))+$/;
/** Printable ASCII, but for the backslash, which c-ares reads as an escape. */
const UNUSUAL_NAME = /^[!-[\]-~]+$/;

/** What the exit knows of a name: its addresses, or for a reverse name, the host's name. */
type Answer = (ForwardAnswer & { readonly name?: string }) | DnsFailure;

/** The exit's DNS. Its promises never reject. */
export class ExitResolver {
  readonly hijacking = new Variable<HijackVerdict>(HONEST);
  readonly #deps: ExitResolverDeps;
  readonly #nameservers: Nameservers;
  readonly #cache: DnsCache<Answer>;
  readonly #pending = new Map<string, Promise<Answer>>();
  #waiters = 0;
  #closed = false;
  #nextCheck: Timer | undefined;
  readonly #stops: (() => void)[];

  constructor(deps: ExitResolverDeps) {
    const { clock, memory, options } = deps;
    this.#deps = deps;
    this.#nameservers = new Nameservers(deps);
    this.#cache = new DnsCache(clock, memory.accounts.dns);
    const sweep = clock.every(MINUTE_MS, () => this.#cache.dropExpired());
    this.#stops = [
      () => sweep.cancel(),
      memory.addCache('dns', (target) => this.#cache.trim(target - (memory.accounts.dns.bytes - this.#cache.bytes))),
      options.changed.on(() => this.#startAfresh()),
      this.#nameservers.replaced.on(() => this.#startAfresh()),
    ];
    this.#startAfresh();
  }

  /** Queries sent, and their outcomes under tor's metric labels. */
  get counts(): { readonly queries: number; readonly outcomes: Readonly<Record<DnsOutcome, number>> } {
    return { queries: this.#nameservers.queries, outcomes: this.#nameservers.outcomes };
  }

  /** An address is its own answer. IPv6 addresses are looked up only under IPv6Exit. */
  async resolve(name: string): Promise<ForwardAnswer | DnsFailure> {
    const ip = parseIp(name);
    if (ip !== undefined) return this.#addressAnswer(isIpv6(ip) ? { ipv6: ip } : { ipv4: ip }, LONG_TTL);
    const legal = this.#deps.options.current.ServerDNSAllowNonRFC953Hostnames ? UNUSUAL_NAME : ORDINARY_NAME;
    if (name.length > MAX_NAME_LENGTH || !legal.test(name)) return 'permanent';
    const lowerCase = name.toLowerCase();
    return this.#lookUp(lowerCase, () => this.#askForward(lowerCase));
  }

  async reverse(ip: string): Promise<ReverseAnswer | DnsFailure> {
    const address = parseIp(ip);
    if (address === undefined) return 'permanent';
    // The space keeps these keys apart from every name.
    const answer = await this.#lookUp(` ${address}`, () => this.#askReverse(address));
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

  async #lookUp(key: string, ask: () => Promise<Answer>): Promise<Answer> {
    const cached = this.#cache.get(key);
    if (cached) return cached;
    const { log, memory } = this.#deps;
    const joined = this.#pending.get(key);
    if (this.#waiters >= MAX_WAITERS || (!joined && this.#pending.size >= MAX_PENDING_NAMES)) {
      log.limited('dns backlog', 600, 'warn', 'edge', 'Too many DNS lookups are waiting for an answer; refusing more.');
      return 'transient';
    }
    const bytes = joined ? WAITER_BYTES : PENDING_NAME_BYTES;
    memory.accounts.dns.charge(bytes);
    this.#waiters++;
    const answer = await (joined ?? this.#start(key, ask));
    this.#waiters--;
    memory.accounts.dns.release(bytes);
    return answer;
  }

  #start(key: string, ask: () => Promise<Answer>): Promise<Answer> {
    const lookup = ask()
      .catch((error): Answer => {
        this.#deps.log.bug('resolving a name', error);
        return 'transient';
      })
      .then((answer) => {
        this.#pending.delete(key);
        if (this.#closed || answer === 'transient') return answer;
        if (answer === 'permanent') this.#cache.set(key, answer, this.#clip(0), 0);
        else this.#cache.set(key, answer, answer.ttl, answer.name?.length ?? 0);
        return answer;
      });
    this.#pending.set(key, lookup);
    return lookup;
  }

  async #askForward(name: string): Promise<Answer> {
    const { ServerDNSSearchDomains, IPv6Exit } = this.#deps.options.current;
    for (const candidate of ServerDNSSearchDomains ? searchList(name, this.#nameservers.conf) : [name]) {
      const [four, six] = await Promise.all([
        this.#ask('A', candidate),
        IPv6Exit ? this.#ask('AAAA', candidate) : undefined,
      ]);
      const replies = six ? [four, six] : [four];
      const [ipv4] = four.records;
      const ipv6 = parseIp(six?.records[0] ?? '');
      const isSettled = replies.every(({ outcome }) => outcome === 'success' || PERMANENT_OUTCOMES.includes(outcome));
      if (ipv4 || ipv6) {
        const ttls = replies.filter(({ outcome }) => outcome === 'success').map(({ ttl }) => ttl);
        return this.#addressAnswer({ ...(ipv4 && { ipv4 }), ...(ipv6 && { ipv6 }) }, isSettled ? Math.min(...ttls) : 0);
      }
      if (!isSettled) return 'transient';
    }
    return 'permanent';
  }

  async #askReverse(ip: string): Promise<Answer> {
    const { outcome, records, ttl } = await this.#ask('PTR', reverseName(ip));
    const name = records.find((record) => record.length <= MAX_NAME_LENGTH);
    if (name !== undefined) return { name, ttl: this.#clip(ttl) };
    return outcome === 'success' || PERMANENT_OUTCOMES.includes(outcome) ? 'permanent' : 'transient';
  }

  async #ask(type: RecordType, name: string): Promise<DnsReply> {
    const reply = await this.#nameservers.query(type, name);
    const isForged = reply.records.some((record) => this.hijacking.current.forged.has(record));
    return isForged ? { outcome: 'notexist', records: [], ttl: 0 } : reply;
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
