// ramson(1), in roff, from the tables of subcommands, flags and options.
import { FLAG_ENTRIES } from '../../dist/main/cli/invocation.js';
import { notesOn, OPTION_SECTIONS, VALUE_FORMS, valueName } from '../../dist/shared/options/reference.js';
import { PLATFORM } from '../../dist/shared/version.js';

const DESCRIPTION = [
  'Ramson is a Tor relay, client and private test network. It takes the command line, torrc and DataDirectory of tor.',
  'It is unaudited, and joins the public Tor network only when told to: by `--public-network`, by `PublicNetwork 1`, or by ' +
    '`RAMSON_PUBLIC_NETWORK=1` in the environment.',
  'Run a relay with `systemctl enable --now ramson`, and ask how it is with `ramson status`. A command that is to act ' +
    'on that relay, such as `ramson doctor` or `ramson --keygen`, needs ' +
    '`--defaults-torrc /usr/share/ramson/service-defaults-torrc`, since that file says where its keys are.',
];
const SIGNALS = {
  HUP: 'Read the torrc and keys again, and reopen the logs. A bad file leaves the old settings in force.',
  INT: 'Stop accepting connections, and exit after `ShutdownWaitLength`. A second INT exits at once.',
  TERM: 'Save state and exit.',
  USR1: 'Log statistics.',
  USR2: 'Log at debug level until the next HUP.',
};
const FILES = {
  '/etc/tor/torrc': 'The options.',
  '/etc/default/ramson': 'Flags for the systemd units, such as `RAMSON_FLAGS=--public-network`.',
  '/usr/share/ramson/service-defaults-torrc': 'What the service reads before the torrc.',
  '/var/lib/tor/keys': "The relay's identity. Purging ramson keeps it, but purging the tor package deletes it.",
  '/usr/share/doc/ramson': 'The whole manual.',
};

/** Text that roff prints as it stands. */
function literal(text) {
  const names = { '\\': 'rs', "'": 'aq', '"': 'dq', '~': 'ti', '^': 'ha', '`': 'ga' };
  return text
    .replace(/[\\'"~^`]/g, (sign) => `\\[${names[sign]}]`)
    .replaceAll('-', '\\-')
    .replace(/[^\n -~]/gu, (sign) => `\\[u${sign.codePointAt(0).toString(16).toUpperCase().padStart(4, '0')}]`)
    .replace(/^\./gm, '\\&.');
}

/** What is between backquotes is set in bold. A long list of defaults may break after any comma. */
function prose(text) {
  const parts = text.split('`').map((part, index) => (index % 2 ? `\\fB${literal(part)}\\fR` : literal(part)));
  return parts.join('').replace(/,(?=\S)/g, ',\\:');
}

function entry(name, value, text) {
  return ['.TP', `\\fB${literal(name)}\\fR${value ? ` \\fI${literal(value)}\\fR` : ''}`, prose(text)];
}

const entries = (table) => Object.entries(table).flatMap(([name, text]) => entry(name, '', text));
const sentence = (words) => `${words[0].toUpperCase()}${words.slice(1)}.`;

function option([name, row]) {
  const { about, initial, status } = row;
  const sentences = [
    about,
    initial && `Default: \`${initial}\`.`,
    ...notesOn(row),
    status.is !== 'implemented' && sentence(`${status.is}: ${status.reason}`),
  ];
  return entry(name, valueName(row).replaceAll(', ', '|'), sentences.filter(Boolean).join(' '));
}

function flag([name, { value, about, needs }]) {
  return entry(name, value, sentence(needs ? `with \`${needs}\`: ${about}` : about));
}

export function manualPage(subcommands, date) {
  return [
    `.TH RAMSON 1 ${date.toISOString().slice(0, 10)} "${PLATFORM}"`,
    ...['.nh', '.ad l'],
    ...['.SH NAME', 'ramson \\- a Tor relay'],
    '.SH SYNOPSIS',
    prose('`ramson` [`-f` TORRC] [FLAG...] [`--`Option VALUE...]'),
    '.br',
    prose('`ramson` SUBCOMMAND [`--help`]'),
    '.SH DESCRIPTION',
    DESCRIPTION.map(prose).join('\n.PP\n'),
    '.SH SUBCOMMANDS',
    ...subcommands.flatMap(({ name, about, flags }) =>
      entry(name, '', sentence(about) + (flags.length > 0 ? ` Flags: \`${flags.join('`, `')}\`.` : '')),
    ),
    '.SH FLAGS',
    ...FLAG_ENTRIES.filter(([, one]) => !one.isCommand && !one.needs).flatMap(flag),
    '.SS Instead of running',
    ...FLAG_ENTRIES.filter(([, one]) => one.isCommand || one.needs).flatMap(flag),
    '.SH OPTIONS',
    prose('A torrc has one option on each line, as `Name value`. Each can also follow the command, as `--Name value`.'),
    ...['.SS Kinds of value', ...entries(VALUE_FORMS)],
    ...OPTION_SECTIONS.flatMap(([title, rows, preface]) => [
      `.SS ${title}`,
      ...(preface ? [prose(preface)] : []),
      ...Object.entries(rows).flatMap(option),
    ]),
    ...['.SH SIGNALS', ...entries(SIGNALS)],
    ...['.SH FILES', ...entries(FILES)],
    ...['.SH SEE ALSO', prose('`ramson-instance-create`(8), `tor`(1)')],
    '',
  ].join('\n');
}
