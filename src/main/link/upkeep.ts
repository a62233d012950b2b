import { CellCommand } from '../../shared/cells/constants.ts';
import { encodePaddingNegotiate } from '../../shared/cells/link-cells.ts';
import { PeerError } from '../../shared/errors.ts';
import type { Options } from '../../shared/options/options.ts';
import { between, type Random } from '../../shared/util/random.ts';
import type { Live } from '../../shared/util/signal.ts';
import { DAY_MS, MINUTE_MS, SECOND_MS } from '../../shared/util/time.ts';
import type { Clock } from '../runtime/clock.ts';
import type { NetworkParams } from '../runtime/params.ts';
import { type Channel, Usage } from './channel.ts';
import { paddingRange } from './padding.ts';

export const UPKEEP_INTERVAL_MS = SECOND_MS;

const HANDSHAKE_TIMEOUT_MS = MINUTE_MS;
const TOO_OLD_MS = 7 * DAY_MS;
const CLIENT_IDLE_MS = 3 * MINUTE_MS;
const IDLE_CIRCUIT_MS = MINUTE_MS;
const STUCK_KEEPALIVES = 10;

export type UpkeepSettings = Pick<
  Options,
  'KeepalivePeriod' | 'ConnectionPadding' | 'ReducedConnectionPadding' | 'HiddenServiceSingleHopMode'
>;

/** What time does to a channel: time-outs, keep-alives and padding. One pass a second serves all of them. */
export class Upkeep {
  readonly counts = { paddingSent: 0, keepalivesSent: 0 };
  /** The most padding timers that have been set at once. The statistics put it back to 0 each day. */
  mostPaddingTimers = 0;
  /** A dormant client sends no padding. */
  isDormant = false;
  #paddingTimers = 0;
  readonly #clock: Clock;
  readonly #params: NetworkParams;
  readonly #options: Live<UpkeepSettings>;
  readonly #random: Random;

  constructor(deps: { clock: Clock; params: NetworkParams; options: Live<UpkeepSettings>; random: Random }) {
    this.#clock = deps.clock;
    this.#params = deps.params;
    this.#options = deps.options;
    this.#random = deps.random;
  }

  /** For a channel that has just opened. */
  begin(channel: Channel): void {
    const { ReducedConnectionPadding, HiddenServiceSingleHopMode } = this.#options.current;
    const isExempt = HiddenServiceSingleHopMode && !this.#params.flag('nf_pad_single_onion', true);
    const ConnectionPadding = !isExempt && this.#options.current.ConnectionPadding;
    const isAnonymous = channel.role.own === undefined;
    channel.idleTimeoutMs =
      this.#idleTimeoutMs(channel.isCanonical && !isAnonymous) / (ReducedConnectionPadding ? 2 : 1);
    if (!isAnonymous || channel.version < 5 || (ConnectionPadding !== false && !ReducedConnectionPadding)) return;
    // In either mode the relay is asked to stop. With reduced padding we go on alone, and less often.
    channel.outbox.sendControl(
      CellCommand.PADDING_NEGOTIATE,
      encodePaddingNegotiate({ start: false, lowMs: 0, highMs: 0 }),
    );
    channel.padding.negotiate({ start: ConnectionPadding !== false, ...paddingRange(this.#params, true) });
  }

  tend(channel: Channel, nowMs: number): void {
    if (channel.state !== 'open') {
      if (nowMs - channel.createdMs > HANDSHAKE_TIMEOUT_MS) channel.close(new PeerError('the handshake timed out'));
      return;
    }
    if (nowMs - channel.createdMs > TOO_OLD_MS) channel.isRetired = true;
    const { outbox } = channel;
    const keepaliveMs = this.#options.current.KeepalivePeriod * SECOND_MS;
    const silentMs = nowMs - outbox.lastWriteMs;
    if (channel.isClient && silentMs >= IDLE_CIRCUIT_MS && channel.idleNotedMs !== outbox.lastWriteMs) {
      channel.idleNotedMs = outbox.lastWriteMs;
      for (const { owner } of channel.lanes.values()) owner.linkIdle?.();
    }
    if (!outbox.isEmpty) {
      if (silentMs > STUCK_KEEPALIVES * keepaliveMs) channel.close(new PeerError('the peer stopped reading'));
    } else if (
      channel.lanes.size === 0 &&
      (channel.isRetired || nowMs - channel.lastHadCircuitsMs > channel.idleTimeoutMs)
    ) {
      channel.close();
    } else if (silentMs >= keepaliveMs) {
      this.counts.keepalivesSent++;
      channel.sendPadding();
    } else if (this.#wantsPadding(channel)) {
      this.#padWhenDue(channel, nowMs);
    }
  }

  #idleTimeoutMs(betweenRelays: boolean): number {
    if (!betweenRelays) return between(this.#random, CLIENT_IDLE_MS, 1.5 * CLIENT_IDLE_MS);
    const meanMs = this.#params.get('nf_conntimeout_relays', 3600, 60, 7 * 86_400) * SECOND_MS;
    return between(this.#random, 0.75 * meanMs, 1.25 * meanMs);
  }

  #wantsPadding(channel: Channel): boolean {
    if (channel.usage === Usage.NONE || this.isDormant) return false;
    if (!channel.padding.isEnabled && this.#options.current.ConnectionPadding !== true) return false;
    if (channel.usage === Usage.FULL_CIRCUITS && !this.#params.flag('nf_pad_before_usage', true)) return false;
    return channel.isClient || channel.role.own === undefined || this.#params.flag('nf_pad_relays', false);
  }

  /** A timer is set only for the last second of a silence, which most silences never reach. */
  #padWhenDue(channel: Channel, nowMs: number): void {
    const sinceMs = lastActiveMs(channel);
    const waitMs = channel.padding.dueMs(sinceMs, this.#params, this.#random) - nowMs;
    if (waitMs >= UPKEEP_INTERVAL_MS) return;
    this.#paddingTimers++;
    this.mostPaddingTimers = Math.max(this.mostPaddingTimers, this.#paddingTimers);
    this.#clock.after(waitMs, () => {
      this.#paddingTimers--;
      if (channel.state !== 'open' || !channel.outbox.isEmpty || lastActiveMs(channel) !== sinceMs) return;
      this.counts.paddingSent++;
      channel.sendPadding();
    });
  }
}

function lastActiveMs(channel: Channel): number {
  return Math.max(channel.lastReadMs, channel.outbox.lastWriteMs);
}
