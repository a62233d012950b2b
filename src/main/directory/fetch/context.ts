import { PeerError } from '../../../shared/errors.ts';
import type { Random } from '../../../shared/util/random.ts';
import type { Live } from '../../../shared/util/signal.ts';
import type { Clock } from '../../runtime/clock.ts';
import type { Log } from '../../runtime/log.ts';
import type { DirProgress } from '../directory.ts';
import type { DirSettings } from '../settings.ts';
import type { Unparseable } from '../store/unparseable.ts';
import type { Source, Sources } from './sources.ts';
import { describeSource, type Transport, Unreachable } from './transport.ts';

/** What every kind of download needs. */
export interface FetchContext {
  readonly clock: Clock;
  readonly log: Log;
  readonly random: Random;
  readonly settings: Live<DirSettings>;
  readonly sources: Sources;
  readonly transport: Transport;
  readonly unparseable: Unparseable;
  /** Told of the steps towards a first set of documents. */
  onPhase(phase: DirProgress['phase']): void;
}

/** `what` is a fixed phrase such as "microdescriptors". */
export function reportFailure({ log, sources }: FetchContext, what: string, source: Source, error: unknown): void {
  sources.noteFailure(source, error instanceof Unreachable);
  if (!(error instanceof PeerError)) log.bug(`fetching ${what}`, error);
  else log.info('dir', `Could not get ${what} from `, describeSource(source), `: ${error.message}.`);
}
