import { ENTRY_ROWS, ONION_ROWS, PATH_ROWS } from '../../src/shared/options/table/client.ts';
import { AUTHORITY_ROWS, DIRECTORY_ROWS } from '../../src/shared/options/table/directory.ts';
import { DEFENCE_ROWS, LINK_ROWS } from '../../src/shared/options/table/network.ts';
import { CONTROL_ROWS, LOG_ROWS, PROCESS_ROWS } from '../../src/shared/options/table/process.ts';
import {
  BANDWIDTH_ROWS,
  BRIDGE_ROWS,
  EXIT_ROWS,
  RELAY_ROWS,
  STATISTICS_ROWS,
} from '../../src/shared/options/table/relay.ts';
import { SERVICE_ROWS } from '../../src/shared/options/table/services.ts';

const SECTIONS = [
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

const TYPES = {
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
const LONGEST_DEFAULT_IN_COLUMN = 24;

/** The tables of docs/configuration.md. */
export function optionTables() {
  return SECTIONS.flatMap(([title, rows, preface]) => [`### ${title}`, preface, table(rows), ...unimplemented(rows)])
    .filter(Boolean)
    .join('\n\n');
}

function table(rows) {
  const lines = Object.entries(rows)
    .filter(([, { status }]) => status.is === 'implemented')
    .map(([name, row]) => `| \`${name}\` | ${TYPES[row.kind.type]} | ${describe(row).join(' | ')} |`);
  return lines.length > 0 && ['| Option | Value | Default | Meaning |', '|---|---|---|---|', ...lines].join('\n');
}

function describe({ initial, testing, about, fixed, atRestart, testOnly }) {
  const isLong = initial.length > LONGEST_DEFAULT_IN_COLUMN;
  const sentences = [
    about,
    isLong && `By default \`${initial}\`.`,
    testing !== undefined && testing !== initial && `On a test network the default is ${testing}.`,
    testOnly && 'Only for test networks.',
    (fixed || atRestart) && 'A change needs a restart.',
  ];
  return [initial && !isLong ? `\`${initial}\`` : '', sentences.filter(Boolean).join(' ')];
}

function unimplemented(rows) {
  const groups = new Map();
  for (const [name, { status, about }] of Object.entries(rows)) {
    if (status.is === 'implemented') continue;
    const heading = `**${status.is === 'ignored' ? 'Ignored' : 'Refused'}**: ${status.reason}.`;
    groups.set(heading, [...(groups.get(heading) ?? []), `- \`${name}\`: ${about}`]);
  }
  return [...groups].map(([heading, lines]) => `${heading}\n\n${lines.join('\n')}`);
}
