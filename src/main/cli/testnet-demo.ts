import { join } from 'node:path';
import { loadNative } from '../../shared/native/load.ts';
import { type Endpoint, formatEndpoint } from '../../shared/policy/address.ts';
import { Policy } from '../../shared/policy/policy.ts';
import { parsePolicy } from '../../shared/policy/rule.ts';
import { SystemClock } from '../runtime/clock.ts';
import type { Testnet, TestnetNode, TestnetOptions } from '../testnet/api.ts';
import { DemoSite, type Visit } from '../testnet/demo-site.ts';
import { timeLimit } from '../testnet/waiting.ts';

const KIB = 1024;
const MIB = 1024 * KIB;
const MOST_DATA_BYTES = 8 * MIB;
/** Beyond these the page shrinks, so that the demonstration stays short. */
const FULL_PAGE = { seconds: 2, latencyMs: 10 };
const ONION_LIMIT_SECONDS = 300;

export interface DemoFlags extends Pick<TestnetOptions, 'exitPolicy' | 'directory' | 'latency' | 'bandwidth'> {
  readonly onion: boolean;
  readonly once?: boolean;
}

/** Shows that a new network works, and says how to use it. With `--once` it names nothing that ends with the command. */
export class Demonstration {
  readonly #flags: DemoFlags;
  readonly #signal: AbortSignal;
  readonly #site: DemoSite;
  readonly #staysUp: boolean;
  readonly #keepsFiles: boolean;

  constructor(flags: DemoFlags, signal: AbortSignal) {
    const { bandwidth = Number.POSITIVE_INFINITY, latency = 0 } = flags;
    const bytes = Math.min(
      MOST_DATA_BYTES,
      bandwidth * FULL_PAGE.seconds,
      (MOST_DATA_BYTES * FULL_PAGE.latencyMs) / latency,
    );
    this.#flags = flags;
    this.#signal = signal;
    this.#site = new DemoSite(2 ** Math.floor(Math.log2(bytes)));
    this.#staysUp = !flags.once;
    this.#keepsFiles = !flags.once || flags.directory !== undefined;
  }

  async print(testnet: Testnet): Promise<void> {
    const { relays, nodes, socksUrl, directory } = testnet;
    const { exitPolicy, latency, bandwidth } = this.#flags;
    const show = (label: string, text: string): void => console.log(`${label.padEnd(15)}${text}`);
    console.log(`Up after ${process.uptime().toFixed(1)} s: an authority, ${relays.length} relays and a client.\n`);
    const { whyPortable } = loadNative();
    if (whyPortable) show('Slow path', whyPortable);
    if (latency) show('Latency', `${latency} ms each way on every link`);
    if (bandwidth) show('Bandwidth', `${formatRate(bandwidth)} each way for every node`);

    const web = await this.#site.listen();
    const visit = await this.#fetch(testnet, web);
    if (visit) {
      const { path, bytes, seconds } = visit;
      const destination = this.#staysUp ? formatEndpoint(web) : 'a local site';
      show('Fetched', `${bytes < MIB ? `${bytes / KIB} KiB` : `${bytes / MIB} MiB`} at ${formatRate(bytes / seconds)}`);
      show('Path', ['client', ...path.map(({ nickname }) => nickname), destination].join(' -> '));
    } else show('Fetched', 'nothing, since the exit policy does not allow the demonstration site');
    if (this.#staysUp) {
      show('Proxy', socksUrl);
      show('Exits', exitPolicy ?? 'loopback only');
      if (visit) show('Try', `curl -x ${socksUrl} http://${formatEndpoint(web)}/`);
      show('Join a client', `tor --defaults-torrc /dev/null -f ${join(directory, 'client.torrc')}`);
      show('Join a relay', `tor --defaults-torrc /dev/null -f ${join(directory, 'relay.torrc')}`);
      for (const node of nodes.filter(({ ports }) => ports.control ?? ports.metrics))
        show(node.name, operatorPorts(node));
    }
    if (this.#keepsFiles) show('Logs', join(directory, '*.log'));
    const address = await this.#host(testnet, web, true);
    if (address && this.#staysUp) show('Onion service', `curl -x ${socksUrl} http://${address}/`);
    else if (address) show('Onion service', `published and fetched${this.#keepsFiles ? ` at ${address}` : ''}`);
  }

  /** Every member is always there, and null where there is nothing to say. */
  async printJson(testnet: Testnet): Promise<void> {
    const ifUp = <T>(value: T | undefined) => (this.#staysUp && value) || null;
    const ifKept = <T>(value: T | undefined) => (this.#keepsFiles && value) || null;
    const web = await this.#site.listen();
    // A program that goes on to use the network would only be kept waiting by a visit.
    if (!this.#staysUp) await this.#fetch(testnet, web);
    const onionAddress = await this.#host(testnet, web, !this.#staysUp);
    const nodes = testnet.nodes.map(({ name, role, fingerprint, ports, files }) => ({
      name,
      role,
      fingerprint: ifKept(fingerprint),
      ports: {
        or: ifUp(ports.or),
        dir: ifUp(ports.dir),
        socks: ifUp(ports.socks),
        control: ifUp(ports.control),
        metrics: ifUp(ports.metrics),
      },
      files: {
        dataDirectory: ifKept(files.dataDirectory),
        torrc: ifKept(files.torrc),
        log: ifKept(files.log),
        cookie: ifUp(files.cookie),
      },
    }));
    const description = {
      socksUrl: ifUp(testnet.socksUrl),
      onionAddress: ifKept(onionAddress),
      siteUrl: ifUp(`http://${formatEndpoint(web)}/`),
      directory: ifKept(testnet.directory),
      torrc: ifUp(testnet.torrc),
      nodes,
    };
    console.log(JSON.stringify(description));
  }

  close(): void {
    this.#site.close();
  }

  async #fetch({ client }: Testnet, web: Endpoint): Promise<Visit | undefined> {
    const { exitPolicy } = this.#flags;
    if (exitPolicy && new Policy(parsePolicy(exitPolicy)).decide(web.host, web.port) !== 'accept') return undefined;
    return this.#site.visit(client, web, '/data', this.#signal);
  }

  async #host({ client, directory }: Testnet, web: Endpoint, visits: boolean): Promise<string | undefined> {
    if (!this.#flags.onion) return undefined;
    const lateness = `The onion service was not published within ${ONION_LIMIT_SECONDS} s. Try a faster network, or --no-onion.`;
    const { signal, close } = timeLimit(new SystemClock(console.error), ONION_LIMIT_SECONDS, lateness, this.#signal);
    const service = { ports: { 80: web.port }, directory: join(directory, 'onion'), signal };
    const { address } = await client.hostOnionService(service).finally(close);
    if (visits) await this.#site.visit(client, { host: address, port: 80 }, '/', this.#signal);
    return address;
  }
}

function formatRate(bytesPerSecond: number): string {
  return bytesPerSecond < MIB / 4
    ? `${(bytesPerSecond / KIB).toFixed(0)} KiB/s`
    : `${(bytesPerSecond / MIB).toFixed(1)} MiB/s`;
}

function operatorPorts({ ports: { control, metrics } }: TestnetNode): string {
  const uses = [control && `nyx -i ${control}`, metrics && `http://127.0.0.1:${metrics}/metrics`];
  return uses.filter(Boolean).join('   ');
}
