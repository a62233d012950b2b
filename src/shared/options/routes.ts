import { type Endpoint, formatEndpoint } from '../policy/address.ts';
import { type BridgeLine, bridgesByAddress } from './bridges.ts';
import type { Options } from './options.ts';
import { type OutgoingProxy, PROXY_CREDENTIALS, PROXY_OPTIONS, proxyOf } from './proxies.ts';
import { type ClientPlugin, parseClientPlugin } from './transports.ts';

export const ROUTE_OPTIONS = [
  ...PROXY_OPTIONS,
  ...PROXY_CREDENTIALS,
  'UseBridges',
  'Bridge',
  'ClientTransportPlugin',
] as const;
export type RouteOptions = Pick<Options, (typeof ROUTE_OPTIONS)[number]>;

/** The one way in which the options let us reach an address in the Tor network. */
export type Route = { readonly is: 'direct' } | { readonly is: 'forbidden'; readonly why: string } | Detour;

export type Detour =
  | { readonly is: 'proxy'; readonly proxy: OutgoingProxy }
  | {
      readonly is: 'transport';
      readonly name: string;
      readonly args: BridgeLine['args'];
      readonly plugin: ClientPlugin;
      /** The transport's own way out. */
      readonly proxy: OutgoingProxy | undefined;
    };

export function routeTo(options: RouteOptions, to: Endpoint): Route {
  const proxy = proxyOf(options);
  const plain: Route = proxy ? { is: 'proxy', proxy } : { is: 'direct' };
  if (!options.UseBridges) return plain;
  const bridge = bridgesByAddress(options.Bridge).get(formatEndpoint(to));
  if (!bridge) return { is: 'forbidden', why: 'UseBridges is set, and that is not one of our bridges' };
  const { transport: name, args } = bridge;
  if (name === undefined) return plain;
  const plugin = options.ClientTransportPlugin.map(parseClientPlugin).find(({ names }) => names.includes(name));
  if (!plugin) return { is: 'forbidden', why: `there is no configured transport called "${name}"` };
  // tor lets the transport connect by itself.
  if (proxy?.option === 'TCPProxy') return { is: 'forbidden', why: 'a transport cannot be told to use a TCPProxy' };
  return { is: 'transport', name, args, plugin, proxy };
}

/** For a reload that has failed: whoever has just added bridges or a proxy must not believe that they are in use. */
export function describeKeptRoutes(options: RouteOptions): string {
  const proxy = proxyOf(options)?.option;
  if (options.UseBridges)
    return `Connections still go to the old bridges, ${proxy ? `through the old ${proxy}` : 'with no proxy'}.`;
  if (proxy) return `Connections still go through the old ${proxy}, with no bridge.`;
  return 'Connections to the Tor network are still direct: no bridge or proxy is in use.';
}
