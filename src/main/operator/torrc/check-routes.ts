import { parseBridgeLine } from '../../../shared/options/bridges.ts';
import { isRelay } from '../../../shared/options/options.ts';
import { PROXY_OPTIONS, parseProxy } from '../../../shared/options/proxies.ts';
import { badValue } from '../../../shared/options/setting.ts';
import { parseClientPlugin } from '../../../shared/options/transports.ts';
import { formatEndpoint } from '../../../shared/policy/address.ts';
import type { Review } from './review.ts';

const MAX_CREDENTIAL_BYTES = { HTTPSProxyAuthenticator: 511, Socks5ProxyUsername: 255, Socks5ProxyPassword: 255 };

/** The options that say how the network is reached: proxies, bridges and their transports. */
export function checkRoutes(review: Review): void {
  checkProxies(review);
  checkBridges(review);
}

function checkProxies(review: Review): void {
  const { options } = review;
  const given = PROXY_OPTIONS.filter((name) => options[name]);
  for (const name of given) {
    const [proxy] = review.eachLine(name, (text) => parseProxy(name, text));
    review.warnIf(proxy?.address.port === 0, name, 'it has no port, so no relay can be reached');
    review.rejectIf(name !== given[0], name, `only one proxy can be used, and ${given[0]} is set too`);
  }
  for (const [name, option] of [
    ['HTTPSProxyAuthenticator', 'HTTPSProxy'],
    ['Socks5ProxyUsername', 'Socks5Proxy'],
    ['Socks5ProxyPassword', undefined],
  ] as const) {
    const most = MAX_CREDENTIAL_BYTES[name];
    review.rejectIf(Buffer.byteLength(options[name] ?? '') > most, name, `it must be at most ${most} bytes`);
    review.warnIf(option && options[name] && !options[option], name, `it has no effect without ${option}`);
  }
  const isHalfGiven = !options.Socks5ProxyUsername !== !options.Socks5ProxyPassword;
  review.rejectIf(isHalfGiven, 'Socks5ProxyUsername', 'it and Socks5ProxyPassword go together');
}

function checkBridges(review: Review): void {
  const { options } = review;
  const bridges = review.eachLine('Bridge', parseBridgeLine);
  const proxy = PROXY_OPTIONS.find((name) => options[name]);
  const offered = review
    .eachLine('ClientTransportPlugin', (line) => {
      const { command, names } = parseClientPlugin(line);
      if (command === undefined && proxy)
        badValue(`a transport that Ramson does not run cannot be made to use ${proxy}`);
      review.warnIf(command && options.NoExec, 'NoExec', `it keeps ${command} from running`);
      return command && options.NoExec ? [] : names;
    })
    .flat();
  if (!options.UseBridges) {
    review.warnIf(bridges.length > 0, 'Bridge', 'no bridge is used without UseBridges 1');
    return;
  }
  review.rejectIf(isRelay(options), 'UseBridges', 'a relay must be able to reach every other relay');
  review.rejectIf(!options.EntryNodes.isEmpty, 'UseBridges', 'it cannot be set together with EntryNodes');
  review.rejectIf(!options.UseEntryGuards, 'UseBridges', 'it needs UseEntryGuards 1');
  review.rejectIf(options.Bridge.length === 0, 'UseBridges', 'it needs at least one Bridge line');
  const addresses = new Set(bridges.map(({ address }) => formatEndpoint(address)));
  review.warnIf(addresses.size < bridges.length, 'Bridge', 'two lines have the same address, and the later is used');
  for (const name of new Set(bridges.flatMap(({ transport }) => transport ?? []))) {
    const unusable = `the bridges that need "${name}" cannot be used`;
    review.warnIf(!offered.includes(name), 'Bridge', `${unusable}: no ClientTransportPlugin offers it`);
    review.warnIf(proxy === 'TCPProxy', 'Bridge', `${unusable}: a transport cannot be told to use a TCPProxy`);
  }
}
