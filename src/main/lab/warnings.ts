import type { Daemon } from './daemon.ts';

/** What a young, small network of C tor alone also says. */
const EXPECTED = [
  /You have used DirAuthority or AlternateDirAuthority/,
  /TestingTorNetwork is set/,
  /V3AuthVotingInterval is very low/,
  /may contain sensitive information/,
  /running Tor as root/,
  /You specified a relay .* by name/,
  /Cannot open fingerprint file .*approved-routers/,
  /Bw Weight Failure|Bw Weights error|bandwidth on the network to calculate balanced bandwidth-weights/,
  /sr-state"/,
  /status code 404 .* while fetching consensus directory/,
  /We just marked ourself as down/,
  /No available nodes when trying to choose node/,
  /Failed to choose an exit server/,
  /Could not find a node that matches the configured _HSLayer2Nodes/,
  // With so few guards, a C tor client will take its exit as its guard too.
  /extend back to the previous hop/i,
];

/** C tor logs this after the line that gives the cause, and it is judged with that line. */
const SEQUEL = /connection_edge_process_relay_cell \(away from origin\) failed/;

/** Its warnings and errors, protocol warnings included, apart from those that every lab causes. */
export function unexpectedWarnings(daemon: Daemon, allowed: readonly RegExp[] = []): string[] {
  const isKnown = (line = ''): boolean => [...EXPECTED, ...allowed].some((known) => known.test(line));
  return daemon.log
    .filter((line) => /\[(warn|err)\]/.test(line))
    .filter((line, index, lines) => !isKnown(line) && !(SEQUEL.test(line) && isKnown(lines[index - 1])))
    .map((line) => `${daemon.name} (${daemon.program}): ${line}`);
}
