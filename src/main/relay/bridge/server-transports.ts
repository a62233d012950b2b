import type { Options } from '../../../shared/options/options.ts';
import {
  parseTransportListenAddr,
  parseTransportOptions,
  parseTransportPlugin,
} from '../../../shared/options/transports.ts';
import { type Endpoint, formatEndpoint, parseEndpoint } from '../../../shared/policy/address.ts';
import { type Live, Signal } from '../../../shared/util/signal.ts';
import {
  commonEnvironment,
  type Launches,
  ManagedTransports,
  programsOf,
  type SourceOption,
} from '../../link/pluggable/managed-transports.ts';
import type { ProcessDeps } from '../../link/pluggable/transport-process.ts';
import type { TransportMethod } from '../../link/pluggable/transport-report.ts';
import type { StateFile } from '../../runtime/state-file.ts';
import { isUnspecifiedIp } from '../life/own-address.ts';

const STATE_KEY = 'TransportProxy';

export type TransportOption =
  'ServerTransportPlugin' | 'ServerTransportListenAddr' | 'ServerTransportOptions' | SourceOption;

/** Where transports hand their clients over. */
export interface Handover {
  readonly orPort: Endpoint;
  readonly extOrPort: Endpoint | undefined;
  readonly cookiePath: string;
}

interface ServerTransportsDeps extends ProcessDeps {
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
  readonly #managed: ManagedTransports;

  constructor(deps: ServerTransportsDeps) {
    this.#deps = deps;
    this.#managed = new ManagedTransports(deps, () => this.#launches());
    this.#managed.changed.on(() => this.#transportsChanged());
  }

  /** Those that are listening. One that listens on every address is given `ownAddress`. */
  served(ownAddress: string): TransportMethod[] {
    return this.#managed.all.flatMap(({ transports }) => transports.map((one) => at(ownAddress, one)));
  }

  extraInfoLines(ownAddress: string): string[] {
    return this.#managed.all.flatMap(({ transports, info }) => {
      const lines = transports.map((transport) => {
        const { name, endpoint, args } = at(ownAddress, transport);
        return ['transport', name, formatEndpoint(endpoint), ...(args ? [args] : [])].join(' ');
      });
      return lines.length > 0 ? [...lines, ['transport-info', ...info].join(' ')] : [];
    });
  }

  /** Starts and stops programs to match the options and the ports that are open now. */
  configure(): void {
    void this.#managed.configure();
  }

  close(): Promise<void> {
    return this.#managed.close();
  }

  #launches(): Launches {
    const handover = this.#deps.handover();
    if (!handover) return [];
    return programsOf(this.#deps.options.current.ServerTransportPlugin.map(parseTransportPlugin)).map((program) => {
      const fixed = this.#environment(program.names, handover);
      const key = JSON.stringify([program, fixed, program.names.map((name) => this.#configuredAddress(name))]);
      const environment = () => ({ ...fixed, TOR_PT_SERVER_BINDADDR: this.#bindAddresses(program.names) });
      return [key, { ...program, side: 'server', environment }];
    });
  }

  #environment(names: readonly string[], { orPort, extOrPort, cookiePath }: Handover): Record<string, string> {
    const { options, dataDirectory } = this.#deps;
    const settings = options.current.ServerTransportOptions.map(parseTransportOptions)
      .filter(({ name }) => names.includes(name))
      .flatMap(({ name, pairs }) => pairs.map((pair) => `${name}:${pair.replace(/[:;\\]/g, '\\$&')}`));
    return {
      ...commonEnvironment(options.current, dataDirectory),
      TOR_PT_SERVER_TRANSPORTS: names.join(','),
      TOR_PT_ORPORT: formatEndpoint(orPort),
      TOR_PT_EXTENDED_SERVER_PORT: extOrPort ? formatEndpoint(extOrPort) : '',
      ...(extOrPort && { TOR_PT_AUTH_COOKIE_FILE: cookiePath }),
      ...(settings.length > 0 && { TOR_PT_SERVER_TRANSPORT_OPTIONS: settings.join(';') }),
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
    for (const { transports } of this.#managed.all) {
      for (const { name, endpoint } of transports) remembered.set(name, formatEndpoint(endpoint));
    }
    state.set(
      STATE_KEY,
      [...remembered].map((pair) => pair.join(' ')),
    );
    this.changed.emit();
  }
}

function at(ownAddress: string, transport: TransportMethod): TransportMethod {
  const { host, port } = transport.endpoint;
  return isUnspecifiedIp(host) ? { ...transport, endpoint: { host: ownAddress, port } } : transport;
}
