import { setMaxListeners } from 'node:events';
import type { Duplex } from 'node:stream';
import { toHex } from '../../shared/bytes/encoding.ts';
import { OperatorError } from '../../shared/errors.ts';
import { loadNative } from '../../shared/native/load.ts';
import { hasOwningController, type Options } from '../../shared/options/options.ts';
import { type RunningNode, startNode } from '../node/node.ts';
import { Logging } from '../operator/logging/logging.ts';
import { Configuration } from '../operator/torrc/configuration.ts';
import type { Source } from '../operator/torrc/load.ts';
import { type Clock, SystemClock } from '../runtime/clock.ts';
import { prepareDataPaths } from '../runtime/data-directory.ts';
import { Log } from '../runtime/log.ts';
import type { WorkerPool } from '../runtime/worker-pool.ts';
import { makeHttpAgent, makeHttpsAgent } from './agents.ts';
import type { ConnectOptions, NodeOptions, OnionService, OnionServiceOptions, TorNode, TorStream } from './api.ts';
import { handOver } from './as-socket.ts';
import { nodeClosed } from './connect-error.ts';
import { Connector } from './connector.ts';
import { operate } from './operated.ts';
import { unlessAborted } from './waiting.ts';

/** These act on a whole process, which a node inside another program does not own. */
const PROCESS_OPTIONS = ['User', 'RunAsDaemon', 'PidFile', 'ControlPort', 'ControlSocket', 'MetricsPort'] as const;

interface EmbeddingOptions extends NodeOptions {
  readonly workers?: WorkerPool;
  /** The test network wrote the torrc, and its ControlPort and MetricsPort are to be served. */
  readonly isOperated?: boolean;
}

/** A node inside this process, as the library and the test network run them. */
export class EmbeddedNode implements TorNode {
  readonly running: RunningNode;
  readonly #clock: Clock;
  readonly #logging: Logging;
  readonly #closed = new AbortController();
  readonly #connector: Connector;
  readonly #parts: { close(): unknown }[] = [];
  #closing: Promise<void> | undefined;

  static async start(torrc: Source, options: EmbeddingOptions): Promise<EmbeddedNode> {
    const log = makeLog(options.onLog);
    const clock = new SystemClock((error) => log.bug('running a timer', error));
    const native = loadNative();
    const logging = new Logging({ log, clock, system: native.system, console: { fd: 1, severity: undefined } });
    try {
      const configured = await Configuration.open({ torrc, commandLine: [] }, log);
      if (!options.isOperated) checkEmbeddable(configured.options.current);
      if (hasOwningController(configured.options.current))
        throw new OperatorError('__OwningControllerFD works only with the ramson command, not inside another program.');
      if (configured.options.current.Sandbox)
        log.warn('config', 'Sandbox: nothing is confined inside another program.');
      prepareDataPaths(configured.options.current, log);
      await logging.configure(configured.options.current);
      const deps = { log, clock, native, publicNetwork: options.publicNetwork ?? false, workers: options.workers };
      const node = new EmbeddedNode(await startNode(configured.options, deps), clock, logging);
      node.running.mustStop.on((why) => {
        log.err('general', why);
        void node.#stop(why);
      });
      if (options.isOperated) await node.#operate(configured);
      return node;
    } catch (error) {
      logging.close();
      throw error;
    }
  }

  private constructor(running: RunningNode, clock: Clock, logging: Logging) {
    this.running = running;
    this.#clock = clock;
    this.#logging = logging;
    this.#connector = new Connector({ running, stopped: this.stopped, ready: (signal) => this.ready(signal) });
    setMaxListeners(0, this.stopped);
  }

  get stopped(): AbortSignal {
    return this.#closed.signal;
  }

  get fingerprint(): string | undefined {
    return this.running.relay && toHex(this.running.relay.keys.identity.rsaId);
  }

  get orPort(): number | undefined {
    return this.running.listeners.bound('or').find(({ port }) => port)?.port;
  }

  get socksPort(): number | undefined {
    return this.running.listeners.bound('socks').find(({ port }) => port)?.port;
  }

  ready(signal?: AbortSignal): Promise<void> {
    return this.#whenDirectory((directory) => directory.hasEnoughForCircuits, signal);
  }

  /** Resolves once it can build circuits through each of the relays with these fingerprints. */
  whenKnown(fingerprints: readonly string[], signal?: AbortSignal): Promise<void> {
    const rsaIds = fingerprints.map((fingerprint) => Buffer.from(fingerprint, 'hex'));
    return this.#whenDirectory(({ relays }) => rsaIds.every((rsaId) => relays.byRsaId(rsaId)?.hasDescriptor), signal);
  }

  /** Closes the part when the node stops, for whatever reason. */
  own(part: { close(): unknown }): void {
    if (this.stopped.aborted) part.close();
    else this.#parts.push(part);
  }

  async #whenDirectory(holds: (directory: RunningNode['directory']) => boolean, signal?: AbortSignal): Promise<void> {
    const { directory, dormancy } = this.running;
    dormancy.noteActivity();
    let stop = (): void => {};
    const held = new Promise<void>((resolve) => {
      stop = directory.changed.on(() => holds(directory) && resolve());
      if (holds(directory)) resolve();
    });
    await unlessAborted(held, signal, this.#closed.signal).finally(stop);
  }

  connect(options: ConnectOptions): Promise<TorStream> {
    return this.#connector.connect(options);
  }

  httpAgent(options?: Parameters<TorNode['httpAgent']>[0]) {
    return makeHttpAgent(this, options);
  }

  httpsAgent(options?: Parameters<TorNode['httpsAgent']>[0]) {
    return makeHttpsAgent(this, options);
  }

  async hostOnionService({ ports, directory, signal }: OnionServiceOptions): Promise<OnionService> {
    const { services } = this.running.onion;
    const routes = Object.entries(ports).map(([virtualPort, target]) => ({
      virtualPort: Number(virtualPort),
      target:
        typeof target === 'function'
          ? (stream: Duplex) => target(handOver(stream, this.#clock, this.stopped))
          : { host: '127.0.0.1', port: target },
    }));
    const service = services.add({ ports: routes, directory });
    const close = (): void => void (services.get(service.address) === service && services.remove(service.address));
    try {
      await unlessAborted(service.whenReachable(), signal);
    } catch (error) {
      close();
      throw error;
    }
    return { address: `${service.address}.onion`, close, [Symbol.dispose]: close };
  }

  close(): Promise<void> {
    return this.#stop('The node has been closed.');
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #operate(configuration: Configuration): Promise<void> {
    try {
      const operator = await operate({ node: this.running, configuration, logging: this.#logging });
      this.own(operator);
      void operator.halted.then(() => this.#stop('A controller has stopped the node.'));
    } catch (error) {
      await this.close();
      throw error;
    }
  }

  #stop(why: string): Promise<void> {
    this.#closed.abort(nodeClosed(why));
    this.#closing ??= this.#closeParts();
    return this.#closing;
  }

  async #closeParts(): Promise<void> {
    for (const part of this.#parts) await part.close();
    await this.running.close();
    this.#logging.close();
  }
}

/** A log that hands its notices and worse to the program, whatever sinks it gets. */
export function makeLog(onLog: NodeOptions['onLog']): Log {
  const log = new Log();
  log.tap({
    wants: (severity) => severity !== 'debug' && severity !== 'info',
    write: ({ severity, message }) => severity !== 'debug' && severity !== 'info' && onLog?.({ severity, message }),
  });
  return log;
}

function checkEmbeddable(options: Options): void {
  // The default is that of a daemon, whose keys a program must not take by accident.
  if (!options.DataDirectory) throw new OperatorError('A node inside a program needs a DataDirectory line.');
  const refused = PROCESS_OPTIONS.find((name) => [options[name]].flat().some(Boolean));
  if (refused) throw new OperatorError(`${refused} works only with the ramson command, not inside another program.`);
}
