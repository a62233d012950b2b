// Dormant mode: the Dormant* options of tor's manual, and control-spec's SIGNAL DORMANT and ACTIVE.
import { isRelay, type Options } from '../../shared/options/options.ts';
import { type Live, Signal } from '../../shared/util/signal.ts';
import { MINUTE_MS, SECOND_MS } from '../../shared/util/time.ts';
import type { Clock, Timer } from '../runtime/clock.ts';
import type { Log } from '../runtime/log.ts';
import type { StateFile } from '../runtime/state-file.ts';
import { PREDICTION_MS } from './circuits/predicted-ports.ts';
import type { ClientStream } from './streams/client-stream.ts';
import type { ClientStreams } from './streams/client-streams.ts';

/** Streams' counts are read at intervals, so that no cell pays for telling us. */
const CHECK_MS = { awake: MINUTE_MS, dormant: SECOND_MS };

interface Deps {
  readonly options: Live<Pick<Options, Extract<keyof Options, `Dormant${string}`> | 'ORPort' | 'ClientOnly'>>;
  readonly state: Pick<StateFile, 'get' | 'set' | 'beforeSave'>;
  readonly clock: Clock;
  readonly log: Log;
}

/** Whatever can keep a node awake. */
interface Users {
  readonly streams: Pick<ClientStreams, 'streams' | 'changed'>;
  readonly services: { readonly size: number; readonly added: Signal };
}

/** True while a client that nobody uses fetches no documents, builds no circuits ahead and sends no padding. */
export class Dormancy implements Live<boolean> {
  readonly changed = new Signal();
  readonly #deps: Deps;
  readonly #bytesSeen = new WeakMap<ClientStream, number>();
  readonly #stops: (() => void)[];
  #users: Users | undefined;
  #isDormant: boolean;
  /** On the monotonic clock: neither a jump in the time nor the time that we were not running counts as idle. */
  #activeMs: number;
  #requestedMs: number;
  #timer: Timer | undefined;
  #isClosed = false;

  constructor(deps: Deps) {
    const { options, state, clock, log } = deps;
    const { DormantOnFirstStartup, DormantCanceledByStartup, DormantTimeoutEnabled } = options.current;
    const stored = state.get('Dormant');
    const minutes = /^\d+$/.exec(state.get('MinutesSinceUserActivity') ?? '')?.[0] ?? 0;
    const mayResume = DormantTimeoutEnabled && !DormantCanceledByStartup && !isRelay(options.current);
    this.#deps = deps;
    this.#isDormant = mayResume && (stored === '1' || (stored !== '0' && DormantOnFirstStartup));
    this.#requestedMs = clock.monotonicMs();
    this.#activeMs = this.#requestedMs - (mayResume && stored === '0' ? Number(minutes) * MINUTE_MS : 0);
    this.#stops = [state.beforeSave.on(() => this.#store()), options.changed.on(() => this.#check())];
    if (this.#isDormant) log.notice('general', 'Starting dormant: the first request, or SIGNAL ACTIVE, ends that.');
  }

  get current(): boolean {
    return this.#isDormant;
  }

  /** For `GETINFO dormant`, by which tor means that no circuits are being built ahead, for want of use. */
  get isIdle(): boolean {
    const isUnused = this.#deps.clock.monotonicMs() - this.#requestedMs >= PREDICTION_MS;
    return this.#isDormant || (isUnused && !this.#users?.services.size);
  }

  /** Call it once the configured onion services have started. */
  watch(users: Users): void {
    this.#users = users;
    this.#stops.push(
      users.services.added.on(() => this.noteActivity()),
      users.streams.changed.on((stream) => {
        const isRequest = stream.status === 'NEW' || stream.status === 'NEWRESOLVE';
        if (isRequest) this.#requestedMs = this.#deps.clock.monotonicMs();
        if (this.#hasMovedData(stream) || isRequest) this.noteActivity();
      }),
    );
    this.#check();
  }

  noteActivity(): void {
    this.#activeMs = this.#deps.clock.monotonicMs();
    if (this.#isDormant) this.#become(false, 'Tor is no longer dormant.');
  }

  /** SIGNAL DORMANT. */
  enter(): void {
    if (this.#isServing) {
      this.#deps.log.notice('general', 'Not going dormant: a relay or an onion service has to stay on the network.');
      return;
    }
    // What has moved so far must not wake us.
    this.#countBusyStreams();
    this.#become(true, 'Going dormant because of controller request.');
  }

  close(): void {
    this.#isClosed = true;
    this.#timer?.cancel();
    for (const stop of this.#stops) stop();
  }

  get #isServing(): boolean {
    return isRelay(this.#deps.options.current) || (this.#users?.services.size ?? 0) > 0;
  }

  get #hasStreams(): boolean {
    return (this.#users?.streams.streams.size ?? 0) > 0;
  }

  get #leftMs(): number {
    const { options, clock } = this.#deps;
    return this.#activeMs + options.current.DormantClientTimeout * SECOND_MS - clock.monotonicMs();
  }

  #check(): void {
    const { DormantTimeoutEnabled, DormantTimeoutDisabledByIdleStreams } = this.#deps.options.current;
    const isUsed = this.#countBusyStreams() > 0 || this.#isServing;
    // These two put off the time-out. They do not overrule a controller.
    const isHeld = !DormantTimeoutEnabled || (DormantTimeoutDisabledByIdleStreams && this.#hasStreams);
    if (isUsed || (isHeld && !this.#isDormant)) this.noteActivity();
    else if (!this.#isDormant && this.#leftMs <= 0)
      this.#become(true, 'No user activity in a long time: becoming dormant.');
    this.#planCheck();
  }

  #planCheck(): void {
    this.#timer?.cancel();
    if (this.#isClosed || (this.#isDormant && !this.#hasStreams)) return;
    const waitMs = this.#isDormant ? 0 : Math.min(this.#leftMs, CHECK_MS.awake);
    this.#timer = this.#deps.clock.after(Math.max(waitMs, CHECK_MS.dormant), () => this.#check());
  }

  #countBusyStreams(): number {
    let count = 0;
    for (const stream of this.#users?.streams.streams.values() ?? []) if (this.#hasMovedData(stream)) count++;
    return count;
  }

  /** Since we last asked. */
  #hasMovedData(request: ClientStream): boolean {
    const bytes = request.stream ? request.stream.bytesSent + request.stream.bytesReceived : 0;
    if (bytes === 0 || bytes === this.#bytesSeen.get(request)) return false;
    this.#bytesSeen.set(request, bytes);
    return true;
  }

  #become(isDormant: boolean, notice: string): void {
    this.#deps.log.notice('general', notice);
    if (isDormant === this.#isDormant) return;
    this.#isDormant = isDormant;
    this.#store();
    this.#planCheck();
    this.changed.emit();
  }

  #store(): void {
    const { state, clock } = this.#deps;
    const minutes = this.#isDormant ? 0 : Math.floor((clock.monotonicMs() - this.#activeMs) / MINUTE_MS);
    state.set('Dormant', this.#isDormant ? '1' : '0');
    state.set('MinutesSinceUserActivity', minutes > 0 ? String(minutes) : undefined);
  }
}
