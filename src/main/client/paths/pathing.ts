import { EntryGuards } from '../guards/entry-guards.ts';
import { PathBias } from '../guards/path-bias.ts';
import { Vanguards } from '../guards/vanguards.ts';
import { PathSelector } from './path-selector.ts';
import { RelayRules } from './relay-rules.ts';
import { WeightedRelays } from './weighted-relays.ts';

type DepsOf<T extends new (deps: never) => unknown> = ConstructorParameters<T>[0];
type Deps = Omit<
  DepsOf<typeof RelayRules> &
    DepsOf<typeof EntryGuards> &
    DepsOf<typeof Vanguards> &
    DepsOf<typeof PathSelector> &
    DepsOf<typeof PathBias>,
  'rules' | 'weighted' | 'guards' | 'vanguards'
>;

/** The parts that together decide which relays a circuit goes through. */
export function createPathing(deps: Deps) {
  const rules = new RelayRules(deps);
  const weighted = new WeightedRelays(deps);
  const guards = new EntryGuards({ ...deps, rules, weighted });
  const vanguards = new Vanguards({ ...deps, rules, weighted });
  const pathBias = new PathBias({ ...deps, guards });
  return {
    rules,
    guards,
    vanguards,
    pathBias,
    selector: new PathSelector({ ...deps, rules, weighted, guards, vanguards }),
  };
}
