import { bridgesByAddress } from '../../../shared/options/bridges.ts';
import { isRelay, type Options } from '../../../shared/options/options.ts';
import { proxyOf } from '../../../shared/options/proxies.ts';
import { routeTo } from '../../../shared/options/routes.ts';
import { formatEndpoint } from '../../../shared/policy/address.ts';
import { type Finding, finding } from './finding.ts';

/** It connects to nothing, and names no bridge. */
export function examineRoutes(options: Options): Finding[] {
  const proxy = proxyOf(options);
  const findings: Finding[] = [];
  if (proxy) {
    const rest = isRelay(options) ? " An exit's streams and DNS do not go through it." : '';
    const where = `the ${proxy.option} at ${formatEndpoint(proxy.address)}`;
    findings.push(finding('note', `It reaches the Tor network only through ${where}.${rest}`));
  }
  const bridges = options.UseBridges ? [...bridgesByAddress(options.Bridge).values()] : [];
  if (bridges.length === 0) return findings;
  const usable = bridges.filter(({ address }) => routeTo(options, address).is !== 'forbidden').length;
  findings.push(
    usable === 0
      ? finding('problem', 'None of its bridges can be used, so it will connect to nothing.')
      : finding('ok', `It enters the network only through bridges, and can use ${usable} of ${bridges.length}.`),
  );
  return findings;
}
