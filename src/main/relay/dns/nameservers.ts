import { DnsType, isEncodableName } from '../../../shared/dns/message.ts';
import type { Options } from '../../../shared/options/options.ts';
import { secureRandom, shuffled } from '../../../shared/util/random.ts';
import { type Live, Signal } from '../../../shared/util/signal.ts';
import type { NetworkParams } from '../../runtime/params.ts';
import { Nameserver, type NameserverDeps } from './nameserver.ts';
import { type DnsOutcome, type DnsReply, failure, isSettled, OUTCOMES } from './outcome.ts';
import { Query, type QueryPlan } from './query.ts';
import { type ResolvConfDeps, ResolvConfFile } from './resolv-conf-file.ts';

/** For all servers together. */
const MOST_UDP_SOCKETS = 128;
/** The root's nameservers: every resolver holds them, and asking tells nobody anything. */
const PROBE = { name: '', type: DnsType.NS };
/** A resolver that has lost the Internet can still answer probes from its cache. */
const FAILURES_UNTIL_WARNING = 100;
const LOG_INTERVAL_SECONDS = 600;

export type RecordType = 'A' | 'AAAA' | 'PTR';

export interface NameserversDeps extends Pick<NameserverDeps, 'clock' | 'log' | 'reserve'> {
  readonly params: NetworkParams;
  readonly options: ResolvConfDeps['options'] & Live<Pick<Options, 'ServerDNSRandomizeCase'>>;
}

export interface NameserverNews {
  readonly name: string;
  /** Why it went down. Undefined if it has come back. */
  readonly failure?: string;
  readonly areAllDown: boolean;
}

/** Spreads queries over the nameservers of a resolv.conf, and leaves out those that are down while any is up. */
export class Nameservers {
  readonly conf: ResolvConfFile;
  readonly news = new Signal<NameserverNews>();
  readonly counts = {
    queries: 0,
    strays: 0,
    outcomes: Object.fromEntries(OUTCOMES.map((outcome) => [outcome, 0])) as Record<DnsOutcome, number>,
  };
  readonly #deps: NameserversDeps;
  readonly #inFlight = new Set<(reply: DnsReply) => void>();
  #servers: readonly Nameserver[] = [];
  #failuresInRow = 0;
  #isClosed = false;

  constructor(deps: NameserversDeps) {
    this.#deps = deps;
    this.conf = new ResolvConfFile(deps);
    this.conf.changed.on(() => this.#replaceServers());
    this.#replaceServers();
  }

  get servers(): readonly Pick<Nameserver, 'name' | 'isUp' | 'failures'>[] {
    return this.#servers;
  }

  /** Never rejects. `cancelled` ends the query early. */
  query(type: RecordType, name: string, cancelled?: Signal): Promise<DnsReply> {
    const question = { name: name.replace(/\.$/, ''), type: DnsType[type] };
    if (this.#isClosed) return Promise.resolve(failure('shutdown'));
    if (!isEncodableName(question.name)) return Promise.resolve(failure('notexist'));
    this.counts.queries++;
    return new Promise((resolve) => {
      const end = (reply: DnsReply): void => {
        if (!this.#inFlight.delete(end)) return;
        query.cancel();
        this.#count(reply);
        resolve(reply);
      };
      const query = new Query(this.#plan(this.#nextOrder()), question, end);
      this.#inFlight.add(end);
      cancelled?.on(() => end(failure('cancel')));
    });
  }

  close(): void {
    this.#isClosed = true;
    this.conf.close();
    for (const server of this.#servers) server.close();
    for (const end of this.#inFlight) end(failure('shutdown'));
  }

  /** Chosen at random, since taking turns would send one server every A and the other every AAAA. */
  #nextOrder(): readonly Nameserver[] {
    const up = this.#servers.filter(({ isUp }) => isUp);
    return shuffled(secureRandom, up.length > 0 ? up : this.#servers);
  }

  #plan(servers: readonly Nameserver[]): QueryPlan {
    const { clock, params, options } = this.#deps;
    return {
      clock,
      servers,
      timeoutMs: params.get('exit_dns_timeout', 1000, 1, 120_000),
      attempts: params.get('exit_dns_num_attempts', 2, 1, 255),
      variesCase: options.current.ServerDNSRandomizeCase,
      isTcpOnly: this.conf.current.flags.includes('use-vc'),
      noteStray: this.#noteStray,
    };
  }

  readonly #noteStray = (): void => {
    this.counts.strays++;
  };

  #count(reply: DnsReply): void {
    const { outcome } = reply;
    this.counts.outcomes[outcome]++;
    if (outcome === 'cancel' || outcome === 'shutdown') return;
    this.#failuresInRow = isSettled(reply) ? 0 : this.#failuresInRow + 1;
    if (this.#failuresInRow !== FAILURES_UNTIL_WARNING || !this.#servers.some(({ isUp }) => isUp)) return;
    this.#tell('dns failing', 'warn', `The last ${FAILURES_UNTIL_WARNING} DNS queries all failed (${outcome}).`);
  }

  #replaceServers(): void {
    const { nameservers } = this.conf.current;
    const deps: NameserverDeps = {
      ...this.#deps,
      noteStray: this.#noteStray,
      probe: (server, done) => {
        const query = new Query(this.#plan([server]), PROBE, (reply) => done(isSettled(reply)));
        return () => query.cancel();
      },
      wentDown: (server, why) => this.#wentDown(server, why),
      cameBack: (server) => this.#cameBack(server),
    };
    for (const server of this.#servers) server.close();
    const sockets = Math.floor(MOST_UDP_SOCKETS / nameservers.length);
    this.#servers = nameservers.map((endpoint) => new Nameserver(deps, endpoint, sockets));
  }

  #wentDown({ name }: Nameserver, why: string): void {
    const areAllDown = this.#servers.every(({ isUp }) => !isUp);
    const text = areAllDown
      ? `All nameservers have failed. The last was ${name}: ${why}. Exit streams to host names fail until one answers.`
      : `Nameserver ${name} has failed: ${why}. We use the others until it works again.`;
    this.#tell(`${name} down ${areAllDown}`, 'warn', text);
    this.news.emit({ name, failure: why, areAllDown });
  }

  #cameBack({ name }: Nameserver): void {
    const isFirst = this.#servers.filter(({ isUp }) => isUp).length === 1;
    const text = `Nameserver ${name} is back up${isFirst ? ', so the nameservers are answering again' : ''}.`;
    this.#tell(`${name} up ${isFirst}`, 'notice', text);
    this.news.emit({ name, areAllDown: false });
  }

  #tell(key: string, severity: 'warn' | 'notice', text: string): void {
    this.#deps.log.limited(key, LOG_INTERVAL_SECONDS, severity, 'edge', text);
  }
}
