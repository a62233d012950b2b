import { accessSync, constants, existsSync, readdirSync, statfsSync, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { messageOf } from '../../../shared/errors.ts';
import { isRelay, type Options } from '../../../shared/options/options.ts';
import { transportPrograms } from '../../../shared/options/transports.ts';
import { dataPaths, expandHome, ownedDirectoryMode } from '../../runtime/data-directory.ts';
import { parseLogLine } from '../logging/log-line.ts';
import { type Finding, finding, formatBytes } from './finding.ts';

/** A directory cache keeps both consensuses, their diffs and every descriptor. */
const WANTED_DISK_BYTES = 500 * 2 ** 20;

const RUNTIME_FOLDER = /^(?:\/var)?\/run\/(?:tor|tor-instances\/[^/]+)$/;

/** Call it as the user that the relay runs as. */
export function examineFiles(options: Options): Finding[] {
  const { data, keys, cache } = dataPaths(options);
  const privateFolders = new Set([
    data,
    keys,
    cache,
    ...options.HiddenServiceOptions.map((s) => expandHome(s.HiddenServiceDir)),
  ]);
  const logFiles = options.Log.flatMap((line) => {
    const { target } = parseLogLine(line);
    return target.is === 'file' ? [target.path] : [];
  });
  const sockets = [...options.ControlSocket, ...options.ControlPort, ...options.SocksPort].map(({ path }) => path);
  const written = [
    ...logFiles,
    options.PidFile,
    options.CookieAuthFile,
    options.ControlPortWriteToFile,
    ...sockets,
  ].filter((path) => path !== undefined);
  const programs = transportPrograms(options).map(({ command }) => command);
  return [
    ...[...privateFolders].flatMap((folder) => examineFolder(folder, privateFolders)),
    ...examineSecrets(keys),
    ...written.map(expandHome).flatMap((path) => examineWritable(path, privateFolders)),
    ...programs.filter((path) => path.includes('/')).flatMap((path) => check(path, constants.X_OK, `run ${path}`)),
    ...examineDisk(cache),
    ...(isRelay(options) && options.BridgeRelay && !existsSync(options.GeoIPFile ?? '')
      ? [finding('warning', 'There is no GeoIPFile, so the bridge cannot count its users. Install tor-geoipdb.')]
      : []),
  ];
}

function examineFolder(path: string, toBeMade: ReadonlySet<string>): Finding[] {
  try {
    if (!statSync(path, { throwIfNoEntry: false })) return examineWritable(path, toBeMade);
    const mode = ownedDirectoryMode(path) & 0o777;
    if (!(mode & 0o027)) return [finding('ok', `${path} has the right owner and permissions.`)];
    return [
      finding('warning', `${path} has mode ${mode.toString(8)}, which lets others in. Starting will correct it.`),
    ];
  } catch (error) {
    return [finding('problem', messageOf(error))];
  }
}

function examineSecrets(keys: string): Finding[] {
  try {
    return readdirSync(keys)
      .filter((name) => name.includes('secret') && statSync(join(keys, name)).mode & 0o077)
      .map((name) => finding('warning', `${join(keys, name)} is a secret, and its mode should be 600.`));
  } catch {
    // What is wrong with the folder itself has been said.
    return [];
  }
}

function examineWritable(path: string, toBeMade: ReadonlySet<string>): Finding[] {
  if (existsSync(path)) return check(path, constants.W_OK, `write ${path}`);
  if (RUNTIME_FOLDER.test(dirname(path)) && !existsSync(dirname(path))) {
    return [finding('note', `${dirname(path)} is not there yet. The systemd unit makes it.`)];
  }
  return toBeMade.has(dirname(path)) ? [] : check(dirname(path), constants.W_OK, `make ${path}`);
}

function check(path: string, right: number, purpose: string): Finding[] {
  try {
    accessSync(path, right);
    return [];
  } catch (error) {
    return [finding('problem', `The relay cannot ${purpose}: ${messageOf(error)}`)];
  }
}

function examineDisk(folder: string): Finding[] {
  if (!existsSync(folder)) return [];
  const { bavail, bsize } = statfsSync(folder);
  const message = `Only ${formatBytes(bavail * bsize)} of disk is free for ${folder}.`;
  return bavail * bsize < WANTED_DISK_BYTES ? [finding('warning', message)] : [];
}
