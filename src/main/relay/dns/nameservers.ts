import { Resolver } from 'node:dns/promises';
import { readFileSync } from 'node:fs';
import { codeOf, messageOf, OperatorError } from '../../../shared/errors.ts';
import type { Options } from '../../../shared/options/options.ts';
import { type Live, Signal } from '../../../shared/util/signal.ts';
import { MINUTE_MS } from '../../../shared/util/time.ts';
import type { Clock, Timer } from '../../runtime/clock.ts';
import type { Log } from '../../runtime/log.ts';
import type { NetworkParams } from '../../runtime/params.ts';
import { parseResolvConf, type ResolvConf } from './resolv-conf.ts';

/** The `reason` labels of tor's DNS metric. */
const OUTCOMES = [
  'success',
  'format',
  'serverfailed',
  'notexist',
  'notimpl',
  'refused',
  'truncated',
  'unknown',
  'tor_timeout',
  'shutdown',
  'cancel',
  'nodata',
] as const;
export type DnsOutcome = (typeof OUTCOMES)[number];

const OUTCOME_OF_CODE: Readonly<Record<string, DnsOutcome>> = {
  EFORMERR: 'format',
  EBADNAME: 'format',
  ESERVFAIL: 'serverfailed',
  ENOTFOUND: 'notexist',
  ENOTIMP: 'notimpl',
  EREFUSED: 'refused',
  EBADRESP: 'truncated',
  ETIMEOUT: 'tor_timeout',
  ECONNREFUSED: 'tor_timeout',
  EDESTRUCTION: 'shutdown',
  ECANCELLED: 'cancel',
  ENODATA: 'nodata',
};

export type RecordType = 'A' | 'AAAA' | 'PTR';

export interface DnsReply {
  readonly outcome: DnsOutcome;
  readonly records: readonly string[];
  /** Zero where the reply does not say. */
  readonly ttl: number;
}

interface NameserversDeps {
  readonly clock: Clock;
  readonly log: Log;
  readonly params: NetworkParams;
  readonly options: Live<Pick<Options, 'ServerDNSResolvConfFile' | 'ServerDNSAllowBrokenConfig'>>;
}

const SYSTEM_RESOLV_CONF = '/etc/resolv.conf';
const LOCAL_NAMESERVER = '127.0.0.1:53';
const RETRY_CONFIG_MS = 10 * MINUTE_MS;
/** One dead zone also times out, so it takes a run of failures to blame the nameservers. */
const SILENT_QUERIES_UNTIL_DOWN = 20;

/** Single queries to the nameservers of a resolv.conf, through c-ares. */
export class Nameservers {
  /** The servers are not the ones that gave the earlier answers. */
  readonly replaced = new Signal();
  readonly outcomes = Object.fromEntries(OUTCOMES.map((outcome) => [outcome, 0])) as Record<DnsOutcome, number>;
  queries = 0;
  readonly #deps: NameserversDeps;
  #conf: ResolvConf;
  #resolver: Resolver | undefined;
  /** Resolvers with queries in flight, and how many each has. */
  readonly #busy = new Map<Resolver, number>();
  #silentQueries = 0;
  #retry: Timer | undefined;
  #closed = false;
  readonly #stops: (() => void)[];

  constructor(deps: NameserversDeps) {
    this.#deps = deps;
    this.#conf = this.#readConf(!deps.options.current.ServerDNSAllowBrokenConfig);
    this.#stops = [
      deps.options.changed.on(() => this.#reload()),
      deps.params.changed.on(() => {
        this.#resolver = undefined;
      }),
    ];
  }

  get conf(): ResolvConf {
    return this.#conf;
  }

  /** Never rejects. */
  async query(type: RecordType, name: string): Promise<DnsReply> {
    const { clock } = this.#deps;
    const { timeout, tries } = this.#patience();
    const startMs = clock.monotonicMs();
    this.queries++;
    let reply = await this.#ask(type, name);
    // c-ares shortens its time-out to suit a server that usually answers from its cache.
    if (reply.outcome === 'tor_timeout' && clock.monotonicMs() - startMs < timeout * tries) {
      reply = await this.#ask(type, name);
    }
    this.outcomes[reply.outcome]++;
    if (!this.#closed) this.#noteHealth(reply.outcome !== 'tor_timeout');
    return reply;
  }

  close(): void {
    this.#closed = true;
    for (const stop of this.#stops) stop();
    this.#retry?.cancel();
    for (const resolver of this.#busy.keys()) resolver.cancel();
  }

  #patience(): { timeout: number; tries: number } {
    const { params } = this.#deps;
    return {
      timeout: params.get('exit_dns_timeout', 1000, 1, 120_000),
      tries: params.get('exit_dns_num_attempts', 2, 1, 255),
    };
  }

  async #ask(type: RecordType, name: string): Promise<DnsReply> {
    if (this.#closed) return { outcome: 'shutdown', records: [], ttl: 0 };
    try {
      const found = await this.#withResolver(async (resolver) => {
        if (type === 'A') return resolver.resolve4(name, { ttl: true });
        if (type === 'AAAA') return resolver.resolve6(name, { ttl: true });
        // Not reverse(), which would also answer from /etc/hosts.
        return (await resolver.resolvePtr(name)).map((address) => ({ address, ttl: 0 }));
      });
      const records = found.map(({ address }) => address);
      return { outcome: records.length > 0 ? 'success' : 'nodata', records, ttl: found[0]?.ttl ?? 0 };
    } catch (error) {
      return { outcome: OUTCOME_OF_CODE[codeOf(error) ?? ''] ?? 'unknown', records: [], ttl: 0 };
    }
  }

  async #withResolver<T>(use: (resolver: Resolver) => Promise<T>): Promise<T> {
    const resolver = this.#resolver ?? new Resolver(this.#patience());
    if (resolver !== this.#resolver) resolver.setServers(this.#conf.nameservers);
    this.#resolver = resolver;
    this.#busy.set(resolver, (this.#busy.get(resolver) ?? 0) + 1);
    try {
      return await use(resolver);
    } finally {
      const left = (this.#busy.get(resolver) ?? 1) - 1;
      if (left > 0) this.#busy.set(resolver, left);
      else this.#busy.delete(resolver);
    }
  }

  #noteHealth(answered: boolean): void {
    const { log } = this.#deps;
    const servers = this.#conf.nameservers.join(', ');
    if (answered && this.#silentQueries >= SILENT_QUERIES_UNTIL_DOWN) {
      log.limited('nameservers back', 60, 'notice', 'edge', `The nameservers (${servers}) are answering again.`);
    }
    this.#silentQueries = answered ? 0 : this.#silentQueries + 1;
    if (this.#silentQueries !== SILENT_QUERIES_UNTIL_DOWN) return;
    log.limited(
      'nameservers down',
      60,
      'warn',
      'edge',
      `All nameservers have failed: the last ${SILENT_QUERIES_UNTIL_DOWN} queries to ${servers} got no answer. `,
      'Exit streams to host names will fail until one answers.',
    );
  }

  #reload(): void {
    const before = JSON.stringify(this.#conf);
    this.#conf = this.#readConf(false);
    if (JSON.stringify(this.#conf) === before) return;
    this.#resolver = undefined;
    this.replaced.emit();
  }

  #readConf(mustWork: boolean): ResolvConf {
    const { clock, log, options } = this.#deps;
    const path = options.current.ServerDNSResolvConfFile ?? SYSTEM_RESOLV_CONF;
    this.#retry?.cancel();
    let text = '';
    let problem = `"${path}" names no usable nameserver`;
    try {
      text = readFileSync(path, 'latin1');
    } catch (error) {
      problem = `Could not read your DNS config from "${path}": ${messageOf(error)}`;
    }
    const conf = parseResolvConf(text);
    for (const value of conf.unusable) log.warn('config', `Skipping the nameserver "${value}" in "${path}".`);
    if (conf.nameservers.length > 0) return conf;
    if (mustWork) throw new OperatorError(`${problem}, and ServerDNSAllowBrokenConfig is 0.`);
    log.warn('config', `${problem}. Using ${LOCAL_NAMESERVER} until that is put right.`);
    this.#retry = clock.after(RETRY_CONFIG_MS, () => this.#reload());
    return { ...conf, nameservers: [LOCAL_NAMESERVER] };
  }
}
