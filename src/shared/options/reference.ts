import type { Row, Rows } from './row.ts';
import { ENTRY_ROWS, ONION_ROWS, PATH_ROWS } from './table/client.ts';
import { AUTHORITY_ROWS, DIRECTORY_ROWS } from './table/directory.ts';
import { DEFENCE_ROWS, LINK_ROWS } from './table/network.ts';
import { CONTROL_ROWS, LOG_ROWS, PROCESS_ROWS } from './table/process.ts';
import { BANDWIDTH_ROWS, BRIDGE_ROWS, EXIT_ROWS, RELAY_ROWS, STATISTICS_ROWS } from './table/relay.ts';
import { SERVICE_ROWS } from './table/services.ts';

type Section = readonly [title: string, rows: Rows, preface?: string];

/** Every option by subject, as the manual, its reference page and `ramson help` give them. */
export const OPTION_SECTIONS: readonly Section[] = [
  ['Relay', RELAY_ROWS],
  ['Exit', EXIT_ROWS],
  ['Bridge', BRIDGE_ROWS],
  ['Bandwidth', BANDWIDTH_ROWS],
  ['Memory and defences', DEFENCE_ROWS, 'For the DoS options, 0 and `auto` follow the consensus.'],
  ['Statistics', STATISTICS_ROWS],
  ['Process and files', PROCESS_ROWS],
  ['Log', LOG_ROWS],
  ['Control port and metrics', CONTROL_ROWS],
  ['Connections and scheduling', LINK_ROWS],
  ['Directory', DIRECTORY_ROWS],
  ['Client ports', ENTRY_ROWS],
  ['Client paths', PATH_ROWS],
  ['Onion services', ONION_ROWS],
  ['Each onion service', SERVICE_ROWS, 'These apply to the `HiddenServiceDir` line above them.'],
  ['Directory authorities', AUTHORITY_ROWS],
];

const VALUE_NAMES: Readonly<Record<string, string>> = {
  Boolean: '0, 1',
  'Boolean+Auto': '0, 1, auto',
  Integer: 'number',
  SignedInteger: 'number',
  Float: 'decimal',
  DataSize: 'size',
  TimeInterval: 'time',
  TimeMsecInterval: 'short time',
  String: 'text',
  Filename: 'path',
  CommaList: 'list',
  LineList: 'lines',
  RouterList: 'relays',
  Dependent: 'ports',
  Virtual: 'lines',
};

/** How to write those values whose name does not say it. */
export const VALUE_FORMS: Readonly<Record<string, string>> = {
  size: 'A number and `bytes`, `KBytes`, `MBytes`, `GBytes`, `TBytes`, `KBits`, `MBits`, `GBits` or `TBits`. A K is 1024, and `MB` means bytes.',
  time: 'A number and `seconds` (the default), `minutes`, `hours`, `days`, `weeks` or `months`.',
  'short time': 'A number and `msec` (the default), `seconds`, `minutes`, `hours`, `days` or `weeks`.',
  list: 'Items separated by commas.',
  lines: 'The option may be given many times.',
  relays: 'A list of fingerprints, nicknames, address patterns and `{cc}` country codes. Several lines add up.',
  ports:
    'Lines of `[ADDRESS:]PORT [FLAG...]`, where PORT may be `auto`. `0` turns the option off. SocksPort and ControlPort also take `unix:PATH`.',
};

/** Such as `size` or `0, 1, auto`. */
export function valueName({ kind }: Row): string {
  return VALUE_NAMES[kind.type] ?? kind.type;
}

/** The sentences that follow an option's meaning and default. */
export function notesOn({ initial, testing, fixed, atRestart, testOnly, own }: Row): string[] {
  return [
    own && "Ramson's own option.",
    testing !== undefined && testing !== initial && `On a test network the default is ${testing}.`,
    testOnly && 'Only for test networks.',
    (fixed || atRestart) && 'A change needs a restart.',
  ].filter((note) => typeof note === 'string');
}
