import type { Socket } from 'node:net';
import { join } from 'node:path';
import { readIfPresent } from '../runtime/files.ts';
import { Controller } from './controller.ts';
import { type Daemon, type DaemonSpec, mergeTorrc } from './daemon.ts';
import type { Lab } from './lab.ts';
import { type Metrics, readMetrics } from './metrics.ts';
import { type PinnedCircuit, PinnedPaths } from './pinned-paths.ts';
import { LOOPBACK } from './ports.ts';
import { dialSocks, type SocksTarget } from './sockets.ts';

export interface NodeSpec extends Pick<DaemonSpec, 'program' | 'nodeFlags' | 'env' | 'wrapper' | 'command'> {
  /** These replace the lab's own lines for the same options; `+Option ...` adds, and `/Option` removes. */
  torrc?: readonly string[];
  /** Whether it opens a ControlPort and a MetricsPort. By default only C tor does. */
  isObserved?: boolean;
}

export interface Ports {
  or: number;
  dir: number;
  socks: number;
  control: number;
  metrics: number;
}

/** C tor spends most of its start-up reading these, where they are installed. */
const NO_GEOIP = ['GeoIPFile /dev/null', 'GeoIPv6File /dev/null'];

/** A relay, client or authority in a lab. Each has all five ports set aside, whichever of them it opens. */
export class LabNode {
  readonly daemon: Daemon;
  readonly ports: Ports;
  readonly #lab: Lab;
  #controller: { pid: number; connected: Promise<Controller> } | undefined;
  #paths: { controller: Controller; started: Promise<PinnedPaths> } | undefined;

  /** Writes its torrc, but does not start it. */
  static async add(lab: Lab, name: string, spec: NodeSpec, roleLines: (ports: Ports) => string[]): Promise<LabNode> {
    const take = (): Promise<number> => lab.freePort();
    const ports = {
      or: await take(),
      dir: await take(),
      socks: await take(),
      control: await take(),
      metrics: await take(),
    };
    const observation = [
      `ControlPort ${LOOPBACK}:${ports.control}`,
      'CookieAuthentication 1',
      `MetricsPort ${LOOPBACK}:${ports.metrics}`,
      `MetricsPortPolicy accept ${LOOPBACK}`,
    ];
    const isTor = spec.program === 'tor';
    const base = [...roleLines(ports), ...(isTor ? NO_GEOIP : []), ...((spec.isObserved ?? isTor) ? observation : [])];
    return new LabNode(lab, lab.addDaemon({ ...spec, name, torrc: mergeTorrc(base, spec.torrc) }), ports);
  }

  private constructor(lab: Lab, daemon: Daemon, ports: Ports) {
    this.#lab = lab;
    this.daemon = daemon;
    this.ports = ports;
  }

  /** A relay's RSA identity, in hex. */
  get fingerprint(): string {
    const fingerprint = /^\S+ ([0-9A-F]{40})$/m.exec(this.readFile('fingerprint'))?.[1];
    if (!fingerprint) throw this.daemon.failure('has no fingerprint file');
    return fingerprint;
  }

  /** The text of a file in its DataDirectory, or nothing if there is no such file yet. */
  readFile(name: string): string {
    return readIfPresent(join(this.daemon.dataDirectory, name))?.toString('latin1') ?? '';
  }

  /** One connection is shared for as long as the process runs. */
  controller(): Promise<Controller> {
    const { pid, dataDirectory } = this.daemon;
    if (this.#controller?.pid !== pid) {
      const cookiePath = join(dataDirectory, 'control_auth_cookie');
      const attempt = (): Promise<Controller | undefined> =>
        Controller.connect(this.ports.control, cookiePath).catch(() => undefined);
      const connected = this.daemon.waitUntil<Controller>('its control port', attempt);
      this.#controller = { pid, connected: connected.then((controller) => this.#lab.own(controller)) };
    }
    return this.#controller.connected;
  }

  metrics(): Promise<Metrics> {
    return readMetrics(this.ports.metrics);
  }

  /** Opens a stream through this client, on a path of its own choice. */
  dial(target: SocksTarget): Promise<Socket> {
    return dialSocks(this.ports.socks, target);
  }

  /** Has this client build a circuit through exactly these relays. C tor asks each of them for CGO if it is offered. */
  async buildCircuit(path: readonly { fingerprint: string }[]): Promise<PinnedCircuit> {
    const controller = await this.controller();
    if (this.#paths?.controller !== controller) {
      this.#paths = { controller, started: PinnedPaths.start(controller, this.ports.socks) };
    }
    return (await this.#paths.started).build(path.map(({ fingerprint }) => fingerprint));
  }
}
