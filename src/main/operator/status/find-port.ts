import { existsSync, readFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { OperatorError } from '../../../shared/errors.ts';
import { settle } from '../../../shared/options/adjust.ts';
import type { Options } from '../../../shared/options/options.ts';
import { quoteIfNeeded } from '../../../shared/options/quoting.ts';
import { parseEndpoint } from '../../../shared/policy/address.ts';
import { expandHome } from '../../runtime/data-directory.ts';
import { quote } from '../control/syntax.ts';
import { withAddresses } from '../torrc/host-names.ts';
import { readSources, type Source, type Sources } from '../torrc/load.ts';
import { readTorrcBytes } from '../torrc/read-files.ts';
import { serviceDefaultsPath } from '../torrc/service-defaults.ts';

export type ControlAddress = { readonly path: string } | { readonly host: string; readonly port: number };

const INSTANCE_TORRC = /^\/etc\/tor\/instances\/([A-Za-z0-9]+)\/torrc$/;
const CONTROL_OPTION = /Control|^CookieAuthentication$|^DataDirectory$/;
const LOOPBACK_FOR: Readonly<Record<string, string>> = { '0.0.0.0': '127.0.0.1', '::': '::1' };

/** What the systemd units read before this torrc, if it is one of theirs. */
export function serviceDefaults(torrc: string, path = serviceDefaultsPath()): Source | undefined {
  const instance = INSTANCE_TORRC.exec(resolve(torrc))?.[1];
  if (!instance && resolve(torrc) !== '/etc/tor/torrc') return undefined;
  const name = instance ? `${path}-instances` : path;
  if (!existsSync(name)) return undefined;
  return { name, bytes: Buffer.from(readFileSync(name, 'utf8').replaceAll('@@NAME@@', instance ?? '')) };
}

/** Where a node that was started in any of these ways would listen, Unix sockets first. Never empty. */
export async function findControlPorts(ways: readonly Sources[]): Promise<ControlAddress[]> {
  const configurations = await Promise.all(ways.map(controlOptionsOf));
  const found = new Map(configurations.flatMap(addressesIn).map((address) => [JSON.stringify(address), address]));
  if (found.size > 0) return [...found.values()].sort((a, b) => Number('path' in b) - Number('path' in a));
  const { ControlPort = [], ControlPortWriteToFile } = configurations[0] ?? {};
  const torrc = ways[0]?.torrc.path ?? 'the torrc';
  if (ControlPortWriteToFile && ControlPort.length > 0) {
    throw new OperatorError(`It is not running: no control port can be read from ${ControlPortWriteToFile}.`);
  }
  const lack = ControlPort.length > 0 ? 'does not say which port "ControlPort auto" became' : 'opens no control socket';
  const socket = join(expandHome(configurations[0]?.DataDirectory ?? '~/.tor'), 'control');
  throw new OperatorError(
    `${torrc} ${lack}. Add these lines to it, and reload:\n` +
      `  ControlSocket ${quoteIfNeeded(/\s/.test(socket) ? `unix:${quote(socket)}` : socket)}\n  CookieAuthentication 1`,
  );
}

/** The other options may name files that only the node's user can read, and hosts that we have no need to look up. */
async function controlOptionsOf(sources: Sources): Promise<Options> {
  const lines = [...readSources(sources, []).given].filter(([name]) => CONTROL_OPTION.test(name));
  return settle(await withAddresses(new Map(lines)), () => {}).options;
}

function addressesIn({ ControlSocket, ControlPort, ControlPortWriteToFile }: Options): ControlAddress[] {
  return [...ControlSocket, ...ControlPort].flatMap((spec): ControlAddress[] => {
    if (spec.path !== undefined) return [{ path: expandHome(spec.path) }];
    const endpoints = spec.port === 'auto' ? writtenPorts(ControlPortWriteToFile) : [{ ...spec, port: spec.port }];
    return endpoints.map(({ host, port }) => ({ host: LOOPBACK_FOR[host] ?? host, port }));
  });
}

function writtenPorts(file: string | undefined): { host: string; port: number }[] {
  if (!file || !existsSync(expandHome(file))) return [];
  const lines = readTorrcBytes(expandHome(file)).toString();
  return [...lines.matchAll(/^PORT=(\S+)/gm)].flatMap(([, text = '']) => parseEndpoint(text) ?? []);
}
