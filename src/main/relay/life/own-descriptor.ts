import {
  buildExtraInfo,
  buildServerDescriptor,
  type DescriptorFields,
} from '../../../shared/documents/build-descriptor.ts';
import { OperatorError } from '../../../shared/errors.ts';
import type { Options } from '../../../shared/options/options.ts';
import { type Live, Signal } from '../../../shared/util/signal.ts';
import { DAY_MS, HOUR_MS, MINUTE_MS, SECOND_MS } from '../../../shared/util/time.ts';
import type { Clock, Timer } from '../../runtime/clock.ts';
import type { Log } from '../../runtime/log.ts';
import type { RelayKeys } from '../keys/relay-keys.ts';

const RENEW_AFTER_MS = 18 * HOUR_MS;
const RENEW_UNLISTED_AFTER_MS = 90 * MINUTE_MS;
const RENEW_FOR_BANDWIDTH_AFTER_MS = 3 * HOUR_MS;

/** What the relay says of itself. A change to `fields` or `transportLines` calls for a new descriptor at once. */
export interface Claims {
  readonly fields: Omit<DescriptorFields, 'publishedMs' | 'uptimeSeconds' | 'bandwidth' | 'extraInfo' | 'otherLines'>;
  readonly transportLines: readonly string[];
  readonly bandwidth: DescriptorFields['bandwidth'];
  /** These wait for the next descriptor: a prompt one would tell whoever caused an overload which relay it hit. */
  readonly overloadLines: readonly string[];
  statisticsLines(): readonly string[];
}

export interface SignedClaims {
  readonly descriptor: string;
  readonly extraInfo: string;
  /** Of the descriptor, as a consensus names it. */
  readonly digest: Buffer;
  readonly publishedMs: number;
}

interface OwnDescriptorDeps {
  readonly clock: Clock;
  readonly log: Log;
  readonly keys: Pick<RelayKeys, 'descriptorKeys' | 'changed'>;
  readonly options: Live<Pick<Options, 'TestingTorNetwork'>>;
  readonly uptime: { readonly ms: number };
  /** Undefined while the relay does not know its IPv4 address, or is still reading what it must describe. */
  readonly claims: () => Claims | undefined;
  /** Whether a live consensus lacks us, or calls our descriptor stale. */
  readonly isOverlooked: () => boolean;
}

/** Our current descriptor and extra-info document, signed afresh whenever there is a reason to. */
export class OwnDescriptor {
  readonly changed = new Signal<SignedClaims>();
  readonly #deps: OwnDescriptorDeps;
  readonly #timer: Timer;
  readonly #unsubscribe: () => void;
  #last: { signed: SignedClaims; essence: string; observed: number; madeMs: number } | undefined;
  #forcedReason: string | undefined;
  #checkIsDue = false;
  #closed = false;

  constructor(deps: OwnDescriptorDeps) {
    this.#deps = deps;
    this.#timer = deps.clock.every(MINUTE_MS, () => this.#check());
    this.#unsubscribe = deps.keys.changed.on(() => this.checkSoon('a key has changed'));
    this.checkSoon();
  }

  get current(): SignedClaims | undefined {
    return this.#last?.signed;
  }

  /** Call it when the claims may have changed. With a reason, there will be a new descriptor even if they have not. */
  checkSoon(reason?: string): void {
    this.#forcedReason ??= reason;
    if (this.#checkIsDue) return;
    this.#checkIsDue = true;
    this.#deps.clock.soon(() => {
      this.#checkIsDue = false;
      if (!this.#closed) this.#check();
    });
  }

  close(): void {
    this.#closed = true;
    this.#timer.cancel();
    this.#unsubscribe();
  }

  #check(): void {
    const { clock, log } = this.#deps;
    const claims = this.#deps.claims();
    if (!claims) return;
    const { fields, transportLines, bandwidth } = claims;
    const essence = JSON.stringify([fields, transportLines, bandwidth.rate, bandwidth.burst]);
    const reason = this.#forcedReason ?? this.#reasonToRenew(essence, bandwidth.observed);
    if (reason === undefined) return;
    const signed = this.#sign(claims);
    if (!signed) return;
    log.info('or', `Signed a new descriptor: ${reason}.`);
    this.#forcedReason = undefined;
    this.#last = { signed, essence, observed: bandwidth.observed, madeMs: clock.monotonicMs() };
    this.changed.emit(signed);
  }

  #reasonToRenew(essence: string, observed: number): string | undefined {
    const last = this.#last;
    if (!last) return 'there was none';
    if (essence !== last.essence) return 'the configuration or state has changed';
    const { clock, options, uptime } = this.#deps;
    const ageMs = clock.monotonicMs() - last.madeMs;
    if (ageMs >= RENEW_AFTER_MS) return 'it is time for a new one';
    if (ageMs >= RENEW_UNLISTED_AFTER_MS && this.#deps.isOverlooked()) return 'the consensus overlooks the last one';
    // On a relay that has settled, a sudden new figure would show an observer when a large transfer took place.
    const hasWaited = options.current.TestingTorNetwork || ageMs >= RENEW_FOR_BANDWIDTH_AFTER_MS;
    const mayReport = uptime.ms <= DAY_MS && (last.observed === 0 || hasWaited);
    const hasMoved = observed > 2 * last.observed || observed < last.observed / 2;
    return mayReport && hasMoved ? 'the observed bandwidth has changed' : undefined;
  }

  #sign({ fields, bandwidth, transportLines, overloadLines, statisticsLines }: Claims): SignedClaims | undefined {
    const { log, uptime } = this.#deps;
    const publishedMs = this.#nextPublishedMs();
    const keys = this.#deps.keys.descriptorKeys();
    const lines = [...transportLines, ...statisticsLines()];
    try {
      const extraInfo = buildExtraInfo({ nickname: fields.nickname, publishedMs, lines }, keys);
      const uptimeSeconds = uptime.ms / SECOND_MS;
      const all = { ...fields, bandwidth, publishedMs, uptimeSeconds, extraInfo, otherLines: overloadLines };
      const { text, digest } = buildServerDescriptor(all, keys);
      return { descriptor: text, extraInfo: extraInfo.text, digest, publishedMs };
    } catch (error) {
      if (!(error instanceof OperatorError)) throw error;
      log.limited('cannot sign descriptor', 3600, 'warn', 'config', `Cannot make a descriptor. ${error.message}`);
      return undefined;
    }
  }

  /** Of two descriptors from the same second, an authority keeps the first. */
  #nextPublishedMs(): number {
    const nowMs = Math.floor(this.#deps.clock.wallMs() / SECOND_MS) * SECOND_MS;
    const lastMs = this.#last?.signed.publishedMs ?? Number.NEGATIVE_INFINITY;
    return lastMs >= nowMs && lastMs - nowMs < HOUR_MS ? lastMs + SECOND_MS : nowMs;
  }
}
