import type { Options } from '../../../shared/options/options.ts';
import { type Endpoint, formatEndpoint } from '../../../shared/policy/address.ts';
import type { Family } from '../../../shared/policy/rule.ts';
import { type Live, Signal } from '../../../shared/util/signal.ts';
import { MINUTE_MS, SECOND_MS } from '../../../shared/util/time.ts';
import type { Clock, Timer } from '../../runtime/clock.ts';
import type { Log } from '../../runtime/log.ts';
import type { NetworkParams } from '../../runtime/params.ts';
import { FAMILIES, type OwnAddress } from './own-address.ts';

const COMPLAIN_AFTER_MS = 20 * MINUTE_MS;
const FIRST_RETRY_MS = 2 * SECOND_MS;
const LONGEST_RETRY_MS = MINUTE_MS;
const RETRY_AFTER_COMPLAINT_MS = 5 * MINUTE_MS;

interface ReachabilityDeps {
  readonly clock: Clock;
  readonly log: Log;
  readonly params: NetworkParams;
  readonly options: Live<Pick<Options, 'AssumeReachable' | 'AssumeReachableIPv6'>>;
  readonly address: Pick<OwnAddress, 'orPort' | 'changed'>;
  /** False while there is no directory to choose a path from, or no network to use. */
  readonly canTest: () => boolean;
  /** Builds a circuit that ends at this ORPort of ours, and closes it. Never rejects. */
  readonly probe: (orPort: Endpoint) => Promise<void>;
}

/** For the control port's STATUS_SERVER events. */
interface ReachabilityNews {
  readonly action: 'CHECKING_REACHABILITY' | 'REACHABILITY_SUCCEEDED' | 'REACHABILITY_FAILED';
  readonly orAddress: string;
}

interface Trial {
  readonly orPort: Endpoint;
  verdict: 'unknown' | 'reached' | 'overdue';
  /** When the first circuit was tried, or the last complaint made. */
  sinceMs: number | undefined;
  retryMs: number;
  timer: Timer | undefined;
}

/** Whether others can connect to our ORPorts, learnt by building circuits to ourselves. */
export class Reachability {
  /** What is reachable, or what is to be published, may have changed. */
  readonly changed = new Signal();
  readonly news = new Signal<ReachabilityNews>();
  readonly #deps: ReachabilityDeps;
  readonly #trials = new Map<Family, Trial>();
  readonly #stops: (() => void)[];

  constructor(deps: ReachabilityDeps) {
    this.#deps = deps;
    this.#stops = [deps.address.changed.on(() => this.#followAddress())];
    this.#followAddress();
  }

  /** The ORPorts for the descriptor, IPv4 first. */
  get orPorts(): Endpoint[] {
    return FAMILIES.flatMap((family) => (this.#isGivenUp(family) ? [] : (this.#trials.get(family)?.orPort ?? [])));
  }

  /** Every one of `orPorts` is reachable, or assumed to be. */
  get isConfirmed(): boolean {
    const isSettled = (family: Family): boolean => this.#isReachable(family) || this.#isGivenUp(family);
    return this.#trials.has(4) && [...this.#trials.keys()].every(isSettled);
  }

  /** Some ORPort has not been reached yet, and is not assumed to be. */
  get isWaiting(): boolean {
    return FAMILIES.some((family) => this.#trials.has(family) && !this.#isReachable(family));
  }

  /** A circuit was created over a link that the other side opened, and whose NETINFO said that it dialled `ip`. */
  noteInboundCircuit(ip: string): void {
    for (const [family, trial] of this.#trials) {
      if (trial.orPort.host !== ip || this.#isReachable(family)) continue;
      trial.verdict = 'reached';
      trial.timer?.cancel();
      const orAddress = formatEndpoint(trial.orPort);
      this.#deps.log.notice(
        'or',
        `Self-testing indicates your ORPort ${orAddress} is reachable from the outside. Excellent.`,
      );
      this.news.emit({ action: 'REACHABILITY_SUCCEEDED', orAddress });
      this.changed.emit();
    }
  }

  /** Tries the unconfirmed ports now, rather than at their next turn. */
  retry(): void {
    for (const [family, trial] of this.#trials) if (trial.timer) this.#schedule(family, trial, 0);
  }

  close(): void {
    for (const stop of this.#stops) stop();
    for (const trial of this.#trials.values()) trial.timer?.cancel();
    this.#trials.clear();
  }

  #isReachable(family: Family): boolean {
    const { options, params } = this.#deps;
    const { AssumeReachable, AssumeReachableIPv6 } = options.current;
    if (this.#trials.get(family)?.verdict === 'reached') return true;
    if (family === 6 && AssumeReachableIPv6 !== 'auto') return AssumeReachableIPv6;
    const isAssumed = AssumeReachable || params.flag('assume-reachable', false);
    return isAssumed || (family === 6 && params.flag('assume-reachable-ipv6', false));
  }

  /** An IPv6 address that we only guessed at does not keep a working relay off the network. */
  #isGivenUp(family: Family): boolean {
    const method = this.#deps.address.orPort(family)?.method;
    const wasGuessed = method === 'INTERFACE' || method === 'DIRSERV';
    return family === 6 && wasGuessed && this.#trials.get(6)?.verdict === 'overdue' && !this.#isReachable(6);
  }

  #followAddress(): void {
    for (const family of FAMILIES) {
      const orPort = this.#deps.address.orPort(family);
      const old = this.#trials.get(family);
      if (old && old.orPort.host === orPort?.host && old.orPort.port === orPort.port) continue;
      old?.timer?.cancel();
      this.#trials.delete(family);
      if (!orPort) continue;
      const trial: Trial = {
        orPort: { host: orPort.host, port: orPort.port },
        verdict: 'unknown',
        sinceMs: undefined,
        retryMs: FIRST_RETRY_MS,
        timer: undefined,
      };
      this.#trials.set(family, trial);
      this.#schedule(family, trial, 0);
    }
    this.changed.emit();
  }

  #schedule(family: Family, trial: Trial, delayMs: number): void {
    const { clock, log } = this.#deps;
    trial.timer?.cancel();
    if (trial.verdict === 'reached' || this.#trials.get(family) !== trial) return;
    trial.timer = clock.after(delayMs, () => {
      trial.timer = undefined;
      this.#attempt(family, trial)
        .then((nextMs) => this.#schedule(family, trial, nextMs))
        .catch((error) => log.bug('testing our ORPort', error));
    });
  }

  /** Returns how long to wait before the next. */
  async #attempt(family: Family, trial: Trial): Promise<number> {
    const { clock, log, canTest, probe } = this.#deps;
    if (this.#isReachable(family) || !canTest()) return LONGEST_RETRY_MS;
    const orAddress = formatEndpoint(trial.orPort);
    if (trial.sinceMs === undefined) {
      trial.sinceMs = clock.monotonicMs();
      log.notice('or', `Now checking whether IPv${family} ORPort ${orAddress} is reachable...`);
      this.news.emit({ action: 'CHECKING_REACHABILITY', orAddress });
    } else if (clock.monotonicMs() - trial.sinceMs >= COMPLAIN_AFTER_MS) {
      trial.sinceMs = clock.monotonicMs();
      trial.verdict = 'overdue';
      this.#complain(family, orAddress);
    }
    await probe(trial.orPort);
    trial.retryMs = Math.min(1.5 * trial.retryMs, LONGEST_RETRY_MS);
    return trial.verdict === 'overdue' ? RETRY_AFTER_COMPLAINT_MS : trial.retryMs;
  }

  #complain(family: Family, orAddress: string): void {
    const { log } = this.#deps;
    if (this.#isGivenUp(family)) {
      const text = `Auto-discovered IPv6 address ${orAddress} has not been found reachable, so it is not published.`;
      log.limited('IPv6 given up', 3600, 'notice', 'config', text);
    } else {
      log.warn(
        'config',
        `Your server has not managed to confirm reachability for its ORPort(s) at ${orAddress}. `,
        'It publishes no descriptor until it has. Check the address, the firewall and any port forwarding.',
      );
    }
    this.news.emit({ action: 'REACHABILITY_FAILED', orAddress });
    this.changed.emit();
  }
}
