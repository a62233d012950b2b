import type { Options } from '../../../shared/options/options.ts';
import type { Live } from '../../../shared/util/signal.ts';
import { formatTime, HOUR_MS, MINUTE_MS } from '../../../shared/util/time.ts';
import type { Clock } from '../../runtime/clock.ts';

const LINE_VERSION = 1;
const REPORTED_FOR_MS = 72 * HOUR_MS;
const RATE_LIMITS_REPORTED_FOR_MS = 24 * HOUR_MS;

type Kind = 'general' | 'descriptors' | 'rate limit';

interface OverloadDeps {
  readonly clock: Clock;
  readonly options: Live<Pick<Options, 'OverloadStatistics' | 'BandwidthRate' | 'BandwidthBurst'>>;
}

/** When the relay was last overloaded. Times are cut to the hour, so that they do not date anyone's traffic. */
export class Overload {
  readonly #deps: OverloadDeps;
  readonly #lastHourMs = new Map<Kind, number>();
  readonly #rateLimits = { read: { minutes: 0, countedMs: 0 }, write: { minutes: 0, countedMs: 0 } };

  constructor(deps: OverloadDeps) {
    this.#deps = deps;
  }

  /** Memory was shed, too many handshakes were dropped, or source ports ran out. */
  noteGeneral(): void {
    this.#note('general');
  }

  noteDescriptorsExhausted(): void {
    this.#note('descriptors');
  }

  noteRateLimit(side: 'read' | 'write'): void {
    const limit = this.#rateLimits[side];
    const nowMs = this.#deps.clock.monotonicMs();
    if (limit.minutes > 0 && nowMs - limit.countedMs < MINUTE_MS) return;
    limit.minutes++;
    limit.countedMs = nowMs;
    this.#note('rate limit');
  }

  descriptorLines(): string[] {
    return line('overload-general', this.#recent('general', REPORTED_FOR_MS));
  }

  extraInfoLines(): string[] {
    const { BandwidthRate, BandwidthBurst } = this.#deps.options.current;
    const { read, write } = this.#rateLimits;
    const limitedMs = this.#recent('rate limit', RATE_LIMITS_REPORTED_FOR_MS);
    return [
      ...line('overload-ratelimits', limitedMs, BandwidthRate, BandwidthBurst, read.minutes, write.minutes),
      ...line('overload-fd-exhausted', this.#recent('descriptors', REPORTED_FOR_MS)),
    ];
  }

  #note(kind: Kind): void {
    const wallMs = this.#deps.clock.wallMs();
    this.#lastHourMs.set(kind, wallMs - (wallMs % HOUR_MS));
  }

  #recent(kind: Kind, withinMs: number): number | undefined {
    const { clock, options } = this.#deps;
    const hourMs = options.current.OverloadStatistics ? this.#lastHourMs.get(kind) : undefined;
    return hourMs !== undefined && clock.wallMs() - hourMs < withinMs ? hourMs : undefined;
  }
}

function line(keyword: string, hourMs: number | undefined, ...figures: number[]): string[] {
  return hourMs === undefined ? [] : [[keyword, LINE_VERSION, formatTime(hourMs), ...figures].join(' ')];
}
