import { userInfo } from 'node:os';
import { resolve } from 'node:path';
import { defaultSettings, OPTION_NAMES } from '../../../../shared/options/options.ts';
import { formatEndpoint, parseIp } from '../../../../shared/policy/address.ts';
import { formatTime, SECOND_MS } from '../../../../shared/util/time.ts';
import type { Dormancy } from '../../../client/dormancy.ts';
import type { Bandwidth } from '../../../runtime/bandwidth.ts';
import type { Clock } from '../../../runtime/clock.ts';
import type { GeoIp } from '../../../runtime/geoip.ts';
import { type BoundPort, LISTENER_KINDS, type Listeners } from '../../../runtime/listeners.ts';
import type { Memory } from '../../../runtime/memory.ts';
import { descriptorLimit } from '../../process/privileges.ts';
import { type Configuration, optionNamesAndTypes } from '../../torrc/configuration.ts';
import { CONTROL_VERSION } from '../authentication.ts';
import { FEATURES } from '../commands/process.ts';
import { localTime } from '../describe-client.ts';
import { quote, refuse } from '../syntax.ts';
import type { TrafficTicker } from '../traffic-ticker.ts';
import type { InfoKeys } from './get-info.ts';

interface Deps {
  readonly bandwidth: Pick<Bandwidth, 'read' | 'write'>;
  readonly configuration: Configuration;
  readonly dormancy: Pick<Dormancy, 'current' | 'isIdle'>;
  readonly geoip: GeoIp;
  readonly listeners: Pick<Listeners, 'bound'>;
  readonly memory: Pick<Memory, 'limit'>;
  readonly ticker: Pick<TrafficTicker, 'recent'>;
  readonly clock: Clock;
  readonly eventNames: readonly string[];
  readonly signalNames: readonly string[];
}

export function processInfo(deps: Deps): InfoKeys {
  const { bandwidth, clock, geoip, listeners, memory, ticker } = deps;
  const startedMs = clock.monotonicMs();
  const ports = LISTENER_KINDS.map((kind) => [
    `net/listeners/${kind}`,
    () => listeners.bound(kind).map(describePort).join(' '),
  ]);
  return {
    ...configurationInfo(deps.configuration),
    ...Object.fromEntries(ports),
    version: () => CONTROL_VERSION,
    'events/names': () => deps.eventNames.join(' '),
    'signal/names': () => deps.signalNames.join(' '),
    'features/names': () => FEATURES.join(' '),
    uptime: () => Math.floor((clock.monotonicMs() - startedMs) / SECOND_MS),
    dormant: () => deps.dormancy.isIdle,
    'ramson/dormant': () => deps.dormancy.current,
    'current-time/local': () => localTime(clock.wallMs()).replace(' ', 'T'),
    'current-time/utc': () => formatTime(clock.wallMs()).replace(' ', 'T'),
    'process/pid': () => process.pid,
    'process/uid': () => process.geteuid?.() ?? -1,
    'process/user': userName,
    'process/descriptor-limit': () => descriptorLimit() ?? -1,
    'limits/max-mem-in-queues': () => memory.limit,
    'traffic/read': () => bandwidth.read.bytes,
    'traffic/written': () => bandwidth.write.bytes,
    'bw-event-cache': () => ticker.recent.join(' '),
    'ip-to-country/*': (question: string) => countryOf(geoip, question),
  };
}

function configurationInfo(configuration: Configuration): InfoKeys {
  const [file, defaultsFile] = [configuration.file, configuration.defaultsFile].map((path) =>
    path ? resolve(path) : '',
  );
  return {
    'config-file': () => file,
    'config-defaults-file': () => defaultsFile,
    'config-text': () => configuration.text(),
    'config-can-saveconf': () => configuration.canSave,
    'config/names': () => `${optionNamesAndTypes().join('\n')}\n`,
    'config/defaults': () =>
      OPTION_NAMES.flatMap((name) => defaultSettings(name, false))
        .map(({ name, value }) => `${name} ${quote(value)}\n`)
        .join(''),
  };
}

function describePort({ path, host = '', port = 0 }: BoundPort): string {
  return quote(path === undefined ? formatEndpoint({ host, port }) : `unix:${path}`);
}

function userName(): string {
  try {
    return userInfo().username;
  } catch {
    // A sandbox hides the list of users, and a container may run us under an id that has no name.
    return process.env.USER ?? '';
  }
}

async function countryOf(geoip: GeoIp, question: string): Promise<string | boolean> {
  await geoip.load();
  const family = /^ipv([46])-available$/.exec(question)?.[1];
  if (family) return geoip.digest(family === '4' ? 4 : 6) !== undefined;
  const ip = parseIp(question) ?? refuse(551, 'Invalid address');
  return geoip.digest(ip.includes(':') ? 6 : 4) ? geoip.country(ip) : refuse(551, 'GeoIP data not loaded');
}
