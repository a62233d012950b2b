import type { Family } from '../../../shared/policy/rule.ts';
import { type Live, Signal } from '../../../shared/util/signal.ts';
import type { Clock } from '../../runtime/clock.ts';
import type { Hibernation } from './accounting.ts';
import { FAMILIES, type OwnAddress } from './own-address.ts';

interface UptimeDeps {
  readonly clock: Clock;
  readonly hibernation: Live<Hibernation>;
  readonly address: Pick<OwnAddress, 'orPort' | 'changed'>;
}

/**
 * How long the relay has been in service where it is now. Authorities give Stable and HSDir by it, so it starts again
 * after whatever has cut off the relay's circuits: hibernation, or a new address.
 */
export class Uptime {
  /** The relay has a new address. It carries the uptime at the old one, in ms. */
  readonly moved = new Signal<number>();
  readonly #deps: UptimeDeps;
  /** An address that is lost for a while and comes back is not a new one. */
  readonly #lastHosts = new Map<Family, string>();
  readonly #stops: (() => void)[];
  #sinceMs: number;

  constructor(deps: UptimeDeps) {
    const { clock, hibernation, address } = deps;
    this.#deps = deps;
    this.#sinceMs = clock.monotonicMs();
    this.#followAddress();
    let wasAwake = hibernation.current === 'awake';
    this.#stops = [
      address.changed.on(() => this.#followAddress()),
      hibernation.changed.on(() => {
        const isAwake = hibernation.current === 'awake';
        if (isAwake && !wasAwake) this.#sinceMs = clock.monotonicMs();
        wasAwake = isAwake;
      }),
    ];
  }

  get ms(): number {
    return this.#deps.clock.monotonicMs() - this.#sinceMs;
  }

  close(): void {
    for (const stop of this.#stops) stop();
  }

  #followAddress(): void {
    const { address, clock } = this.#deps;
    let hasMoved = false;
    for (const family of FAMILIES) {
      const host = address.orPort(family)?.host;
      if (host === undefined) continue;
      hasMoved ||= host !== (this.#lastHosts.get(family) ?? host);
      this.#lastHosts.set(family, host);
    }
    if (!hasMoved) return;
    const { ms } = this;
    this.#sinceMs = clock.monotonicMs();
    this.moved.emit(ms);
  }
}
