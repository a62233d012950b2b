import { CELL_BYTES } from '../../../shared/cells/constants.ts';
import { HOUR_MS, MINUTE_MS, SECOND_MS } from '../../../shared/util/time.ts';
import type { Clock, Timer } from '../../runtime/clock.ts';
import type { Log } from '../../runtime/log.ts';

const CIRCUITS = 4;
const MAX_CELLS = 1000;
const SECONDS_OF_TRAFFIC = 10;
const LINGER_MS = 30 * SECOND_MS;
const RETEST_AFTER_MS = 12 * HOUR_MS;
/** A relay whose address changes more often than this is not tested at each. */
const RETEST_ON_MOVE_AFTER_MS = 6 * HOUR_MS;
/** A relay that has seen less than this is given too little traffic ever to see more. */
const LOW_BANDWIDTH = 50 * 1024;

/** A circuit that ends at ourselves. */
export interface LoopCircuit {
  sendDrop(): void;
  close(): void;
}

interface BandwidthTestDeps {
  readonly clock: Clock;
  readonly log: Log;
  readonly canTest: () => boolean;
  /** Undefined if it could not be built. */
  readonly buildLoop: () => Promise<LoopCircuit | undefined>;
  readonly bandwidth: () => { readonly rate: number; readonly observed: number };
}

/** Sends the relay some traffic of its own, so that a new one has a bandwidth to report. */
export class BandwidthTest {
  readonly #deps: BandwidthTestDeps;
  readonly #timer: Timer;
  #testedMs: number | undefined;
  #isRunning = false;
  #linger: Timer | undefined;
  #circuits: LoopCircuit[] = [];
  #closed = false;

  constructor(deps: BandwidthTestDeps) {
    this.#deps = deps;
    this.#timer = deps.clock.every(MINUTE_MS, () => this.consider());
  }

  consider(): void {
    if (this.#closed || this.#isRunning || !this.#isDue() || !this.#deps.canTest()) return;
    this.#isRunning = true;
    this.#run().catch((error) => this.#deps.log.bug('testing our bandwidth', error));
  }

  /** The relay has a new address, after that long at the old one, and so perhaps another line. */
  noteMove(uptimeMs: number): void {
    if (uptimeMs > RETEST_ON_MOVE_AFTER_MS) this.#testedMs = undefined;
  }

  close(): void {
    this.#closed = true;
    this.#timer.cancel();
    this.#finish();
  }

  #isDue(): boolean {
    if (this.#testedMs === undefined) return true;
    const { rate, observed } = this.#deps.bandwidth();
    const isLow = observed < Math.min(rate, LOW_BANDWIDTH);
    return isLow && this.#deps.clock.monotonicMs() - this.#testedMs >= RETEST_AFTER_MS;
  }

  async #run(): Promise<void> {
    const { clock, log, buildLoop, bandwidth } = this.#deps;
    const built = await Promise.all(Array.from({ length: CIRCUITS }, () => buildLoop()));
    this.#circuits = built.filter((circuit) => circuit !== undefined);
    if (this.#closed) return this.#finish();
    this.#linger = clock.after(LINGER_MS, () => this.#finish());
    if (this.#circuits.length === 0) return;
    const cells = Math.min(MAX_CELLS, (bandwidth().rate * SECONDS_OF_TRAFFIC) / CELL_BYTES);
    for (let sent = 0; sent < cells; sent++) this.#circuits[sent % this.#circuits.length]?.sendDrop();
    this.#testedMs = clock.monotonicMs();
    log.notice('or', 'Performing bandwidth self-test...done.');
  }

  #finish(): void {
    this.#linger?.cancel();
    for (const circuit of this.#circuits.splice(0)) circuit.close();
    this.#isRunning = false;
  }
}
