import { type Endpoint, formatEndpoint } from '../../../shared/policy/address.ts';
import { HOUR_MS, MINUTE_MS, SECOND_MS } from '../../../shared/util/time.ts';
import type { Clock, Timer } from '../../runtime/clock.ts';
import { connectTcp, connectUdp } from './connections.ts';
import { SocketPool, type SocketPoolDeps } from './socket-pool.ts';

const MOST_TCP_SOCKETS = 4;
/** Any client can ask for names that fail everywhere, so a run of failures only makes us test the server. */
const FAILURES_UNTIL_PROBE = 10;
/** Failures in a row on names that another server then answered. */
const FAULTS_UNTIL_DOWN = 3;
const FIRST_PROBE_MS = 10 * SECOND_MS;
const LONGEST_PROBE_MS = 5 * MINUTE_MS;
const QUIRK_LASTS_MS = HOUR_MS;
const QUIRK_NOTICES = {
  'folds case': 'does not keep the letter case of questions, so forged answers are harder to tell from its own',
  'lacks EDNS': 'does not understand EDNS, so its long answers take TCP',
};
const QUIRK_NOTICE_SECONDS = 86_400;

type Quirk = keyof typeof QUIRK_NOTICES;

export interface NameserverDeps extends SocketPoolDeps {
  readonly clock: Clock;
  /** Asks that server alone something that any resolver knows. Returns the function that cancels. */
  probe(server: Nameserver, done: (works: boolean) => void): () => void;
  wentDown(server: Nameserver, why: string): void;
  cameBack(server: Nameserver): void;
}

/** One nameserver: its sockets, whether it works, and what it cannot do. */
export class Nameserver {
  readonly name: string;
  readonly udp: SocketPool;
  readonly tcp: SocketPool;
  isUp = true;
  failures = 0;
  readonly #deps: NameserverDeps;
  readonly #quirkEndsMs = new Map<Quirk, number>();
  #failuresInRow = 0;
  #faultsInRow = 0;
  #lastFailure = '';
  #probeDelayMs = FIRST_PROBE_MS;
  /** The probe in flight, or the wait for the next. */
  #probing: Timer | undefined;
  #isClosed = false;

  constructor(deps: NameserverDeps, endpoint: Endpoint, mostUdpSockets: number) {
    this.#deps = deps;
    this.name = formatEndpoint(endpoint);
    this.udp = new SocketPool(deps, endpoint, connectUdp, mostUdpSockets);
    this.tcp = new SocketPool(deps, endpoint, connectTcp, MOST_TCP_SOCKETS);
  }

  has(quirk: Quirk): boolean {
    return this.#deps.clock.monotonicMs() < (this.#quirkEndsMs.get(quirk) ?? 0);
  }

  noteQuirk(quirk: Quirk): void {
    const { clock, log } = this.#deps;
    if (this.has(quirk)) return;
    this.#quirkEndsMs.set(quirk, clock.monotonicMs() + QUIRK_LASTS_MS);
    const message = `Nameserver ${this.name} ${QUIRK_NOTICES[quirk]}.`;
    log.limited(`${this.name} ${quirk}`, QUIRK_NOTICE_SECONDS, 'notice', 'edge', message);
  }

  noteAnswer(): void {
    this.#probeDelayMs = FIRST_PROBE_MS;
    this.#comeBack();
  }

  noteFailure(why: string): void {
    this.failures++;
    this.#lastFailure = why;
    if (++this.#failuresInRow >= FAILURES_UNTIL_PROBE && !this.#probing) this.#probe();
  }

  /** Another server has answered what this one failed on. */
  noteFault(): void {
    if (++this.#faultsInRow >= FAULTS_UNTIL_DOWN && this.isUp) this.#goDown();
  }

  /** Queries in flight may finish. */
  close(): void {
    this.#isClosed = true;
    this.#probing?.cancel();
  }

  #probe(): void {
    if (this.#isClosed) return;
    this.#probing = { cancel: this.#deps.probe(this, (works) => (works ? this.#comeBack() : this.#goDown())) };
  }

  #goDown(): void {
    if (this.#isClosed) return;
    this.#probing?.cancel();
    this.#probing = this.#deps.clock.after(this.#probeDelayMs, () => this.#probe());
    this.#probeDelayMs = Math.min(2 * this.#probeDelayMs, LONGEST_PROBE_MS);
    if (!this.isUp) return;
    this.isUp = false;
    this.#deps.wentDown(this, this.#lastFailure);
  }

  #comeBack(): void {
    this.#failuresInRow = 0;
    this.#faultsInRow = 0;
    this.#probing?.cancel();
    this.#probing = undefined;
    if (this.isUp || this.#isClosed) return;
    this.isUp = true;
    this.#deps.cameBack(this);
  }
}
