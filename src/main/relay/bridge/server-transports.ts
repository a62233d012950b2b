import type { Options } from '../../../shared/options/options.ts';
import {
  parseTransportListenAddr,
  parseTransportOptions,
  parseTransportPlugin,
} from '../../../shared/options/transports.ts';
import { type Endpoint, formatEndpoint, parseEndpoint } from '../../../shared/policy/address.ts';
import { type Live, Signal } from '../../../shared/util/signal.ts';
import type * as Managed from '../../link/pluggable/managed-transports.ts';
import type { ProcessDeps, TransportProcess } from '../../link/pluggable/transport-process.ts';
import type { TransportMethod } from '../../link/pluggable/transport-report.ts';
import type { StateFile } from '../../runtime/state-file.ts';
import { isUnspecifiedIp } from '../life/own-address.ts';

const STATE_KEY = 'TransportProxy';

export type TransportOption =
  'ServerTransportPlugin' | 'ServerTransportListenAddr' | 'ServerTransportOptions' | Managed.SourceOption;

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

/** Keeps the programs of the ServerTransportPlugin lines running. The code that runs them is loaded for the first line. */
export class ServerTransports {
  readonly changed = new Signal();
  readonly #deps: ServerTransportsDeps;
  #managed: Managed.ManagedTransports | undefined;
  #loading: Promise<void> | undefined;
  #isClosed = false;

  constructor(deps: ServerTransportsDeps) {
    this.#deps = deps;
  }

  /** Those that are listening. One that listens on every address is given `ownAddress`. */
  served(ownAddress: string): TransportMethod[] {
    return this.#processes.flatMap(({ transports }) => transports.map((one) => at(ownAddress, one)));
  }

  extraInfoLines(ownAddress: string): string[] {
    return this.#processes.flatMap(({ transports, info }) => {
      const lines = transports.map((transport) => {
        const { name, endpoint, args } = at(ownAddress, transport);
        return ['transport', name, formatEndpoint(endpoint), ...(args ? [args] : [])].join(' ');
      });
      return lines.length > 0 ? [...lines, ['transport-info', ...info].join(' ')] : [];
    });
  }

  /** Starts and stops programs to match the options and the ports that are open now. */
  configure(): void {
    if (this.#managed) void this.#managed.configure();
    else if (this.#deps.options.current.ServerTransportPlugin.length > 0) {
      this.#loading ??= this.#load().catch((error) => this.#deps.log.bug('loading pluggable transports', error));
    }
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    await this.#managed?.close();
  }

  get #processes(): TransportProcess[] {
    return this.#managed?.all ?? [];
  }

  async #load(): Promise<void> {
    const code = await import('../../link/pluggable/managed-transports.ts');
    if (this.#isClosed) return;
    this.#managed = new code.ManagedTransports(this.#deps, () => this.#launches(code));
    this.#managed.changed.on(() => this.#transportsChanged());
    this.configure();
  }

  #launches({ commonEnvironment, programsOf }: typeof Managed): Managed.Launches {
    const { options, dataDirectory } = this.#deps;
    const handover = this.#deps.handover();
    if (!handover) return [];
    return programsOf(options.current.ServerTransportPlugin.map(parseTransportPlugin)).map((program) => {
      const fixed = {
        ...commonEnvironment(options.current, dataDirectory),
        ...this.#environment(program.names, handover),
      };
      const key = JSON.stringify([program, fixed, program.names.map((name) => this.#configuredAddress(name))]);
      const environment = () => ({ ...fixed, TOR_PT_SERVER_BINDADDR: this.#bindAddresses(program.names) });
      return [key, { ...program, side: 'server', environment }];
    });
  }

  #environment(names: readonly string[], { orPort, extOrPort, cookiePath }: Handover): Record<string, string> {
    const { options } = this.#deps;
    const settings = options.current.ServerTransportOptions.map(parseTransportOptions)
      .filter(({ name }) => names.includes(name))
      .flatMap(({ name, pairs }) => pairs.map((pair) => `${name}:${pair.replace(/[:;\\]/g, '\\$&')}`));
    return {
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
    for (const { transports } of this.#processes) {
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
