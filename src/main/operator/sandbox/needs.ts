import { existsSync, readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { basename, dirname, join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { Options } from '../../../shared/options/options.ts';
import { dataPaths, expandHome } from '../../runtime/data-directory.ts';
import { parseLogLine } from '../logging/log-line.ts';

export type Use =
  /** Read, and never replaced while we run. */
  | 'read'
  /** Read again after an upgrade may have replaced it, though we can do without. */
  | 'reread'
  /** Read again after an editor may have replaced it. */
  | 'reload'
  /** Opened again after it has been moved away. */
  | 'log'
  /** Written beside itself and renamed, and removed at exit. */
  | 'replace'
  | 'socket'
  /** A folder that is all ours. */
  | 'own';

/** A path that the process will use, and what calls for it. */
export interface Need {
  readonly path: string;
  readonly use: Use;
  readonly namedBy: string;
}

/** What Node and the C library read when a thread starts, or when they are asked for a name, a time or a figure. */
const SYSTEM_PATHS = [
  ...['/dev/null', '/dev/urandom', '/proc/self', '/proc/meminfo', '/proc/stat', '/proc/cpuinfo', '/proc/uptime'],
  ...['/proc/loadavg', '/sys/fs/cgroup', '/sys/devices/system/cpu', '/etc/localtime', '/usr/share/zoneinfo'],
  ...['/etc/hosts', '/etc/host.conf', '/etc/gai.conf', '/etc/nsswitch.conf', '/etc/ld.so.cache'],
  '/proc/sys/vm/overcommit_memory',
  // Debian's Node keeps some of its own modules here.
  '/usr/share/nodejs',
];
/** Before version 2.34, glibc loads these to look up a name. */
const NAME_LIBRARIES = ['libnss_files.so.2', 'libnss_dns.so.2', 'libresolv.so.2'];

const needs = (use: Use, namedBy: string, ...paths: (string | undefined)[]): Need[] =>
  paths.flatMap((path) => (path ? [{ path: expandHome(path), use, namedBy }] : []));

export function needsOfOptions(options: Options): Need[] {
  const { data, keys, cache, familyKeys } = dataPaths(options);
  const named = (use: Use, ...names: KeysWithText[]): Need[] =>
    names.flatMap((name) => needs(use, name, options[name]));
  const logs = options.Log.map((line) => parseLogLine(line).target);
  return [
    ...needs('own', 'DataDirectory', data),
    ...needs('own', 'KeyDirectory', keys),
    ...needs('own', 'CacheDirectory', cache),
    ...needs('own', 'HiddenServiceDir', ...options.HiddenServiceOptions.map((one) => one.HiddenServiceDir)),
    ...named('own', 'ClientOnionAuthDir'),
    ...needs('read', 'FamilyKeyDirectory', familyKeys),
    ...named('reread', 'GeoIPFile', 'GeoIPv6File', 'DirPortFrontPage', 'ServerDNSResolvConfFile'),
    ...named('replace', 'PidFile', 'CookieAuthFile', 'ControlPortWriteToFile', 'ExtORPortCookieAuthFile'),
    ...needs('log', 'Log', ...logs.map((target) => (target.is === 'file' ? target.path : undefined))),
    ...(['SocksPort', 'ControlPort', 'ControlSocket'] as const).flatMap((name) =>
      needs('socket', name, ...options[name].map(({ path }) => path && resolve(path))),
    ),
  ];
}

type KeysWithText = { [Name in keyof Options]: Options[Name] extends string | undefined ? Name : never }[keyof Options];

export function needsOfTorrc(paths: readonly string[]): Need[] {
  return needs('reload', 'the configuration', ...paths.filter((path) => existsSync(path)));
}

/** Threads load their code when they start, and parts when they are first wanted. */
export function needsOfProgram(): Need[] {
  const root = fileURLToPath(new URL('../../../../', import.meta.url));
  const own = ['dist', 'build', 'package.json'].map((name) => join(root, name));
  const packages = createRequire(join(root, 'package.json')).resolve.paths('piscina') ?? [];
  return [
    ...needs('read', 'Ramson', ...own, ...packages.filter((path) => basename(path) === 'node_modules')),
    // V8 maps part of the executable into each new thread's heap, and would otherwise copy it.
    ...needs('read', 'Node', process.execPath, ...SYSTEM_PATHS, ...nameLibraries(), ...preloadedModules()),
    ...needs('reread', 'Node', '/etc/resolv.conf'),
  ];
}

function nameLibraries(): string[] {
  const libc = existsSync('/proc/self/maps') && /\/\S*\/libc[.-]\S*$/m.exec(readFileSync('/proc/self/maps', 'latin1'));
  return libc ? NAME_LIBRARIES.map((name) => join(dirname(libc[0]), name)) : [];
}

/** Node runs these again in each thread. */
function preloadedModules(): string[] {
  const flags = [...process.execArgv, process.env.NODE_OPTIONS].join(' ');
  const imported = [...flags.matchAll(/--import[= ](?:file:\/\/)?(\S+)/g)].map(([, path = '']) => path);
  return [...imported, ...Object.keys(createRequire(import.meta.url).cache)];
}
