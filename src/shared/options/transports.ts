import { type Endpoint, parseEndpoint } from '../policy/address.ts';
import { badValue, splitCommas, wordsOf } from './setting.ts';

/** A program that we run, or the address of one that the operator runs. */
export type TransportPlugin =
  | { readonly names: readonly string[]; readonly command: string; readonly args: readonly string[] }
  | { readonly names: readonly string[]; readonly command?: undefined };

export function isTransportName(text: string): boolean {
  return /^[A-Za-z_]\w{0,63}$/.test(text);
}

export function parseTransportPlugin(line: string): TransportPlugin {
  const [list = '', method = '', command, ...args] = wordsOf(line);
  const names = splitCommas(list).map(checkedName);
  if (command === undefined || names.length === 0) badValue('expected NAMES exec PATH [ARGUMENTS]');
  if (method === 'exec') return { names, command, args };
  if (method !== 'proxy') badValue(`"${method}" is neither exec nor proxy`);
  if (names.length > 1) badValue('an external proxy can have only one transport');
  checkedEndpoint(command);
  return { names };
}

export function parseTransportListenAddr(line: string): { name: string; endpoint: Endpoint } {
  const [name = '', address = ''] = wordsOf(line);
  return { name: checkedName(name), endpoint: checkedEndpoint(address) };
}

export function parseTransportOptions(line: string): { name: string; pairs: readonly string[] } {
  const [name = '', ...pairs] = wordsOf(line);
  // The values are not quoted back, since some are secrets.
  if (pairs.length === 0 || !pairs.every((pair) => pair.indexOf('=') > 0)) badValue('expected NAME KEY=VALUE...');
  return { name: checkedName(name), pairs };
}

function checkedName(name: string): string {
  return isTransportName(name) ? name : badValue(`"${name}" is not a transport's name: use letters, digits and _`);
}

function checkedEndpoint(text: string): Endpoint {
  return parseEndpoint(text) ?? badValue(`"${text}" is not ADDRESS:PORT or [IPV6]:PORT`);
}
