import type { Duplex } from 'node:stream';
import { OperatorError } from '../../../shared/errors.ts';
import { checkClientPublicKey } from '../../../shared/onion/client-keys.ts';
import { MAX_INTRO_POINTS } from '../../../shared/onion/descriptor/inner.ts';
import type { IntroLimit } from '../../../shared/onion/establish-intro.ts';
import type { ServiceOptions, ServicePort } from '../../../shared/options/table/services.ts';

/** Where the streams to one port of a service go. Of several routes for one port, each stream takes one at random. */
export interface ServiceRoute {
  readonly virtualPort: number;
  readonly target: ServicePort['target'] | ((stream: Duplex) => void);
}

export interface ServiceSettings {
  readonly ports: readonly ServiceRoute[];
  /** X25519 public keys. With none, anyone who knows the address may connect. */
  readonly clients: readonly Buffer[];
  /** The identity keys of the Onionbalance frontends that it answers for. */
  readonly frontends: readonly Buffer[];
  readonly introPointCount: number;
  /** Undefined leaves it to the consensus. */
  readonly introLimit: IntroLimit | undefined;
  /** On one circuit. Zero is no limit. */
  readonly maxStreams: number;
  readonly closesCircuitAtMaxStreams: boolean;
  readonly exportsCircuitId: boolean;
}

export const DEFAULT_SETTINGS: Omit<ServiceSettings, 'ports'> = {
  clients: [],
  frontends: [],
  introPointCount: 3,
  introLimit: undefined,
  maxStreams: 0,
  closesCircuitAtMaxStreams: false,
  exportsCircuitId: false,
};

export function settingsFromTorrc(
  options: ServiceOptions,
  keys: Pick<ServiceSettings, 'clients' | 'frontends'>,
): ServiceSettings {
  const perSecond = options.HiddenServiceEnableIntroDoSRatePerSec;
  const burst = options.HiddenServiceEnableIntroDoSBurstPerSec;
  return {
    ports: options.HiddenServicePort,
    ...keys,
    introPointCount: options.HiddenServiceNumIntroductionPoints,
    introLimit: options.HiddenServiceEnableIntroDoSDefense ? { perSecond, burst } : undefined,
    maxStreams: options.HiddenServiceMaxStreams,
    closesCircuitAtMaxStreams: options.HiddenServiceMaxStreamsCloseCircuit,
    exportsCircuitId: options.HiddenServiceExportCircuitID === 'haproxy',
  };
}

export function checkSettings(settings: ServiceSettings): ServiceSettings {
  const check = (what: string, value: number, min: number, max: number): void => {
    if (Number.isInteger(value) && value >= min && value <= max) return;
    throw new OperatorError(`An onion service's ${what} must be from ${min} to ${max}, not ${value}.`);
  };
  if (settings.ports.length === 0) throw new OperatorError('An onion service needs at least one port.');
  for (const { virtualPort, target } of settings.ports) {
    check('port', virtualPort, 1, 0xffff);
    if ('port' in target) check('target port', target.port, 1, 0xffff);
  }
  check('number of introduction points', settings.introPointCount, 1, MAX_INTRO_POINTS);
  check('stream limit', settings.maxStreams, 0, 0xffff);
  for (const value of Object.values(settings.introLimit ?? {})) check('introduction limit', value, 0, 2 ** 31 - 1);
  for (const client of settings.clients) checkClientPublicKey(client);
  return settings;
}
