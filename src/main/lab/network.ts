import type { ServerDescriptor } from '../../shared/documents/server-descriptor.ts';
import { messageOf } from '../../shared/errors.ts';
import { Forwarder, forwardedOrPortLines, type LineShape } from '../testnet/forwarder.ts';
import type { Authority } from './authority.ts';
import { mergeTorrc, type Program } from './daemon.ts';
import type { Lab } from './lab.ts';
import { LabNode, type NodeSpec, type Ports } from './lab-node.ts';
import { RamsonAuthority } from './ramson-authority.ts';
import { clientLines, EXIT_LINES, relayLines, TESTING_LINES, writeDeadResolver } from './roles.ts';
import { TorAuthority } from './tor-authority.ts';
import { unexpectedWarnings } from './warnings.ts';

export interface RelaySpec extends NodeSpec {
  isExit?: boolean;
  /** Every link that is dialled to this relay crosses such a line. */
  line?: LineShape | undefined;
}

export interface NetworkSpec {
  /** By nickname. */
  relays: Readonly<Record<string, RelaySpec>>;
  clients?: Readonly<Record<string, NodeSpec>>;
  /** C tor's by default. Ramson's is ready sooner, and is not itself a relay. */
  authority?: Program;
  /** Lines for C tor's authority, as in NodeSpec. */
  authorityTorrc?: readonly string[];
  consensusParams?: readonly string[];
  /** It must divide half an hour, and be at least 10. The first consensus comes as soon whatever this is. */
  votingIntervalSeconds?: number;
}

/** A private network on loopback, in which each relay and each client is either C tor or Ramson. */
export class Network {
  readonly #lab: Lab;
  readonly #authority: Authority;
  readonly #resolvConfPath: string;
  readonly #nodes = new Map<string, LabNode>();
  readonly #forwarders = new Map<string, Forwarder>();

  /** Resolves when every relay is in the consensus and holds the directory, and every client has bootstrapped. */
  static async start(lab: Lab, spec: NetworkSpec): Promise<Network> {
    const { consensusParams = ['cc_alg=2'], votingIntervalSeconds = 20, authorityTorrc = [] } = spec;
    const settings = { consensusParams, votingIntervalSeconds };
    const resolvConfPath = await writeDeadResolver(lab);
    const authority =
      spec.authority === 'ramson'
        ? await RamsonAuthority.start(lab, settings)
        : await TorAuthority.start(lab, settings, resolvConfPath, authorityTorrc);
    const network = new Network(lab, authority, resolvConfPath);
    if (authority instanceof TorAuthority) network.#nodes.set(authority.node.daemon.name, authority.node);
    await network.addRelays(spec.relays);
    await Promise.all(Object.entries(spec.clients ?? {}).map(([name, client]) => network.addClient(name, client)));
    return network;
  }

  private constructor(lab: Lab, authority: Authority, resolvConfPath: string) {
    this.#lab = lab;
    this.#authority = authority;
    this.#resolvConfPath = resolvConfPath;
  }

  /** The lines with which any other node can join. */
  get torrc(): string[] {
    return [...TESTING_LINES, this.#authority.torrcLine];
  }

  /** C tor's authority is called `authority`. */
  node(name: string): LabNode {
    const node = this.#nodes.get(name);
    if (!node) throw new Error(`the network has no node called ${name}`);
    return node;
  }

  /** What a relay says of itself, once it has. Only Ramson's authority tells. */
  findDescriptor(name: string): ServerDescriptor | undefined {
    const authority = this.#authority;
    return authority instanceof RamsonAuthority ? authority.descriptorOf(this.node(name).fingerprint) : undefined;
  }

  descriptorOf(name: string): ServerDescriptor {
    const found = this.findDescriptor(name);
    if (!found) throw new Error(`the authority has no descriptor of ${name}`);
    return found;
  }

  /** Changes the line in front of a relay that was given one. */
  reshapeLine(name: string, shape: LineShape): void {
    const forwarder = this.#forwarders.get(name);
    if (!forwarder) throw new Error(`the network has no line to ${name}`);
    forwarder.shape = shape;
  }

  /** Starts relays, and waits until they are listed. After the first consensus that takes up to a voting interval. */
  async addRelays(specs: NetworkSpec['relays']): Promise<void> {
    const relays = await Promise.all(Object.entries(specs).map(([name, spec]) => this.launchRelay(name, spec)));
    const listed = this.#authority.list(relays.map(({ fingerprint }) => fingerprint)).catch((error) => {
      // The cause is more often in a relay's log than in the authority's.
      throw new Error([messageOf(error), ...relays.flatMap(({ daemon }) => unexpectedWarnings(daemon))].join('\n'));
    });
    const endings = relays.map(async ({ daemon }) => {
      throw daemon.failure(`ended (${await daemon.exited}) before it was listed`);
    });
    await Promise.race([listed, ...endings]);
    await Promise.all(relays.map(waitForDirectory));
  }

  /** Starts a relay, and waits only for its identity. This suits a bridge, which is never listed. */
  async launchRelay(name: string, spec: RelaySpec): Promise<LabNode> {
    const relay = await this.#add(name, spec, (ports) =>
      mergeTorrc(relayLines(name, ports, this.#resolvConfPath), spec.isExit ? EXIT_LINES : []),
    );
    if (spec.line) await this.#putBehindLine(relay, spec.line);
    relay.daemon.start();
    await relay.daemon.waitUntil('its fingerprint file', () => relay.readFile('fingerprint').endsWith('\n'));
    return relay;
  }

  async addClient(name: string, spec: NodeSpec): Promise<LabNode> {
    const client = await this.launchClient(name, spec);
    await client.daemon.waitForLog(/Bootstrapped 100%/);
    return client;
  }

  /** Starts a client without waiting for it to bootstrap. */
  async launchClient(name: string, spec: NodeSpec): Promise<LabNode> {
    const client = await this.#add(name, spec, (ports) => [...clientLines(ports), ...this.#authority.clientLines]);
    client.daemon.start();
    return client;
  }

  async #putBehindLine({ daemon, ports }: LabNode, shape: LineShape): Promise<void> {
    const hiddenPort = await this.#lab.freePort();
    this.#forwarders.set(daemon.name, this.#lab.own(await Forwarder.start(ports.or, hiddenPort, shape)));
    daemon.configure(forwardedOrPortLines(ports.or, hiddenPort));
  }

  async #add(name: string, spec: NodeSpec, roleLines: (ports: Ports) => string[]): Promise<LabNode> {
    const node = await LabNode.add(this.#lab, name, spec, (ports) => [...this.torrc, ...roleLines(ports)]);
    this.#nodes.set(name, node);
    return node;
  }
}

/** An exit refuses a previous hop that it does not know, and a client stalls on a guard with nothing to serve. */
async function waitForDirectory(relay: LabNode): Promise<void> {
  // C tor has been backing off while there was no consensus. This makes it try again now.
  if (relay.daemon.program === 'tor') relay.daemon.signal('SIGHUP');
  const count = (pattern: RegExp, ...files: string[]): number =>
    new Set(files.flatMap((file) => relay.readFile(file).match(pattern) ?? [])).size;
  await relay.daemon.waitUntil('it to hold a consensus and its microdescriptors', () => {
    const listed = count(/^m .*/gm, 'cached-microdesc-consensus');
    return listed > 0 && count(/^ntor-onion-key .*/gm, 'cached-microdescs', 'cached-microdescs.new') >= listed;
  });
}
