import { styleText } from 'node:util';
import { SECOND_MS } from '../../../shared/util/time.ts';
import { type Finding, formatBytes } from '../doctor/finding.ts';
import { mean, type Reading, type ThreadLoad, type Usage } from './reading.ts';
import { describeOverload, formatDate, formatDuration, formatShare, shareOf } from './verdict.ts';

/** Without a reading, the node could not be asked, and the one finding says why. */
export interface Report {
  readonly isWell: boolean;
  readonly findings: readonly Finding[];
  readonly reading?: Reading;
  readonly threads?: readonly ThreadLoad[];
}

interface Display {
  readonly columns: number;
  readonly hasColour: boolean;
}

type Row = readonly [label: string, text: string];

const LABEL_COLUMN = 13;
const GRAPH_CELLS = 30;
const LEVELS = '▁▂▃▄▅▆▇█';

export function render({ isWell, findings, reading, threads = [] }: Report, display: Display, nowMs: number): string[] {
  const paint = (colour: 'red' | 'yellow' | 'green', text: string): string =>
    display.hasColour ? styleText(colour, text) : text;
  const lay = ([label, text]: Row, colour?: 'red' | 'yellow'): string[] =>
    wrap(text, display.columns - LABEL_COLUMN).map((line, index) => {
      const left = (index === 0 ? label : '').padEnd(LABEL_COLUMN);
      return (colour ? paint(colour, left) : left) + line;
    });
  const name = printable(reading ? (reading.relay?.nickname ?? 'The client') : 'The relay');
  const verdict = isWell ? `is well${findings.length > 0 ? ', but needs a look' : ''}` : 'is not well';
  const cells = Math.max(10, Math.min(GRAPH_CELLS, display.columns - 56));
  const groups = reading ? [standing(reading, nowMs), traffic(reading, cells), capacity(reading, threads, cells)] : [];
  return [
    paint(isWell ? (findings.length > 0 ? 'yellow' : 'green') : 'red', `${name} ${verdict}.`),
    ...findings.flatMap(({ level, message }) => lay([level, message], level === 'problem' ? 'red' : 'yellow')),
    ...groups.flatMap((rows) => (rows.length > 0 ? ['', ...rows.flatMap((row) => lay(row))] : [])),
  ];
}

function standing(reading: Reading, nowMs: number): Row[] {
  const { version = 'unknown', pid, uptimeSeconds = 0, bootstrap, consensusExpires, relay } = reading;
  const program = /\(Ramson-(.*)\)/.exec(version)?.[1]?.replace(/^/, 'Ramson ') ?? `tor ${version}`;
  const consensus = consensusExpires ? `; consensus valid until ${formatDate(consensusExpires)}` : '';
  const rows: Row[] = [
    ['Process', `${program}, pid ${pid}, up ${formatDuration(uptimeSeconds * SECOND_MS)}`],
    ['Bootstrap', `${bootstrap.percent}%${consensus}`],
  ];
  if (!relay) return rows;
  const { address, flags, weight = 0, signingKey: key } = relay;
  const descriptor = relay.publishes ? (relay.isDescriptorAccepted ? 'accepted' : 'not accepted yet') : 'not published';
  const unlisted = relay.isBridge ? 'none: the consensus lists no bridges' : 'none: not in the consensus';
  rows.push(
    ['Fingerprint', relay.fingerprint],
    [
      'Reachable',
      `${relay.isReachable ? 'yes' : 'not yet'}${address ? `, at ${address}` : ''}; descriptor ${descriptor}`,
    ],
    ['Flags', flags ? `${flags.join(' ')}; weight ${formatCount(weight)}` : unlisted],
  );
  if (!key) return rows;
  const left = `expires in ${formatDuration(key.expires.getTime() - nowMs)}, at ${formatDate(key.expires)}`;
  return [...rows, ['Signing key', `${left}; ${key.renewsItself ? 'renews itself' : 'renewed by hand'}`]];
}

/** Both graphs have one scale, and the newest second at the right. */
function traffic({ traffic: { read, written } }: Reading, cells: number): Row[] {
  if (read.history.length === 0) {
    return [['Traffic', `${formatBytes(read.totalBytes)} read, ${formatBytes(written.totalBytes)} written`]];
  }
  const secondsPerCell = Math.max(1, Math.ceil(read.history.length / cells));
  const bucketed = ({ history }: typeof read): number[] =>
    Array.from({ length: Math.ceil(history.length / secondsPerCell) }, (_, index) => {
      const end = history.length - index * secondsPerCell;
      return mean(history.slice(Math.max(0, end - secondsPerCell), end));
    }).reverse();
  const peak = Math.max(0, ...bucketed(read), ...bucketed(written));
  const row = (label: string, side: typeof read): Row => {
    const graph = bucketed(side).map((rate) => LEVELS[rate && Math.ceil((rate / peak) * (LEVELS.length - 1))]);
    const figures = `${formatBytes(side.bytesPerSecond ?? 0)}/s, ${formatBytes(side.totalBytes)} in all`;
    return [label, `${graph.join('').padStart(cells, '·')}  ${figures}`];
  };
  const span = formatDuration(cells * secondsPerCell * SECOND_MS);
  return [
    row('Read', read),
    row('Written', written),
    ['', `the last ${span}; █ is ${formatBytes(Math.round(peak))}/s`],
  ];
}

function capacity(reading: Reading, threads: readonly ThreadLoad[], cells: number): Row[] {
  const { links, circuits, sockets, memory, overload } = reading;
  const meter = (share: number): string => {
    const filled = Math.min(cells, Math.round(share * cells));
    return `${'█'.repeat(filled).padEnd(cells, '·')} ${formatShare(share).padStart(4)}`;
  };
  const gauge = (label: string, usage: Usage | undefined, format = formatCount, what = ''): Row[] => {
    if (!usage) return [];
    const { used, limit } = usage;
    return [[label, (limit ? `${meter(shareOf(usage))}  ${format(used)} of ${format(limit)}` : format(used)) + what]];
  };
  const causes = overload?.map(
    ({ cause, secondsAgo }) => `${describeOverload(cause)[0]}, ${formatDuration(secondsAgo * SECOND_MS)} ago`,
  );
  return [
    ...gauge('Links', links),
    ...gauge('Circuits', circuits),
    ...gauge('Sockets', sockets),
    ...threads.map(({ name, threads: count, load }, index): Row => {
      const label = name === 'workers' ? `${count} ${count === 1 ? 'worker' : 'workers'}` : name;
      return [index === 0 ? 'Threads' : '', `${meter(load)}  ${label}`];
    }),
    ...(memory.residentBytes ? [['Memory', `${formatBytes(memory.residentBytes)} resident`] as const] : []),
    ...gauge('', memory.queues, formatBytes, ' in queues'),
    ...gauge('', memory.connections, formatBytes, ' in connections'),
    ...(causes ? [['Overload', causes.join('\n') || 'none'] as const] : []),
  ];
}

function formatCount(count: number): string {
  return count.toLocaleString('en-US');
}

/** What the other end of the port says must not be able to drive the terminal. */
function printable(text: string): string {
  return text.replace(/[\p{Cc}\p{Cf}]/gu, '?');
}

function wrap(text: string, width: number): string[] {
  const line = new RegExp(`\\S.{0,${Math.max(20, width) - 1}}(?= |$)|\\S+`, 'g');
  return text.split('\n').flatMap((paragraph) => printable(paragraph).match(line) ?? []);
}
