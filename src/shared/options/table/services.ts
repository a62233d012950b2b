import { type Endpoint, parseIp, parsePort } from '../../policy/address.ts';
import { bool, choice, count, integer, type Kind, repeated, single } from '../kinds.ts';
import { parseHost, splitUnixPath } from '../ports.ts';
import { ignored, refused, row, type ValuesOf } from '../row.ts';
import { aboutSetting, badValue, type Setting, trimSpace, type Warn } from '../setting.ts';

export interface ServicePort {
  readonly virtualPort: number;
  readonly target: Endpoint | { readonly path: string };
}

const servicePorts = repeated((line) => [parseServicePort(line)]);

/** These follow a `HiddenServiceDir` line, and apply to that service alone. */
export const SERVICE_ROWS = {
  HiddenServiceDir: row(single('Filename', '', String), '', 'Starts a service, whose keys are kept in this folder.'),
  HiddenServiceDirGroupReadable: row(bool, '0', 'Let the group read the folder and its `hostname` file.'),
  HiddenServicePort: row(servicePorts, '', '`PORT [TARGET]`: a port of the service, and where its streams go.'),
  HiddenServiceVersion: row(integer, '-1', 'The protocol version. Only 3 exists.'),
  HiddenServiceMaxStreams: row(count, '0', 'The most streams on one circuit; 0 is no limit.'),
  HiddenServiceMaxStreamsCloseCircuit: row(bool, '0', 'Close the circuit that passes that limit.'),
  HiddenServiceNumIntroductionPoints: row(count, '3', 'How many introduction points to keep, up to 20.'),
  HiddenServiceEnableIntroDoSDefense: row(bool, '0', 'Ask introduction points to limit the rate of introductions.'),
  HiddenServiceEnableIntroDoSRatePerSec: row(count, '25', 'The rate to ask for.'),
  HiddenServiceEnableIntroDoSBurstPerSec: row(count, '200', 'The burst to ask for.'),
  HiddenServiceExportCircuitID: row(choice(['none', 'haproxy']), 'none', 'Tell the target the circuit of a stream.'),
  HiddenServiceOnionBalanceInstance: row(bool, '0', 'Also answer for the Onionbalance frontends in `ob_config`.'),
  ...refused('Ramson has no proof-of-work defence, so the service would run unprotected', {
    HiddenServicePoWDefensesEnabled: row(bool, '0', 'Make clients solve a puzzle when the service is busy.'),
  }),
  ...ignored('a stream to a port that is not offered is refused, and never costs its circuit', {
    HiddenServiceAllowUnknownPorts: row(bool, '0', 'Keep a circuit that asks for a port which is not offered.'),
  }),
  ...ignored('it only tunes the proof-of-work defence', {
    HiddenServicePoWQueueRate: row(count, '250', 'The rate at which solved introductions are served.'),
    HiddenServicePoWQueueBurst: row(count, '2500', 'The burst of the same.'),
  }),
};

export type ServiceOptions = ValuesOf<typeof SERVICE_ROWS>;

export const services: Kind<readonly ServiceOptions[]> = {
  type: 'Virtual',
  repeats: true,
  show: (line) => line,
  read(settings, warn) {
    const groups: Setting[][] = [];
    for (const setting of settings) {
      if (setting.name === 'HiddenServiceDir') groups.push([]);
      (groups.at(-1) ?? badValue(aboutSetting(setting, 'it must follow a HiddenServiceDir line'))).push(setting);
    }
    return groups.map((group) => readService(group, warn));
  },
};

function readService(settings: readonly Setting[], warn: Warn): ServiceOptions {
  const entries = Object.entries(SERVICE_ROWS).map(([name, { kind, initial }]) => {
    const given = settings.filter((setting) => setting.name === name);
    if (given.length === 0 && initial !== '') given.push({ name, value: initial, where: 'the defaults' });
    return [name, kind.read(kind.repeats ? given : given.slice(-1), warn)];
  });
  return Object.fromEntries(entries);
}

/** `PORT`, then optionally `PORT`, `ADDRESS`, `ADDRESS:PORT` or `unix:PATH`. */
export function parseServicePort(line: string): ServicePort {
  const [, portText = '', rest = ''] = /^(\S*)(.*)$/s.exec(trimSpace(line)) ?? [];
  const toPort = (digits: string): number => parsePort(digits) || badValue(`"${digits}" is not a port from 1 to 65535`);
  const virtualPort = toPort(portText);
  const target = trimSpace(rest) || portText;
  const unix = splitUnixPath(target);
  if (unix ? unix.rest !== '' : /\s/.test(target)) badValue('expected a port, and at most one target');
  if (unix) return { virtualPort, target: { path: unix.path } };
  if (/^\d+$/.test(target)) return { virtualPort, target: { host: '127.0.0.1', port: toPort(target) } };
  const ip = parseIp(target);
  if (ip) return { virtualPort, target: { host: ip, port: virtualPort } };
  const [, host = target, digits = portText] = /^(\[.*\]|[^:[]*):(.*)$/.exec(target) ?? [];
  return { virtualPort, target: { host: parseHost(host), port: toPort(digits) } };
}
