import type { RelayIdentity } from '../../../shared/relay-target.ts';
import type { StreamFailure } from '../streams/failure.ts';
import type { Route } from '../streams/screening.ts';
import type { Carrier } from './carrier.ts';

/** A stream's wish for a carrier. Exactly one of its callbacks is called, unless it is withdrawn first. */
interface Demand<R extends Route = Route> {
  readonly route: R;
  readonly isolation: string;
  /** Exits that have already failed this stream. */
  readonly avoid: readonly RelayIdentity[];
  granted(carrier: Carrier): void;
  refused(failure: StreamFailure): void;
}

export type ExitDemand = Demand<Extract<Route, { is: 'exit' }>>;
export type OnionDemand = Demand<Extract<Route, { is: 'onion' }>>;
