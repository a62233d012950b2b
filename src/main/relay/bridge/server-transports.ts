import { join } from 'node:path';
import type { Options } from '../../../shared/options/options.ts';
import {
  parseTransportListenAddr,
  parseTransportOptions,
  parseTransportPlugin,
} from '../../../shared/options/transports.ts';
import { type Endpoint, formatEndpoint, isIpv6, parseEndpoint, parseIp } from '../../../shared/policy/address.ts';
import { type Live, Signal } from '../../../shared/util/signal.ts';
import type { Clock } from '../../runtime/clock.ts';
import type { Log } from '../../runtime/log.ts';
import type { StateFile } from '../../runtime/state-file.ts';
import { isUnspecifiedIp } from '../life/own-address.ts';
import { type ServedTransport, type TransportLaunch, TransportProcess } from './transport-process.ts';

const STATE_KEY = 'TransportProxy';

export type TransportOption =
  | 'ServerTransportPlugin'
  | 'ServerTransportListenAddr'
  | 'ServerTransportOptions'
  | 'OutboundBindAddress'
  | 'OutboundBindAddressPT';

/** Where transports hand their clients over. */
export interface Handover {
  readonly orPort: Endpoint;
  readonly extOrPort: Endpoint | undefined;
  readonly cookiePath: string;
}

interface ServerTransportsDeps {
  readonly clock: Clock;
  readonly log: Log;
  readonly state: StateFile;
  readonly options: Live<Pick<Options, TransportOption>>;
  readonly dataDirectory: string;
  /** Undefined while no transport is to run. */
  readonly handover: () => Handover | undefined;
}

/** Keeps the programs of the ServerTransportPlugin lines running. */
export class ServerTransports {
  readonly changed = new Signal();
  readonly #deps: ServerTransportsDeps;
  /** By everything that each was started with, so that a reload restarts only those that it affects. */
  readonly #processes = new Map<string, TransportProcess>();
  #work = Promise.resolve();
  #closed = false;

  constructor(deps: ServerTransportsDeps) {
    this.#deps = deps;
  }

  /** Those that are listening. One that listens on every address is given `ownAddress`. */
  served(ownAddress: string): ServedTransport[] {
    return [...this.#processes.values()].flatMap(({ transports }) => transports.map((one) => at(ownAddress, one)));
  }

  extraInfoLines(ownAddress: string): string[] {
    return [...this.#processes.values()].flatMap(({ transports, info }) => {
      const lines = transports.map((transport) => {
        const { name, endpoint, args } = at(ownAddress, transport);
        return ['transport', name, formatEndpoint(endpoint), ...(args ? [args] : [])].join(' ');
      });
      return lines.length > 0 ? [...lines, ['transport-info', ...info].join(' ')] : [];
    });
  }

  /** Starts and stops programs to match the options and the ports that are open now. */
  configure(): void {
    this.#work = this.#work
      .then(() => this.#reconcile())
      .catch((error) => this.#deps.log.bug('starting pluggable transports', error));
  }

  close(): Promise<void> {
    this.#closed = true;
    this.configure();
    return this.#work;
  }

  async #reconcile(): Promise<void> {
    const handover = this.#closed ? undefined : this.#deps.handover();
    const wanted = new Map(handover ? this.#launches(handover) : []);
    const unwanted = [...this.#processes].filter(([key]) => !wanted.has(key));
    for (const [key] of unwanted) this.#processes.delete(key);
    await Promise.all(unwanted.map(([, process]) => process.close()));
    for (const [key, launch] of wanted) {
      if (this.#processes.has(key)) continue;
      this.#processes.set(key, new TransportProcess(this.#deps, launch, () => this.#transportsChanged()));
    }
    if (unwanted.length > 0 && !this.#closed) this.changed.emit();
  }

  /** Lines that name the same program and arguments share one process. */
  #launches(handover: Handover): [string, TransportLaunch][] {
    const plugins = this.#deps.options.current.ServerTransportPlugin.map(parseTransportPlugin);
    const programs = new Map<string, { names: string[]; command: string; args: readonly string[] }>();
    for (const plugin of plugins) {
      if (plugin.command === undefined) continue;
      const key = JSON.stringify([plugin.command, plugin.args]);
      programs.set(key, { ...plugin, names: [...new Set([...(programs.get(key)?.names ?? []), ...plugin.names])] });
    }
    return [...programs.values()].map((program) => {
      const fixed = this.#environment(program.names, handover);
      const key = JSON.stringify([program, fixed, program.names.map((name) => this.#configuredAddress(name))]);
      const environment = () => ({ ...fixed, TOR_PT_SERVER_BINDADDR: this.#bindAddresses(program.names) });
      return [key, { ...program, environment }];
    });
  }

  #environment(names: readonly string[], { orPort, extOrPort, cookiePath }: Handover): Record<string, string> {
    const { ServerTransportOptions, OutboundBindAddressPT, OutboundBindAddress } = this.#deps.options.current;
    const settings = ServerTransportOptions.map(parseTransportOptions)
      .filter(({ name }) => names.includes(name))
      .flatMap(({ name, pairs }) => pairs.map((pair) => `${name}:${pair.replace(/[:;\\]/g, '\\$&')}`));
    const sources = [...OutboundBindAddressPT, ...OutboundBindAddress].flatMap((text) => parseIp(text) ?? []);
    const [ipv4, ipv6] = [sources.find((ip) => !isIpv6(ip)), sources.find(isIpv6)];
    return {
      TOR_PT_MANAGED_TRANSPORT_VER: '1',
      TOR_PT_STATE_LOCATION: join(this.#deps.dataDirectory, 'pt_state/'),
      TOR_PT_EXIT_ON_STDIN_CLOSE: '1',
      TOR_PT_SERVER_TRANSPORTS: names.join(','),
      TOR_PT_ORPORT: formatEndpoint(orPort),
      TOR_PT_EXTENDED_SERVER_PORT: extOrPort ? formatEndpoint(extOrPort) : '',
      ...(extOrPort && { TOR_PT_AUTH_COOKIE_FILE: cookiePath }),
      ...(settings.length > 0 && { TOR_PT_SERVER_TRANSPORT_OPTIONS: settings.join(';') }),
      ...(ipv4 && { TOR_PT_OUTBOUND_BIND_ADDRESS_V4: ipv4 }),
      ...(ipv6 && { TOR_PT_OUTBOUND_BIND_ADDRESS_V6: `[${ipv6}]` }),
    };
  }

  #configuredAddress(name: string): Endpoint | undefined {
    const lines = this.#deps.options.current.ServerTransportListenAddr.map(parseTransportListenAddr);
    return lines.find((line) => line.name === name)?.endpoint;
  }

  /** A port that a transport once chose is kept for good, since its clients have written it down. */
  #bindAddresses(names: readonly string[]): string {
    const remembered = this.#remembered();
    const addressOf = (name: string): Endpoint =>
      this.#configuredAddress(name) ?? parseEndpoint(remembered.get(name) ?? '') ?? { host: '0.0.0.0', port: 0 };
    return names.map((name) => `${name}-${formatEndpoint(addressOf(name))}`).join(',');
  }

  #remembered(): Map<string, string> {
    const lines = this.#deps.state.getAll(STATE_KEY).map((line) => line.split(' '));
    return new Map(lines.map(([name = '', address = '']) => [name, address]));
  }

  #transportsChanged(): void {
    const { state } = this.#deps;
    const remembered = this.#remembered();
    for (const { transports } of this.#processes.values()) {
      for (const { name, endpoint } of transports) remembered.set(name, formatEndpoint(endpoint));
    }
    state.set(
      STATE_KEY,
      [...remembered].map((pair) => pair.join(' ')),
    );
    this.changed.emit();
  }
}

function at(ownAddress: string, transport: ServedTransport): ServedTransport {
  const { host, port } = transport.endpoint;
  return isUnspecifiedIp(host) ? { ...transport, endpoint: { host: ownAddress, port } } : transport;
}
