import { type Endpoint, parseEndpoint } from '../policy/address.ts';
import type { Options } from './options.ts';
import { parseHostAndPort } from './proxies.ts';
import { badValue, splitCommas, wordsOf } from './setting.ts';

/** A program that we run, or one that the operator runs. */
type Managed = { readonly names: readonly string[]; readonly command: string; readonly args: readonly string[] };
type External = { readonly names: readonly string[]; readonly command?: undefined };
export type TransportPlugin = Managed | External;
export type ClientPlugin =
  Managed | (External & { readonly protocol: 'socks4' | 'socks5'; readonly endpoint: Endpoint });

export function isTransportName(text: string): boolean {
  return /^[A-Za-z_]\w{0,63}$/.test(text);
}

export function parseTransportPlugin(line: string): TransportPlugin {
  const { names, method, command, args } = splitPlugin(line, ['proxy']);
  if (method === 'exec') return { names, command, args };
  checkedEndpoint(command);
  return { names };
}

export function parseClientPlugin(line: string): ClientPlugin {
  const { names, method, command, args } = splitPlugin(line, ['socks4', 'socks5']);
  if (method === 'exec') return { names, command, args };
  const endpoint = parseHostAndPort(command, 0);
  return endpoint?.port ? { names, protocol: method, endpoint } : badValue(`"${command}" is not HOST:PORT`);
}

/** The programs that these options may have us run, with the option that names each. */
export function transportPrograms(options: Options): { option: string; command: string }[] {
  const plugins = {
    ServerTransportPlugin: options.ServerTransportPlugin.map(parseTransportPlugin),
    ClientTransportPlugin: options.UseBridges ? options.ClientTransportPlugin.map(parseClientPlugin) : [],
  };
  return Object.entries(plugins).flatMap(([option, list]) =>
    list.flatMap(({ command }) => (command === undefined ? [] : { option, command })),
  );
}

function splitPlugin<const Method extends string>(line: string, external: readonly Method[]) {
  const [list = '', word = '', command, ...args] = wordsOf(line);
  const names = splitCommas(list).map(checkedName);
  if (command === undefined || names.length === 0) badValue('expected NAMES exec PATH [ARGUMENTS]');
  const method =
    ['exec' as const, ...external].find((known) => known === word) ??
    badValue(`"${word}" is neither exec nor ${external.join(' nor ')}`);
  if (method !== 'exec' && names.length > 1) badValue('an external proxy can have only one transport');
  return { names, method, command, args };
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
