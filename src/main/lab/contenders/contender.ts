import { mergeTorrc, type Program } from '../daemon.ts';
import type { NodeSpec } from '../lab-node.ts';

/** A program, with its settings, that `ramson bench` or `ramson stress` measures. */
export interface Contender {
  /** Any text that the user chose, so it is never a nickname or a path. */
  readonly name: string;
  readonly label: string;
  readonly nickname: string;
  /** What the lab takes it for. A command counts as tor until it has said that it is Ramson. */
  readonly program: Program;
  /** From --program. */
  readonly command?: NodeSpec['command'];
  readonly torrc: readonly string[];
  /** From --torrc. */
  readonly givenTorrc?: readonly string[];
  readonly nodeFlags?: readonly string[];
  /** What a command said of itself in its trial start. */
  readonly version?: string;
  /** It is a release of Ramson from before MaxMemInConnections. */
  readonly lacksConnectionsBudget?: boolean;
}

/** This Ramson or the installed tor. */
export function builtIn(name: string, label: string, program: Program, torrc: readonly string[] = []): Contender {
  return { name, label, nickname: name, program, torrc };
}

/** It is built in, with nothing changed. */
export function isStock({ command, givenTorrc = [] }: Contender): boolean {
  return !command && givenTorrc.length === 0;
}

/** Its own lines replace `usual`, and those that define the workload replace its own. */
export function nodeSpecOf(
  { program, command, torrc, givenTorrc = [] }: Contender,
  usual: readonly string[],
  workload: readonly string[],
): NodeSpec {
  const own = mergeTorrc([...usual, ...torrc], givenTorrc);
  // The lab reads the log, so a Log line adds to its own.
  if (own.some((line) => /^Log\s/i.test(line))) own.push('Log notice stdout');
  const removals = givenTorrc.filter((line) => line.startsWith('/'));
  return { program, command, torrc: [...removals, ...mergeTorrc(own, workload)] };
}

/** For a contender that runs as more than one node. */
export function numberedNickname({ nickname }: Contender, number: number): string {
  return `${nickname}No${number}`;
}

export function ownerOf(nickname: string, contenders: readonly Contender[]): Contender | undefined {
  return contenders.find((one) => one.nickname === nickname.replace(/No\d+$/, ''));
}
