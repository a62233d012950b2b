import type { Random } from '../../../shared/util/random.ts';
import { DAY_MS, HOUR_MS } from '../../../shared/util/time.ts';
import type { Account } from '../../runtime/memory.ts';
import type { ReportSource } from './daily-report.ts';
import { Distinct, obfuscate } from './tally.ts';

/** Blinded keys change at noon UTC. */
const TIME_PERIOD_OFFSET_MS = 12 * HOUR_MS;

interface OnionStatsDeps {
  readonly random: Random;
  readonly account: Account;
  readonly isEnabled: () => boolean;
  /** Cells relayed as a rendezvous point since start-up. */
  readonly rendezvousCells: () => number;
}

/** How much onion services use this relay, with enough noise to hide any one of them. */
export class OnionStats implements ReportSource {
  readonly name = 'hidserv-v3-stats';
  readonly keywords = ['hidserv-v3-stats-end', 'hidserv-rend-v3-relayed-cells', 'hidserv-dir-v3-onions-seen'] as const;
  readonly #deps: OnionStatsDeps;
  readonly #onions: Distinct;
  #cellsBefore = 0;

  constructor(deps: OnionStatsDeps) {
    this.#deps = deps;
    this.#onions = new Distinct(deps.account);
  }

  firstDayStartsMs(wallMs: number): number {
    return Math.ceil((wallMs - TIME_PERIOD_OFFSET_MS) / DAY_MS) * DAY_MS + TIME_PERIOD_OFFSET_MS;
  }

  isEnabled(): boolean {
    return this.#deps.isEnabled();
  }

  noteDescriptor(blindedKey: string | Uint8Array): void {
    if (this.isEnabled()) this.#onions.add(blindedKey);
  }

  values(): string[] {
    const { random, rendezvousCells } = this.#deps;
    return [
      obfuscate(random, rendezvousCells() - this.#cellsBefore, 2048, 1024),
      obfuscate(random, this.#onions.size, 8, 8),
    ];
  }

  reset(): void {
    this.#onions.clear();
    this.#cellsBefore = this.#deps.rendezvousCells();
  }
}
