import { isLoopbackIp } from '../policy/address.ts';
import { isRelay, type OptionName, type Options, readOptions, type Settings } from './options.ts';
import { type Warn, wordsOf } from './setting.ts';

type NumberOption = { [Name in OptionName]: Options[Name] extends number ? Name : never }[OptionName];

export const LARGEST_BANDWIDTH = 2 ** 31 - 1;
export const BANDWIDTHS = [
  'BandwidthRate',
  'BandwidthBurst',
  'RelayBandwidthRate',
  'RelayBandwidthBurst',
  'MaxAdvertisedBandwidth',
  'PerConnBWRate',
  'PerConnBWBurst',
] as const;
const LEAST_RELAY_MEMORY = 64 * 2 ** 20;
const LEAST_CONNECTION_MEMORY = 4 * 2 ** 20;
const LEAST_HEARTBEAT_SECONDS = 30 * 60;
const MOST_DIRTINESS_SECONDS = 30 * 86_400;
const LEAST_CIRCUIT_SECONDS = 10;

/** The options as they take effect: what tor fills in or brings into range is done here, in `settings` too. */
export function settle(given: Settings, warn: Warn): { settings: Settings; options: Options } {
  const asked = readOptions(given, warn);
  const settings = new Map(given);
  const set = (name: OptionName, value: string | number): void => {
    settings.set(name, [{ name, value: String(value), where: given.get(name)?.[0]?.where ?? 'the defaults' }]);
  };
  const clamp = (name: NumberOption, least: number, most = Number.POSITIVE_INFINITY): void => {
    const value = Math.min(Math.max(asked[name], least), most);
    if (value === asked[name]) return;
    warn(`${name} is too ${value > asked[name] ? 'low' : 'high'}; using ${value}.`);
    set(name, value);
  };

  if (isRelay(asked) && asked.Nickname === undefined) set('Nickname', 'Unnamed');
  if (asked.PathsNeededToBuildCircuits >= 0) clamp('PathsNeededToBuildCircuits', 0.25, 0.95);
  clamp('MaxCircuitDirtiness', LEAST_CIRCUIT_SECONDS, MOST_DIRTINESS_SECONDS);
  if (asked.CircuitStreamTimeout > 0) clamp('CircuitStreamTimeout', LEAST_CIRCUIT_SECONDS);
  if (asked.HeartbeatPeriod > 0 && !asked.TestingTorNetwork) clamp('HeartbeatPeriod', LEAST_HEARTBEAT_SECONDS);
  for (const [name, value] of bandwidthsInEffect(asked)) if (value !== asked[name]) set(name, value);
  if (asked.FascistFirewall && asked.ReachableAddresses.length === 0) {
    if (asked.FirewallPorts.length > 0) set('ReachableAddresses', asked.FirewallPorts.map((p) => `*:${p}`).join(','));
    else {
      if (asked.ReachableDirAddresses.length === 0) set('ReachableDirAddresses', '*:80');
      if (asked.ReachableORAddresses.length === 0) set('ReachableORAddresses', '*:443');
    }
  }
  if (asked.BridgeRelay && asked.DirPort.length > 0) {
    warn('A bridge cannot have a DirPort; turning it off.');
    settings.delete('DirPort');
  }
  const options = readOptions(settings, () => {});
  return { settings, options: { ...options, ...unsavedChanges(options, warn) } };
}

function bandwidthsInEffect(asked: Options): Map<NumberOption, number> {
  // "2 GB" is one byte past what a descriptor can say, and is let through as that.
  const capped = (name: NumberOption): number => asked[name] - (asked[name] === LARGEST_BANDWIDTH + 1 ? 1 : 0);
  const rate = capped('RelayBandwidthRate') || capped('RelayBandwidthBurst');
  const burst = capped('RelayBandwidthBurst') || rate;
  return new Map<NumberOption, number>(BANDWIDTHS.map((name) => [name, capped(name)]))
    .set('RelayBandwidthRate', rate)
    .set('RelayBandwidthBurst', burst)
    .set('BandwidthRate', Math.max(capped('BandwidthRate'), rate))
    .set('BandwidthBurst', Math.max(capped('BandwidthBurst'), burst));
}

/** These take effect, but the configuration still reads back as it was written. */
function unsavedChanges(options: Options, warn: Warn): Partial<Options> {
  const isTooSmall = isRelay(options) && options.MaxMemInQueues > 0 && options.MaxMemInQueues < LEAST_RELAY_MEMORY;
  if (isTooSmall) warn('MaxMemInQueues must be at least 64 MB on a relay; using that.');
  const holdsTooFew = options.MaxMemInConnections > 0 && options.MaxMemInConnections < LEAST_CONNECTION_MEMORY;
  if (holdsTooFew) warn('MaxMemInConnections must be at least 4 MB; using that.');
  const passwords = options.HashedControlPassword.length + options.__HashedControlSessionPassword.length;
  const ControlPort = options.ControlPort.filter(({ host }) => {
    if (options.CookieAuthentication || passwords > 0 || host === undefined || isLoopbackIp(host)) return true;
    warn(`Not opening the ControlPort on ${host}: other hosts could reach it, and it has no authentication.`);
    return false;
  });
  return {
    ControlPort,
    ...(isTooSmall && { MaxMemInQueues: LEAST_RELAY_MEMORY }),
    ...(holdsTooFew && { MaxMemInConnections: LEAST_CONNECTION_MEMORY }),
    ...(options.NoExec && {
      ServerTransportPlugin: options.ServerTransportPlugin.filter((line) => wordsOf(line)[1] !== 'exec'),
      ClientTransportPlugin: options.ClientTransportPlugin.filter((line) => wordsOf(line)[1] !== 'exec'),
    }),
    ...(options.HiddenServiceSingleHopMode && { UseEntryGuards: false, LearnCircuitBuildTimeout: false }),
    ...(options.ClientOnly && { ORPort: [], DirPort: [], ExtORPort: [] }),
  };
}
