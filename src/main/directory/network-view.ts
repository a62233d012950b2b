import { OUR_PROTOCOLS, Protocols } from '../../shared/documents/protocols.ts';
import { type Live, Signal } from '../../shared/util/signal.ts';
import { MINUTE_MS, SECOND_MS } from '../../shared/util/time.ts';
import type { Clock } from '../runtime/clock.ts';
import type { Log } from '../runtime/log.ts';
import type { NetworkParams } from '../runtime/params.ts';
import type { ClockSkew, DirProgress } from './directory.ts';
import { Alarm } from './fetch/alarm.ts';
import type { RelayList } from './known-relay.ts';
import { isReasonablyLive } from './lifetime.ts';
import { pathFraction } from './path-fraction.ts';
import { ListedRelays, NO_RELAYS } from './relay-list.ts';
import { type DirSettings, KIND_LISTED_IN } from './settings.ts';
import type { HeldConsensus } from './store/consensus-store.ts';
import type { DocumentCache } from './store/document-cache.ts';

interface NetworkViewDeps {
  readonly cache: DocumentCache;
  readonly clock: Clock;
  readonly log: Log;
  readonly params: NetworkParams;
  readonly settings: Live<DirSettings>;
}

const PHASES: readonly DirProgress['phase'][] = [
  'starting',
  'requesting_status',
  'loading_status',
  'loading_keys',
  'requesting_descriptors',
  'loading_descriptors',
  'enough_dirinfo',
];
/** Authorities finish a consensus a little before it becomes valid. */
const TOLERATED_EARLINESS_MS = MINUTE_MS;
const WARNING_INTERVAL_SECONDS = 3600;

/** What follows from the consensus that circuits are built from. The members are described in `Directory`. */
export class NetworkView {
  readonly consensusChanged = new Signal();
  readonly changed = new Signal();
  readonly progressed = new Signal<DirProgress>();
  readonly protocolsMissing = new Signal<string>();
  readonly clockSkewed = new Signal<ClockSkew>();
  #held: HeldConsensus | undefined;
  #relays: ListedRelays | undefined;
  #progress: DirProgress = { phase: 'starting', fraction: 0 };
  #hasEnough = false;
  #isLive = false;
  #isStarted = false;
  readonly #expiryAlarm: Alarm;
  readonly #deps: NetworkViewDeps;

  constructor(deps: NetworkViewDeps) {
    this.#deps = deps;
    this.#expiryAlarm = new Alarm(deps.clock, () => {
      if (this.#isLive !== this.isLive) this.descriptorsChanged();
      return 5 * MINUTE_MS;
    });
  }

  get held(): HeldConsensus | undefined {
    return this.#held;
  }

  get isLive(): boolean {
    return this.#held !== undefined && isReasonablyLive(this.#held.claims, this.#deps.clock.wallMs());
  }

  get relays(): RelayList {
    return this.#relays ?? NO_RELAYS;
  }

  get hasEnoughForCircuits(): boolean {
    return this.#hasEnough;
  }

  get progress(): DirProgress {
    return this.#progress;
  }

  /** Takes up the cache's consensus of the usable flavour, if it is not the one in use. */
  followCache(): void {
    const { cache, params, settings } = this.#deps;
    const { usableFlavor } = settings.current;
    const held = cache.consensuses[usableFlavor].current;
    if (!held || held === this.#held) return;
    this.#held = held;
    this.#relays = new ListedRelays(held, cache.descriptors[KIND_LISTED_IN[usableFlavor]]);
    params.update(held.claims.params);
    this.#checkClock(held);
    this.#checkProtocols();
    this.#assess();
    this.#expiryAlarm.wake();
    this.consensusChanged.emit();
    this.changed.emit();
  }

  /** The verdict on a cached consensus's protocols waits for this, since nobody can stop a node that is still starting. */
  noteStarted(): void {
    this.#isStarted = true;
    this.#checkProtocols();
  }

  descriptorsChanged(): void {
    if (!this.#relays) return;
    this.#relays.descriptorsChanged();
    this.#assess();
    this.changed.emit();
  }

  /** Progress only moves forward. */
  reach(phase: DirProgress['phase'], fraction = 0): void {
    const step = PHASES.indexOf(phase) - PHASES.indexOf(this.#progress.phase);
    if (step < 0 || (step === 0 && fraction <= this.#progress.fraction)) return;
    this.#progress = { phase, fraction };
    this.progressed.emit(this.#progress);
  }

  noteSkew(skew: ClockSkew): void {
    const amount = `${Math.round(Math.abs(skew.skewMs) / SECOND_MS)} seconds ${skew.skewMs > 0 ? 'ahead' : 'behind'}`;
    const message = `Our clock is ${amount}, going by ${skew.source}. Check the time, time zone and date settings.`;
    this.#deps.log.limited('directory clock skew', WARNING_INTERVAL_SECONDS, 'warn', 'general', message);
    this.clockSkewed.emit(skew);
  }

  close(): void {
    this.#expiryAlarm.close();
  }

  #assess(): void {
    const { log, params, settings } = this.#deps;
    const needed = settings.current.pathsNeeded ?? params.get('min_paths_for_circs_pct', 60, 25, 95) / 100;
    this.#isLive = this.isLive;
    const fraction = this.#held && this.#isLive ? pathFraction(this.relays.all, this.#held.claims.bandwidthWeights) : 0;
    const hadEnough = this.#hasEnough;
    this.#hasEnough = fraction > 0 && fraction >= needed;
    if (hadEnough && !this.#hasEnough) {
      const why = this.#isLive ? 'too many descriptors are missing' : 'the consensus is out of date';
      log.notice('dir', `Our directory information is no longer enough to build circuits: ${why}.`);
    }
    // The first time, the bootstrap messages say so.
    if (!hadEnough && this.#hasEnough && this.#progress.phase === 'enough_dirinfo')
      log.notice('dir', 'We now have enough directory information to build circuits.');
    if (this.#hasEnough) this.reach('enough_dirinfo', 1);
    else if (fraction > 0) this.reach('loading_descriptors', fraction / needed);
  }

  #checkClock({ claims }: HeldConsensus): void {
    const skewMs = this.#deps.clock.wallMs() - claims.validAfterMs;
    if (-skewMs > claims.distSeconds * SECOND_MS + TOLERATED_EARLINESS_MS)
      this.noteSkew({ skewMs, source: 'CONSENSUS' });
  }

  #checkProtocols(): void {
    const claims = this.#held?.claims;
    if (!claims || !this.#isStarted || !this.isLive) return;
    const role = this.#deps.settings.current.isRelay ? 'relay' : 'client';
    const ours = new Protocols(OUR_PROTOCOLS);
    const required = ours.missing(new Protocols(claims.protocols.required[role]));
    const recommended = ours.missing(new Protocols(claims.protocols.recommended[role]));
    if (required) {
      const message = `The consensus requires a ${role} to support ${required}, which this version of Ramson does not.`;
      this.protocolsMissing.emit(`${message} Upgrade it before running it on this network again.`);
    } else if (recommended) {
      const message = `The consensus recommends ${recommended}, which this version of Ramson lacks. Upgrade soon.`;
      this.#deps.log.limited('recommended protocols', WARNING_INTERVAL_SECONDS, 'warn', 'general', message);
    }
  }
}
