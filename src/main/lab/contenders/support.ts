import { Protocols } from '../../../shared/documents/protocols.ts';
import type { ServerDescriptor } from '../../../shared/documents/server-descriptor.ts';
import { type Daemon, DaemonFailure } from '../daemon.ts';
import { unexpectedWarnings } from '../warnings.ts';
import { type Contender, isStock, ownerOf } from './contender.ts';

/** What a workload needs of a relay. */
export interface Needs {
  /** As in a descriptor, such as `Relay=4 FlowCtrl=2`. */
  readonly protocols?: string | undefined;
  readonly isExit?: boolean | undefined;
  readonly isDirectoryCache?: boolean;
}

/** A contender lacks what a workload needs. That is no failure. */
export class Unsupported extends Error {
  readonly contender: Contender;

  constructor(contender: Contender, reason: string) {
    super(reason);
    this.contender = contender;
  }
}

export function requireSupport(contender: Contender, descriptor: ServerDescriptor, needs: Needs): void {
  const missing = new Protocols(descriptor.protocols).missing(new Protocols(needs.protocols ?? ''));
  if (missing) throw new Unsupported(contender, `it lacks the subprotocols ${missing}`);
  if (needs.isExit && !descriptor.exitPolicy.some(({ action }) => action === 'accept')) {
    throw new Unsupported(contender, 'it is not an exit');
  }
  if (needs.isDirectoryCache && !descriptor.isTunnelledDirServer) {
    throw new Unsupported(contender, 'it is not a directory cache');
  }
}

/** A contender that passed its trial start, and exits on a workload's torrc, has refused something in that torrc. */
export async function unlessRefused<T>(contenders: readonly Contender[], starting: Promise<T>): Promise<T> {
  try {
    return await starting;
  } catch (error) {
    if (!(error instanceof DaemonFailure) || error.daemon.isRunning) throw error;
    const { daemon } = error;
    const contender = ownerOf(daemon.name, contenders);
    const isAccident = daemon.log.some((line) => /Could not bind|\bBug: /.test(line));
    if (!contender || isStock(contender) || isAccident || typeof (await daemon.exited) !== 'number') throw error;
    throw new Unsupported(contender, `it would not start with this torrc, and ${lastWords(daemon)}`);
  }
}

/** The likeliest cause of its end, on one line. */
export function lastWords(daemon: Daemon): string {
  // tor names the cause, and then says only that it gives up.
  const warning = unexpectedWarnings(daemon).findLast((line) => !/see warnings above/.test(line));
  const line = warning?.replace(/^.*?\[(warn|err)\] /, '') ?? daemon.log.findLast((line) => line.trim() !== '');
  return line === undefined ? 'said nothing' : `said "${line.replace(/\p{Cc}/gu, ' ').slice(0, 300)}"`;
}
