import { ownedCopy } from '../../../shared/bytes/encoding.ts';
import type { Options } from '../../../shared/options/options.ts';
import { pick, type Random } from '../../../shared/util/random.ts';
import type { Live } from '../../../shared/util/signal.ts';
import { DAY_SECONDS, SECOND_MS } from '../../../shared/util/time.ts';
import type { Directory } from '../../directory/directory.ts';
import type { KnownRelay } from '../../directory/known-relay.ts';
import type { Clock } from '../../runtime/clock.ts';
import type { NetworkParams } from '../../runtime/params.ts';
import type { RelayRules } from '../paths/relay-rules.ts';
import type { RelayTest, WeightedRelays } from '../paths/weighted-relays.ts';

interface Deps {
  readonly options: Live<Pick<Options, 'VanguardsLiteEnabled' | 'UseEntryGuards'>>;
  readonly directory: Pick<Directory, 'relays'>;
  readonly rules: RelayRules;
  readonly weighted: WeightedRelays;
  readonly params: NetworkParams;
  readonly clock: Clock;
  readonly random: Random;
}

/** Vanguards-lite (proposal 333): the few relays that serve as the second hop of every onion circuit for some days. */
export class Vanguards {
  readonly #deps: Deps;
  #layer: { rsaId: Buffer; expiresMs: number; wasSteady: boolean }[] = [];

  constructor(deps: Deps) {
    this.#deps = deps;
  }

  get isEnabled(): boolean {
    const { VanguardsLiteEnabled: enabled, UseEntryGuards } = this.#deps.options.current;
    return UseEntryGuards && (enabled === 'auto' ? this.#deps.params.flag('vanguards-lite-enabled', true) : enabled);
  }

  pick(isAcceptable: RelayTest): KnownRelay | undefined {
    const { rules, random } = this.#deps;
    const candidates = this.#maintain().filter((relay) => rules.isUsable(relay) && isAcceptable(relay));
    return pick(random, candidates);
  }

  drop(): void {
    this.#layer = [];
  }

  #maintain(): KnownRelay[] {
    const { directory, rules, weighted, params, clock, random } = this.#deps;
    const wanted = params.get('guard-hs-l2-number', 4, 1, 19);
    const relays: KnownRelay[] = [];
    this.#layer = this.#layer.filter(({ rsaId, expiresMs, wasSteady }) => {
      const relay = directory.relays.byRsaId(rsaId);
      if (!relay || clock.wallMs() >= expiresMs || rules.isExcluded(relay)) return false;
      if (wasSteady && !isSteady(relay)) return false;
      relays.push(relay);
      return true;
    });
    while (relays.length < wanted) {
      const isNew: RelayTest = (relay) => rules.isUsable(relay) && !relays.includes(relay);
      // A small private network may have too few stable relays.
      const relay = weighted.draw('m', (other) => isSteady(other) && isNew(other)) ?? weighted.draw('m', isNew);
      if (!relay) break;
      const shortest = params.get('guard-hs-l2-lifetime-min', DAY_SECONDS, 1);
      const longest = params.get('guard-hs-l2-lifetime-max', 12 * DAY_SECONDS, shortest);
      const seconds = shortest + Math.max(random(), random()) * (longest - shortest);
      const expiresMs = clock.wallMs() + seconds * SECOND_MS;
      this.#layer.push({ rsaId: ownedCopy(relay.rsaId), expiresMs, wasSteady: isSteady(relay) });
      relays.push(relay);
    }
    return relays;
  }
}

function isSteady(relay: KnownRelay): boolean {
  return relay.hasFlag('Stable') && relay.hasFlag('Fast');
}
