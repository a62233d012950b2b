import type { Endpoint } from '../../../shared/policy/address.ts';
import { Signal } from '../../../shared/util/signal.ts';

export type TransportSide = 'client' | 'server';

/** What a node's managed transports report, on either side, for whoever wants to hear it. */
export class TransportNews {
  /** A transport is listening, for the first time or after a restart. */
  readonly launched = new Signal<{ side: TransportSide; name: string; endpoint: Endpoint }>();
  /** A LOG or STATUS line. `rest` is what follows the keyword, in the program's own bytes. */
  readonly said = new Signal<{ program: string; keyword: 'LOG' | 'STATUS'; rest: string }>();
}
