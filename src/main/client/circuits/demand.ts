import type { RelayIdentity } from '../../../shared/relay-target.ts';
import { Shares } from '../../../shared/util/shares.ts';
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

/** Those whose askers have fewest come first, so that no application's backlog takes all the circuits being built. */
export function lightestFirst<D extends Demand>(demands: Iterable<D>): D[] {
  const shares = new Shares<D>();
  for (const demand of demands) shares.add(demand, demand.asker);
  const weightOf = ({ asker }: D): number =>
    asker.reduce<number>(
      (weight, _, level) => weight * (shares.size + 1) + shares.heldBy(...asker.slice(0, level + 1)),
      0,
    );
  const weighed = [...shares].map((demand) => ({ demand, weight: weightOf(demand) }));
  return weighed.sort((a, b) => a.weight - b.weight).map(({ demand }) => demand);
}
