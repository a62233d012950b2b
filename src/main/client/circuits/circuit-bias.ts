import { randomBytes } from 'node:crypto';
import { DestroyReason, EndReason, RelayCommand } from '../../../shared/cells/constants.ts';
import type { CircuitClosed } from '../../circuit/origin-circuit.ts';
import type { Clock } from '../../runtime/clock.ts';
import type { Log } from '../../runtime/log.ts';
import type { EntryGuards } from '../guards/entry-guards.ts';
import type { Guard } from '../guards/guard-sample.ts';
import type { PathBias, Stage } from '../guards/path-bias.ts';
import { type BuildTimes, TIMED_HOPS } from './build-times.ts';
import type { BiasNotes, CircuitPurpose, ClientCircuit } from './client-circuit.ts';

/** Somebody else chose the last hop of these, or how they end, and could have our guard blamed. */
const UNCOUNTED: readonly CircuitPurpose[] = ['testing', 'controller', 'client-hsdir', 'client-intro', 'service-rend'];
/** Until the second hop has answered, the guard cannot know where a circuit will go. */
const HOPS_OF_AN_ATTEMPT = 2;
const PROBE_PORT = 25;
/** What may still answer a request that we have given up on. */
const LATE_ANSWERS: readonly number[] = [RelayCommand.RENDEZVOUS_ESTABLISHED, RelayCommand.INTRO_ESTABLISHED];

export interface CircuitBiasDeps {
  readonly pathBias: PathBias;
  readonly guards: Pick<EntryGuards, 'guardOf'>;
  readonly buildTimes: Pick<BuildTimes, 'closeMs'>;
  readonly clock: Clock;
  readonly log: Log;
}

/** Follows one circuit through a guard, for that guard's path-bias counts (path-spec 7). */
export class CircuitBias implements BiasNotes {
  readonly #deps: CircuitBiasDeps;
  readonly #circuit: ClientCircuit;
  readonly #length: number;
  #progress: { readonly guard: Guard; stage: Stage } | undefined;
  /** Whether the last hop has shown that it hears us, since we last had cause to doubt it. */
  #use: 'unproven' | 'proven' | 'probing' | 'failed' = 'unproven';
  #isSettled = false;

  /** `length` is how many hops it is to have. */
  constructor(deps: CircuitBiasDeps, circuit: ClientCircuit, length: number) {
    this.#deps = deps;
    this.#circuit = circuit;
    this.#length = length;
    circuit.closed.on((ending) => this.#closed(ending));
  }

  /** A hop has answered. The circuit is closed if its guard has been disabled. */
  extended(): void {
    const { guards, pathBias } = this.#deps;
    const { path, purpose } = this.#circuit;
    if (!this.#isCounted()) return;
    const guard = path[0] && path.length === HOPS_OF_AN_ATTEMPT ? guards.guardOf(path[0]) : undefined;
    if (guard) {
      this.#progress = { guard, stage: 'attempted' };
      pathBias.reach(guard, 'attempted');
      if (guard.isDisabled) this.#circuit.close(DestroyReason.TORPROTOCOL);
    } else if (path.length === (purpose === 'measuring' ? TIMED_HOPS : this.#length)) {
      this.#advance('attempted', 'built');
    }
  }

  /** We have asked the last hop for something that it must answer. */
  noteUse(): void {
    this.#advance('built', 'used');
  }

  /** The last hop has answered. With an END, give its reason. */
  noteAnswer(endReason?: number): void {
    if (this.#use === 'probing' || endReason === EndReason.INTERNAL) return;
    // These are what an exit says of a cell that was tampered with. As in tor, the latest answer stands.
    this.#use = endReason === EndReason.TORPROTOCOL || endReason === EndReason.DESTROY ? 'failed' : 'proven';
  }

  /** A request has been taken elsewhere. A guard could let the first through, and drop the rest. */
  noteRetry(): void {
    if (this.#use === 'proven') this.#use = 'unproven';
  }

  /** Stops following it. What it has done so far counts in its guard's favour. */
  settle(): void {
    this.#leave(false, false);
  }

  /**
   * For a circuit that we are done with. If it was used and never answered, only a probe can tell a silent destination
   * from a guard that drops cells: BEGIN to an address that every relay refuses, and must name in its END. True if the
   * circuit is being probed, and will then close.
   */
  probe(): boolean {
    const { clock, buildTimes, log } = this.#deps;
    const circuit = this.#circuit;
    if (this.#use === 'probing') return true;
    if (!this.#isCounted() || this.#progress?.stage !== 'used' || this.#use !== 'unproven') return false;
    const { streams } = circuit.origin;
    if (!streams.canOpen) return false;
    this.#use = 'probing';
    circuit.purpose = 'path-bias-testing';
    circuit.origin.onMessage = (command) => {
      circuit.origin.onMessage = undefined;
      return LATE_ANSWERS.includes(command);
    };
    const host = `0.${randomBytes(3).join('.')}`;
    const conclude = (hasPassed: boolean, reason?: number): void => {
      timer.cancel();
      if (circuit.origin.ending) return;
      log.info('circ', `The path-bias probe of circuit ${circuit.id} has ${hasPassed ? 'passed' : 'failed'}.`);
      this.#use = hasPassed ? 'proven' : 'failed';
      circuit.close(reason);
    };
    const timer = clock.after(buildTimes.closeMs(circuit.path.length), () => conclude(false, DestroyReason.TIMEOUT));
    const stream = streams.begin({ host, port: PROBE_PORT, flags: 0 });
    stream.onConnected = () => conclude(false);
    stream.onEnded = ({ by, reason, refused }) =>
      conclude(by === 'peer' && reason === EndReason.EXITPOLICY && refused?.address === host);
    return true;
  }

  /** A stem may be put to a purpose that is not counted. */
  #isCounted(): boolean {
    if (UNCOUNTED.includes(this.#circuit.purpose)) this.settle();
    return !this.#isSettled && !this.#deps.pathBias.isClosed;
  }

  #advance(from: Stage, to: Stage): void {
    if (!this.#isCounted() || this.#progress?.stage !== from) return;
    this.#progress.stage = to;
    this.#deps.pathBias.reach(this.#progress.guard, to);
  }

  #closed({ reason, byPeer }: CircuitClosed): void {
    if (!this.#isCounted()) return;
    const isLinkLost = reason === DestroyReason.CHANNEL_CLOSED && this.#circuit.origin.channel?.failure !== undefined;
    const wasBroken = byPeer || isLinkLost || reason === DestroyReason.TORPROTOCOL;
    const hasFailed = this.#use === 'failed' || (this.#use !== 'proven' && wasBroken);
    this.#leave(hasFailed, !byPeer && reason === DestroyReason.TIMEOUT && this.#use !== 'proven' && !this.#wasMeasured);
  }

  /** It was too slow to use, but did reach its end. */
  get #wasMeasured(): boolean {
    return this.#circuit.purpose === 'measuring' && this.#progress?.stage === 'built';
  }

  #leave(hasFailed: boolean, hasTimedOut: boolean): void {
    const { pathBias } = this.#deps;
    const progress = this.#progress;
    if (progress && !this.#isSettled && !pathBias.isClosed) {
      pathBias.leave(progress.guard, progress.stage, hasFailed, hasTimedOut);
    }
    this.#isSettled = true;
  }
}
