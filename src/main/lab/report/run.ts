import type { LineShape } from '../../testnet/forwarder.ts';
import { formatCommand } from '../contenders/command.ts';
import type { Contender } from '../contenders/contender.ts';
import type { Method } from './figures.ts';
import type { describeMachine } from './machine.ts';

type Machine = ReturnType<typeof describeMachine>;

export interface Entrant {
  readonly name: string;
  readonly label: string;
  readonly version: string | undefined;
  /** Absent for this Ramson and the installed tor. */
  readonly command: string | undefined;
  readonly torrc: readonly string[];
}

/** A contender has no figures for a workload. */
export interface Gap {
  readonly workload: string;
  readonly program: string;
  readonly is: 'not supported' | 'failed';
  readonly reason: string;
}

/** What both commands record of a run, beside its figures. */
export interface Run extends Method {
  readonly machine: Machine;
  readonly commandLine: string;
  readonly programs: Entrant[];
  readonly line: LineShape | undefined;
  readonly gaps: Gap[];
  readonly notices: string[];
  readonly failures: string[];
}

export function entrantOf(contender: Contender, machine: Machine): Entrant {
  const { name, label, command, program, torrc, givenTorrc = [] } = contender;
  const version = contender.version ?? (program === 'ramson' ? machine.ramson : machine.tor && `Tor ${machine.tor}`);
  return { name, label, version, command: command && formatCommand(command), torrc: [...torrc, ...givenTorrc] };
}

export function labelOf({ programs }: Pick<Run, 'programs'>, name: string | undefined): string {
  return programs.find((program) => program.name === name)?.label ?? name ?? '';
}

export function describeLine({ delayMs, bytesPerSecond }: LineShape): string {
  const rate =
    bytesPerSecond === undefined ? '' : ` and ${Number((bytesPerSecond / 2 ** 17).toFixed(2))} MBits a second`;
  return `${delayMs} ms${rate}, each way`;
}
