import type { Rows, ValuesOf } from './row.ts';
import type { Setting, Warn } from './setting.ts';
import { ENTRY_ROWS, ONION_ROWS, PATH_ROWS } from './table/client.ts';
import { AUTHORITY_ROWS, DIRECTORY_ROWS } from './table/directory.ts';
import { DEFENCE_ROWS, LINK_ROWS } from './table/network.ts';
import { CONTROL_ROWS, LOG_ROWS, PROCESS_ROWS } from './table/process.ts';
import { BANDWIDTH_ROWS, BRIDGE_ROWS, EXIT_ROWS, RELAY_ROWS, STATISTICS_ROWS } from './table/relay.ts';

/** The release of tor whose options these are. */
export const TOR_VERSION = '0.4.9.11';

const TABLE = {
  ...RELAY_ROWS,
  ...EXIT_ROWS,
  ...BRIDGE_ROWS,
  ...BANDWIDTH_ROWS,
  ...DEFENCE_ROWS,
  ...STATISTICS_ROWS,
  ...PROCESS_ROWS,
  ...LOG_ROWS,
  ...CONTROL_ROWS,
  ...LINK_ROWS,
  ...DIRECTORY_ROWS,
  ...ENTRY_ROWS,
  ...PATH_ROWS,
  ...ONION_ROWS,
  ...AUTHORITY_ROWS,
};

/** Every option, under tor's name. Intervals are in seconds, Msec intervals in milliseconds and sizes in bytes. */
export interface Options extends ValuesOf<typeof TABLE> {}
export type OptionName = keyof Options;

export const OPTION_ROWS: Readonly<Record<OptionName, Rows[string]>> = TABLE;
export const OPTION_NAMES = Object.keys(TABLE) as readonly OptionName[];

/** The lines in force for each option that has been given any. An empty list is an option that was cleared. */
export type Settings = ReadonlyMap<OptionName, readonly Setting[]>;

export function defaultOptions(): Options {
  return readOptions(new Map(), () => {});
}

export function readOptions(settings: Settings, warn: Warn): Options {
  const isTesting = isTestingNetwork(settings);
  const entries = OPTION_NAMES.map((name) => [
    name,
    OPTION_ROWS[name].kind.read(settings.get(name) ?? defaultSettings(name, isTesting), warn),
  ]);
  return Object.fromEntries(entries);
}

export function isTestingNetwork(settings: Settings): boolean {
  return settings.get('TestingTorNetwork')?.[0]?.value === '1';
}

export function defaultSettings(name: OptionName, isTesting: boolean): Setting[] {
  const { initial, testing = initial } = OPTION_ROWS[name];
  const value = isTesting ? testing : initial;
  return value === '' ? [] : [{ name, value, where: 'the defaults' }];
}

export function isRelay({ ORPort, ClientOnly }: Pick<Options, 'ORPort' | 'ClientOnly'>): boolean {
  return ORPort.length > 0 && !ClientOnly;
}

/** The option's default, 2^64 - 1, means that there is none. */
export function hasOwningController({ __OwningControllerFD }: Pick<Options, '__OwningControllerFD'>): boolean {
  return __OwningControllerFD < 2 ** 64;
}

/** The ports on which applications reach the client. */
export const ENTRY_PORTS = ['SocksPort', 'HTTPTunnelPort', 'DNSPort', 'TransPort', 'NATDPort'] as const;

export function isPrivateNetwork(options: Pick<Options, 'DirAuthority' | 'AlternateDirAuthority'>): boolean {
  return options.DirAuthority.length + options.AlternateDirAuthority.length > 0;
}
