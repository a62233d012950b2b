import { Shares } from '../../../shared/util/shares.ts';
import type { RelayIdentity } from '../../../shared/relay-target.ts';
import type { StreamFailure } from '../streams/failure.ts';
import type { Route } from '../streams/screening.ts';
import type { Carrier } from './carrier.ts';

/** A stream's wish for a carrier. Exactly one of its callbacks is called, unless it is withdrawn first. */
interface Demand<R extends Route = Route> {
  readonly route: R;
  readonly isolation: string;
  /** Who asks, from the widest owner to the narrowest. */
  readonly asker: readonly unknown[];
  /** Exits that have already failed this stream. */
  readonly avoid: readonly RelayIdentity[];
  granted(carrier: Carrier): void;
  refused(failure: StreamFailure): void;
}

export type ExitDemand = Demand<Extract<Route, { is: 'exit' }>>;
export type OnionDemand = Demand<Extract<Route, { is: 'onion' }>>;

/** One of each asker's, then a second of each, so that no application's backlog takes all the circuits being built. */
export function inTurns<D extends Demand>(demands: Iterable<D>): D[] {
  const shares = new Shares<D>();
  for (const demand of demands) shares.add(demand, demand.asker);
  return Array.from({ length: shares.size }, () => shares.shift() as D);
}
