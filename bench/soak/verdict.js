import { formatNumber, percentile } from '../../dist/main/lab/report/statistics.js';
import { formatTable } from '../../dist/main/lab/report/table.js';
import { unexpectedWarnings } from '../../dist/main/lab/warnings.js';
import { STEADY, VOTING_INTERVAL_SECONDS } from './network.js';

const MIB = 2 ** 20;
const LONGEST_GAP_SECONDS = 300;

/** Each gauge is flat if the last quarter of the run is within this much of the second quarter. */
const GAUGES = {
  'RSS, MiB': { slack: 12, read: (metrics) => metrics.sum('process_resident_memory_bytes') / MIB },
  'heap, MiB': { slack: 4, read: (metrics) => metrics.sum('ramson_heap_bytes', { state: 'used' }) / MIB },
  descriptors: { slack: 10, read: (metrics) => metrics.sum('process_open_fds') },
  timers: { slack: 15, read: (metrics) => metrics.sum('ramson_timers') },
};

/** What the faults themselves make a node say. */
const CAUSED = [
  /A worker thread ended/,
  // tor counts every circuit that a fault breaks against its guard, also where all the relays are C tor.
  /Guard .* is failing (a very|an extremely) large amount of circuits/,
  // An INTRODUCE_ACK that a silent link held up until tor had given up the circuit.
  /Ignored cell \(40\) that arrived in padding circuit/,
];

/**
 * tor decrypts a descriptor with the keys of the time period in which it arrives. So one that is on its way when tor gets
 * a period's first consensus cannot be read. On a test network a period is 24 votes, and starts 12 votes late.
 */
function isPeriodRace(warning) {
  const race = /\(tor\): (\w+ \d+ [\d:]+).*(superencrypted desc|descriptor decryption|HSDesc parsing) failed/.exec(
    warning,
  );
  if (!race) return false;
  const votes = Date.parse(`${new Date().getFullYear()} ${race[1]}`) / (1000 * VOTING_INTERVAL_SECONDS);
  return (votes - 12) % 24 < 2;
}

export async function readGauges(node) {
  const metrics = await node.metrics();
  return Object.fromEntries(Object.entries(GAUGES).map(([name, { read }]) => [name, read(metrics)]));
}

export function judge(lab, { minutes, faults, routes, samples }) {
  const problems = [];
  for (const daemon of lab.daemons) {
    if (!daemon.isRunning) problems.push(daemon.failure('crashed').message);
    const warnings = unexpectedWarnings(daemon, CAUSED).filter((line) => !isPeriodRace(line));
    problems.push(
      ...warnings.slice(0, 10),
      ...(warnings.length > 10 ? [`${daemon.name}: ${warnings.length - 10} more`] : []),
    );
  }
  for (const { client, target, wrong, intact, longestGapSeconds } of routes) {
    if (wrong > 0) problems.push(`${client} to ${target}: wrong bytes in ${wrong} transfers`);
    if (intact === 0 || longestGapSeconds > LONGEST_GAP_SECONDS)
      problems.push(`${client} to ${target}: nothing for ${longestGapSeconds} s`);
  }
  const quarter = (index) =>
    samples.slice(Math.floor((index * samples.length) / 4), Math.ceil(((index + 1) * samples.length) / 4));
  const gaugeRows = STEADY.map((node) => [
    node,
    ...Object.entries(GAUGES).map(([name, { slack }]) => {
      const [early, late] = [1, 3].map((index) =>
        percentile(
          quarter(index).map((sample) => sample[node][name]),
          0.5,
        ),
      );
      if (late > early + slack)
        problems.push(`${node}: ${name} grew from ${formatNumber(early)} to ${formatNumber(late)}`);
      return `${formatNumber(early)} to ${formatNumber(late)}`;
    }),
  ]);
  const report = [
    `${minutes} minutes. Faults: ${Object.entries(faults)
      .map(([name, count]) => `${name} ${count}`)
      .join(', ')}.`,
    formatTable(
      ['Client', 'Target', 'Intact', 'Broken', 'Wrong', 'Longest gap, s'],
      routes.map((route) => Object.values(route).map(String)),
    ),
    formatTable(['Median, second quarter to last', ...Object.keys(GAUGES)], gaugeRows),
  ].join('\n\n');
  return { report, problems };
}
