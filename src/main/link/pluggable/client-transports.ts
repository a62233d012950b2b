// A client's managed transports: pt-spec, sections 3.2.2 and 3.3.2.
import { PeerError } from '../../../shared/errors.ts';
import { bridgesByAddress } from '../../../shared/options/bridges.ts';
import type { Options } from '../../../shared/options/options.ts';
import { type OutgoingProxy, type ProxyOptions, proxyOf } from '../../../shared/options/proxies.ts';
import { type RouteOptions, routeTo } from '../../../shared/options/routes.ts';
import { parseClientPlugin } from '../../../shared/options/transports.ts';
import { formatEndpoint } from '../../../shared/policy/address.ts';
import type { Live } from '../../../shared/util/signal.ts';
import {
  commonEnvironment,
  type Launches,
  ManagedTransports,
  programsOf,
  type SourceOption,
} from './managed-transports.ts';
import type { ProcessDeps } from './transport-process.ts';
import type { TransportMethod } from './transport-report.ts';

export interface ClientTransportsDeps extends ProcessDeps {
  readonly options: Live<RouteOptions & Pick<Options, SourceOption | 'DisableNetwork'>>;
  readonly dataDirectory: string;
}

const SCHEMES = { HTTPSProxy: 'http', Socks4Proxy: 'socks4a', Socks5Proxy: 'socks5' };

/** Runs those programs of the ClientTransportPlugin lines that some bridge needs. */
export class ClientTransports {
  readonly #deps: ClientTransportsDeps;
  readonly #managed: ManagedTransports;

  constructor(deps: ClientTransportsDeps) {
    this.#deps = deps;
    this.#managed = new ManagedTransports(deps, () => this.#launches());
  }

  /** Where the transport listens. It waits for one that is starting. Rejects with a PeerError if there is none. */
  async find(name: string, signal: AbortSignal): Promise<TransportMethod> {
    await this.#managed.configure();
    for (;;) {
      // By its key, so that a program which was started under earlier options is never taken.
      const [key = ''] = this.#launches().find(([, { names }]) => names.includes(name)) ?? [];
      const process = this.#managed.get(key);
      const method = process?.transports.find((offered) => offered.name === name);
      if (method) return method;
      if (!process?.isStarting || signal.aborted)
        throw new PeerError('its program is not running, or does not offer it');
      await this.#nextChange(signal);
    }
  }

  configure(): void {
    void this.#managed.configure();
  }

  close(): Promise<void> {
    return this.#managed.close();
  }

  #nextChange(signal: AbortSignal): Promise<void> {
    return new Promise((resolve) => {
      const wake = (): void => {
        unsubscribe();
        signal.removeEventListener('abort', wake);
        resolve();
      };
      const unsubscribe = this.#managed.changed.on(wake);
      signal.addEventListener('abort', wake);
    });
  }

  #launches(): Launches {
    const options = this.#deps.options.current;
    const proxy = proxyOf(options);
    if (options.DisableNetwork) return [];
    const needed = [...bridgesByAddress(options.Bridge).values()].flatMap(({ address }) => {
      const route = routeTo(options, address);
      return route.is === 'transport' && route.plugin.command !== undefined ? route.name : [];
    });
    const { uri, secrets } = (proxy && proxyUri(options, proxy)) ?? {};
    return programsOf(options.ClientTransportPlugin.map(parseClientPlugin))
      .filter(({ names }) => names.some((name) => needed.includes(name)))
      .map((program) => {
        const environment = {
          ...commonEnvironment(options, this.#deps.dataDirectory),
          TOR_PT_CLIENT_TRANSPORTS: program.names.join(','),
          ...(uri && { TOR_PT_PROXY: uri }),
        };
        const guarding = { isProxied: proxy !== undefined, secrets: secrets ?? [] };
        return [
          JSON.stringify([program, environment]),
          { ...program, ...guarding, side: 'client', environment: () => environment },
        ];
      });
  }
}

/** With the forms in which a program might repeat the credentials. */
function proxyUri(options: ProxyOptions, { option, address }: OutgoingProxy) {
  if (option === 'TCPProxy') return undefined;
  const given: readonly (string | undefined)[] = {
    HTTPSProxy: /^([^:]*)(?::(.*))?$/s.exec(options.HTTPSProxyAuthenticator ?? '')?.slice(1) ?? [],
    Socks4Proxy: [],
    Socks5Proxy: [options.Socks5ProxyUsername, options.Socks5ProxyPassword],
  }[option];
  const parts = given.some(Boolean) ? given.filter((part) => part !== undefined) : [];
  const escaped = parts.map(encodeURIComponent);
  const user = parts.length > 0 ? `${escaped.join(':')}@` : '';
  const secrets = [...escaped, ...parts].filter(Boolean).sort((a, b) => b.length - a.length);
  return { uri: `${SCHEMES[option]}://${user}${formatEndpoint(address)}`, secrets };
}
