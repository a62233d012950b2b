import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { toBase64 } from '../../../shared/bytes/encoding.ts';
import { SECOND_MS } from '../../../shared/util/time.ts';
import type { Program } from '../daemon.ts';
import type { Lab } from '../lab.ts';
import { LabNode, type Ports } from '../lab-node.ts';
import { clientLines, writeDeadResolver } from '../roles.ts';
import { dirAuthorityLine, makeAuthorityKeys } from '../tor-authority.ts';
import { type Host, Internet, type OwnHost } from './internet.ts';
import { PUBLIC_PARAMS } from './public-params.ts';

const AUTHORITIES = ['authority1', 'authority2', 'authority3'];
const GUARDS = ['guard1', 'guard2', 'guard3'];
const RELAYS = [...GUARDS, 'middle', 'exit1', 'exit2'];
/** The shortest that a relay accepts without TestingTorNetwork. */
const VOTING_SECONDS = 300;
const DELAY_SECONDS = 5;
/** Long enough for every relay to publish, and to be tested by the authorities. */
const FIRST_CONSENSUS_SECONDS = 45;
/** A relay that just misses one vote is in the next. */
const LISTING_MS = (2 * VOTING_SECONDS + 60) * SECOND_MS;

/**
 * A network of C tor that a relay cannot tell from the public one, but for its DirAuthority lines. Only the
 * authorities have TestingTorNetwork, without which they would list nobody for half an hour.
 */
export class PublicLikeNetwork {
  readonly internet: Internet;
  readonly #lab: Lab;
  readonly #nodes = new Map<string, LabNode>();
  readonly #common: string[] = [];

  /** Resolves when the relays are listed, and hold the directory. */
  static async start(lab: Lab): Promise<PublicLikeNetwork> {
    const network = new PublicLikeNetwork(lab);
    await network.#startBackbone();
    return network;
  }

  private constructor(lab: Lab) {
    this.#lab = lab;
    this.internet = new Internet(lab);
  }

  /** The relays that were there from the start, which are not authorities. */
  get relays(): LabNode[] {
    return RELAYS.map((name) => this.node(name));
  }

  /** `authority1` to 3, `guard1` to 3, `middle`, `exit1`, `exit2`, and those added since. */
  node(name: string): LabNode {
    const node = this.#nodes.get(name);
    if (!node) throw new Error(`the network has no node called ${name}`);
    return node;
  }

  /** Starts a relay on a machine of its own, with just these lines and those that name the network. */
  async addRelay(name: string, program: Program, { machine }: OwnHost, torrc: readonly string[]): Promise<LabNode> {
    const spec = { program, torrc, wrapper: machine.wrapper, isObserved: false };
    const relay = await LabNode.add(this.#lab, name, spec, () => this.#common);
    this.#nodes.set(name, relay);
    relay.daemon.start();
    return relay;
  }

  async addClient(name: string, torrc: readonly string[] = []): Promise<LabNode> {
    const { ipv4 } = this.internet.addAddresses();
    const client = await this.#addTor(name, (ports) => [...clientLines(ports), `OutboundBindAddress ${ipv4}`], torrc);
    client.daemon.start();
    await client.daemon.waitForLog(/Bootstrapped 100%/, { timeoutMs: LISTING_MS });
    return client;
  }

  /** Resolves with the lines of the consensus about this relay, once there are any. */
  waitUntilListed(relay: LabNode): Promise<string[]> {
    const identity = ` ${toBase64(Buffer.from(relay.fingerprint, 'hex'))} `;
    const find = (): string[] | undefined =>
      this.node('authority1')
        .readFile('cached-consensus')
        .split(/^(?=r |directory-footer)/m)
        .find((entry) => entry.startsWith('r ') && entry.includes(identity))
        ?.split('\n');
    return relay.daemon.waitUntil('a consensus that lists it', find, LISTING_MS);
  }

  async #startBackbone(): Promise<void> {
    const resolvConfPath = await writeDeadResolver(this.#lab);
    this.#common.push(`ServerDNSResolvConfFile ${JSON.stringify(resolvConfPath)}`, 'DisableNetwork 1');
    const authorityLines = await Promise.all(AUTHORITIES.map((name) => this.#addAuthority(name)));
    this.#common.splice(-1, 1, ...authorityLines);
    this.#writeBandwidths([]);
    const offsetSeconds = (Math.floor(Date.now() / SECOND_MS) + FIRST_CONSENSUS_SECONDS) % VOTING_SECONDS;
    for (const { daemon } of this.#nodes.values()) {
      daemon.configure([...authorityLines, '/DisableNetwork', `TestingV3AuthVotingStartOffset ${offsetSeconds}`]);
      daemon.start();
    }
    // A relay whose first upload fails waits a long time before the next.
    await Promise.all([...this.#nodes.values()].map((authority) => authority.controller()));
    for (const name of RELAYS) {
      const host = this.internet.addAddresses();
      const exit = name.startsWith('exit') ? ['ExitRelay 1', 'ExitPolicy accept *:*'] : [];
      (await this.#addTor(name, (ports) => settledRelayLines(name, host, ports), exit)).daemon.start();
    }
    for (const relay of this.relays)
      await relay.daemon.waitUntil('its fingerprint file', () => relay.readFile('fingerprint').endsWith('\n'));
    this.#writeBandwidths(this.relays);
    await Promise.all(this.relays.map((relay) => this.waitUntilListed(relay)));
    for (const { daemon } of this.relays) {
      // It has been backing off while there was no consensus.
      daemon.signal('SIGHUP');
    }
    await Promise.all(
      this.relays.map(({ daemon }) => daemon.waitForLog(/Bootstrapped 100%/, { timeoutMs: LISTING_MS })),
    );
  }

  /** Returns its DirAuthority line. */
  async #addAuthority(name: string): Promise<string> {
    const host = this.internet.addAddresses();
    const node = await this.#addTor(name, (ports) => [
      ...settledRelayLines(name, host, ports),
      `DirPort ${host.ipv4}:${ports.dir}`,
      `V3BandwidthsFile ${JSON.stringify(this.#bandwidthsPath)}`,
      ...AUTHORITY_LINES,
    ]);
    await makeAuthorityKeys(node, host.ipv4);
    return dirAuthorityLine(node, host.ipv4);
  }

  async #addTor(name: string, lines: (ports: Ports) => string[], torrc: readonly string[] = []): Promise<LabNode> {
    const all = (ports: Ports): string[] => [...this.#common, 'ProtocolWarnings 1', ...lines(ports)];
    const node = await LabNode.add(this.#lab, name, { program: 'tor', torrc }, all);
    this.#nodes.set(name, node);
    return node;
  }

  get #bandwidthsPath(): string {
    return join(this.#lab.folder, 'bandwidths');
  }

  /** Without measurements the authorities would get all the weight. */
  #writeBandwidths(relays: readonly LabNode[]): void {
    const lines = relays.map(({ fingerprint }) => `node_id=$${fingerprint} bw=10000\n`);
    writeFileSync(this.#bandwidthsPath, `${Math.floor(Date.now() / SECOND_MS)}\n${lines.join('')}`);
  }
}

/** These assume that they are reachable, or there would be nobody to test by. */
function settledRelayLines(name: string, { ipv4, ipv6 }: Host, ports: Ports): string[] {
  return [
    `Nickname ${name}`,
    `ContactInfo ${name}@lab.invalid`,
    `Address ${ipv4}`,
    ...[ipv4, `[${ipv6}]`].flatMap((host) => [`ORPort ${host}:${ports.or}`, `OutboundBindAddress ${host}`]),
    'SocksPort 0',
    'ExitRelay 0',
    'AssumeReachable 1',
    'ServerDNSDetectHijacking 0',
    'NumCPUs 1',
  ];
}

const AUTHORITY_LINES = [
  'AuthoritativeDirectory 1',
  'V3AuthoritativeDirectory 1',
  'AuthDirHasIPv6Connectivity 1',
  'TestingTorNetwork 1',
  // What TestingTorNetwork changes, and a relay could see, is put back.
  'DirAllowPrivateAddresses 0',
  'EnforceDistinctSubnets 1',
  'AuthDirMaxServersPerAddr 8',
  'ExtendAllowPrivateAddresses 0',
  'CountPrivateBandwidth 0',
  ...['V3Auth', 'TestingV3AuthInitial'].flatMap((prefix) => [
    `${prefix}VotingInterval ${VOTING_SECONDS}`,
    `${prefix}VoteDelay ${DELAY_SECONDS}`,
    `${prefix}DistDelay ${DELAY_SECONDS}`,
  ]),
  `TestingDirAuthVoteGuard ${GUARDS.join(',')}`,
  'TestingMinFastFlagThreshold 0',
  `ConsensusParams ${PUBLIC_PARAMS.join(' ')}`,
];
