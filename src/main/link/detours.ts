import { NO_BYTES } from '../../shared/bytes/encoding.ts';
import { codeOf, messageOf, PeerError } from '../../shared/errors.ts';
import type { OutgoingProxy, ProxyOptions } from '../../shared/options/proxies.ts';
import type { Detour } from '../../shared/options/routes.ts';
import { type Endpoint, formatEndpoint } from '../../shared/policy/address.ts';
import { ProxyHandshake, type ProxySteps } from '../../shared/proxy/handshake.ts';
import { haproxy, httpConnect, socks4, socks5, transportSocks } from '../../shared/proxy/protocols.ts';
import { MINUTE_MS } from '../../shared/util/time.ts';
import { Sensitive } from '../runtime/log.ts';
import type { DetourRequest } from '../runtime/outbound.ts';
import type { Tunnel } from '../runtime/tunnel.ts';
import { ClientTransports, type ClientTransportsDeps } from './pluggable/client-transports.ts';

const PATIENCE_MS = 2 * MINUTE_MS;
const WARNING_INTERVAL_SECONDS = 60;

/** Opens connections through proxies and pluggable transports. Whatever fails ends that connection, and nothing else. */
export class Detours {
  readonly #deps: ClientTransportsDeps;
  readonly #transports: ClientTransports;
  readonly #unsubscribe: () => void;

  constructor(deps: ClientTransportsDeps) {
    this.#deps = deps;
    this.#transports = new ClientTransports(deps);
    this.#unsubscribe = deps.options.changed.on(() => this.#transports.configure());
  }

  open({ tunnel, to, route, dial }: DetourRequest): void {
    if (tunnel.destroyed) return;
    const ended = new AbortController();
    const timer = this.#deps.clock.after(PATIENCE_MS, () => tunnel.destroy(new PeerError('it did not answer in time')));
    const warn = (error: Error): void => this.#warn(route, to, error);
    const end = (): void => {
      timer.cancel();
      ended.abort();
      tunnel.off('error', warn).off('close', end);
    };
    tunnel.on('error', warn).on('close', end).prependOnceListener('connect', end);
    this.#plan(route, to, ended.signal)
      .then(({ first, steps }) => {
        tunnel.once('reached', () => this.#shakeHands(tunnel, new ProxyHandshake(steps)));
        dial(first);
      })
      .catch((error) => this.#fail(tunnel, error));
  }

  close(): Promise<void> {
    this.#unsubscribe();
    return this.#transports.close();
  }

  async #plan(route: Detour, to: Endpoint, signal: AbortSignal): Promise<{ first: Endpoint; steps: ProxySteps }> {
    if (route.is === 'proxy') {
      if (route.proxy.address.port === 0) throw new PeerError('its line gives no port');
      return { first: route.proxy.address, steps: stepsFor(route.proxy, this.#deps.options.current, to) };
    }
    const { name, plugin, args } = route;
    const { endpoint, protocol = 'socks5' } =
      plugin.command === undefined ? plugin : await this.#transports.find(name, signal);
    return { first: endpoint, steps: transportSocks(protocol, to, args) };
  }

  #shakeHands(tunnel: Tunnel, handshake: ProxyHandshake): void {
    const hangUp = (): void => void tunnel.destroy(new PeerError('it closed the connection'));
    const read = (): void => {
      for (let bytes = tunnel.read(); bytes && !tunnel.destroyed; bytes = tunnel.read()) receive(bytes);
    };
    const open = (): void => {
      tunnel.off('readable', read).off('end', hangUp);
      // Node takes a tick to notice that nobody waits for 'readable'.
      process.nextTick(() => tunnel.destroyed || tunnel.open());
    };
    const receive = (bytes: Buffer): void => {
      try {
        const outgoing = handshake.receive(bytes);
        const isLast = handshake.isDone;
        // The link takes the descriptor over, so nothing may be left in Node's hands.
        if (outgoing.length > 0) tunnel.write(outgoing, (error) => isLast && !error && open());
        else if (isLast) open();
      } catch (error) {
        this.#fail(tunnel, error);
      }
    };
    tunnel.on('readable', read).on('end', hangUp);
    receive(NO_BYTES);
  }

  #fail(tunnel: Tunnel, error: unknown): void {
    if (!(error instanceof PeerError)) this.#deps.log.bug('connecting through a proxy', error);
    tunnel.destroy(error instanceof Error ? error : new Error(messageOf(error)));
  }

  #warn(route: Detour, to: Endpoint, error: Error): void {
    const who =
      route.is === 'proxy'
        ? `The ${route.proxy.option} at ${formatEndpoint(route.proxy.address)}`
        : `The transport "${route.name}"`;
    const code = codeOf(error);
    const why = code ? `our connection to it failed (${code})` : error.message;
    const parts = [`${who} did not connect us to `, new Sensitive(formatEndpoint(to)), `: ${why}.`];
    // The causes are a bounded set of our own phrases.
    this.#deps.log.limited(`${who} ${why}`, WARNING_INTERVAL_SECONDS, 'warn', 'net', ...parts);
  }
}

function stepsFor({ option }: OutgoingProxy, options: ProxyOptions, to: Endpoint): ProxySteps {
  if (option === 'TCPProxy') return haproxy(to);
  if (option === 'Socks4Proxy') return socks4(to);
  if (option === 'HTTPSProxy') return httpConnect(to, options.HTTPSProxyAuthenticator);
  const { Socks5ProxyUsername: username, Socks5ProxyPassword: password = '' } = options;
  return socks5(to, username ? { username: Buffer.from(username), password: Buffer.from(password) } : undefined);
}
