import { join } from 'node:path';
import { toHex } from '../../shared/bytes/encoding.ts';
import { OperatorError } from '../../shared/errors.ts';
import { SECOND_MS } from '../../shared/util/time.ts';
import { type Clock, sleep } from '../runtime/clock.ts';
import type { WorkerPool } from '../runtime/worker-pool.ts';
import { makeHttpAgent, makeHttpsAgent } from './agents.ts';
import type { ConnectOptions, NodeOptions, OnionServiceOptions, TestnetNode, TorNode } from './api.ts';
import { nodeClosed } from './connect-error.ts';
import { EmbeddedNode } from './embedded-node.ts';
import type { Folder } from './folder.ts';
import type { NodeLine } from './lines.ts';
import type { NodePlan } from './plan.ts';

/** On a test network, how long a node leaves a relay alone after failing to connect to it. */
const REDIAL_MS = SECOND_MS;

export interface MemberDeps {
  readonly folder: Pick<Folder, 'filesOf'>;
  readonly workers: WorkerPool;
  readonly clock: Clock;
  readonly line: NodeLine | undefined;
  readonly onLog: NodeOptions['onLog'];
  /** Every member of the network, this one included. */
  readonly members: readonly Member[];
  /** The fingerprints that the authority goes on listing. */
  readonly keptListed: Set<string>;
  readonly onLaunch?: ((node: EmbeddedNode) => void) | undefined;
}

/** A node of the test network, which keeps its keys and ports while it is stopped and started. */
export class Member implements TestnetNode {
  readonly name: string;
  readonly role: TestnetNode['role'];
  readonly ports: TestnetNode['ports'];
  readonly files: TestnetNode['files'];
  readonly #deps: MemberDeps;
  readonly #hiddenPort: number | undefined;
  #fingerprint: string | undefined;
  /** The latest, which may have stopped. */
  #node: EmbeddedNode | undefined;
  /** Starts and stops, one after another. */
  #changes: Promise<unknown> = Promise.resolve();
  #isClosed = false;

  constructor({ name, role, ports: { hidden, ...ports } }: NodePlan, deps: MemberDeps) {
    const files = deps.folder.filesOf(name);
    this.name = name;
    this.role = role;
    this.ports = ports;
    this.files = ports.control ? { ...files, cookie: join(files.dataDirectory, 'control_auth_cookie') } : files;
    this.#deps = deps;
    this.#hiddenPort = hidden;
  }

  get fingerprint(): string | undefined {
    return this.#fingerprint;
  }

  get orPort(): number | undefined {
    return this.#running && this.ports.or;
  }

  get socksPort(): number | undefined {
    return this.#running?.socksPort;
  }

  async ready(signal?: AbortSignal): Promise<void> {
    return this.#expectRunning().ready(signal);
  }

  async connect(options: ConnectOptions) {
    return this.#expectRunning().connect(options);
  }

  httpAgent(options?: Parameters<TorNode['httpAgent']>[0]) {
    return makeHttpAgent(this, options);
  }

  httpsAgent(options?: Parameters<TorNode['httpsAgent']>[0]) {
    return makeHttpsAgent(this, options);
  }

  async hostOnionService(options: OnionServiceOptions) {
    return this.#expectRunning().hostOnionService(options);
  }

  async start(): Promise<void> {
    const node = await this.launch();
    await Promise.all([node.ready(), sleep(this.#deps.clock, REDIAL_MS)]);
    if (this.role === 'authority' || this.role === 'client') return;
    // One that a controller halted has left the consensus, and comes back with the next.
    const knowsUs = (other: EmbeddedNode) =>
      other.whenKnown([this.#fingerprint ?? ''], node.stopped).catch(() => node.stopped.throwIfAborted());
    await Promise.all(this.#others().map(knowsUs));
  }

  stop(): Promise<void> {
    return this.#inTurn(async () => {
      if (this.#fingerprint && !this.#isClosed) this.#deps.keptListed.add(this.#fingerprint);
      await this.#halt();
    });
  }

  close(): Promise<void> {
    this.#isClosed = true;
    return this.#inTurn(async () => {
      this.#deps.keptListed.delete(this.#fingerprint ?? '');
      await this.#halt();
    });
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** Resolves once its ports are open. */
  launch(): Promise<EmbeddedNode> {
    return this.#inTurn(async () => {
      if (this.#isClosed) throw new OperatorError(`${this.name} has been closed. Only a stopped node can be started.`);
      if (this.#running) return this.#running;
      await this.#node?.close();
      this.#node = await this.#startNode();
      this.#fingerprint = this.#node.fingerprint;
      this.#deps.keptListed.delete(this.#fingerprint ?? '');
      this.#deps.onLaunch?.(this.#node);
      return this.#node;
    });
  }

  get #running(): EmbeddedNode | undefined {
    return this.#node?.stopped.aborted ? undefined : this.#node;
  }

  #expectRunning(): EmbeddedNode {
    if (this.#running && !this.#isClosed) return this.#running;
    throw nodeClosed(`The node has been ${this.#isClosed ? 'closed' : 'stopped'}.`);
  }

  #others(): EmbeddedNode[] {
    return this.#deps.members.flatMap((member) => (member !== this && member.#running) || []);
  }

  async #startNode(): Promise<EmbeddedNode> {
    const { line, workers, onLog } = this.#deps;
    const node = await EmbeddedNode.start({ path: this.files.torrc }, { workers, onLog, isOperated: true });
    if (!line) return node;
    node.running.core.outbound.linkDialled.on(line.noteDial);
    if (!this.ports.or || !this.#hiddenPort) return node;
    try {
      node.own(await line.forward(this.ports.or, this.#hiddenPort));
      return node;
    } catch (error) {
      await node.close();
      throw new OperatorError(`Could not open the ORPort of ${this.name}, ${this.ports.or}.`, { cause: error });
    }
  }

  /** A stream opened next must not be given a circuit whose DESTROY is still on its way. */
  async #halt(): Promise<void> {
    await this.#node?.close();
    const circuits = this.#others().flatMap(({ running }) => [...running.client.builder.circuits.values()]);
    const broken = circuits.filter(
      ({ path, origin }) => !origin.ending && path.some(({ rsaId }) => toHex(rsaId) === this.#fingerprint),
    );
    await Promise.all(broken.map(({ closed }) => new Promise((resolve) => closed.on(resolve))));
  }

  #inTurn<T>(change: () => Promise<T>): Promise<T> {
    const done = this.#changes.then(change);
    this.#changes = done.catch(() => {});
    return done;
  }
}
