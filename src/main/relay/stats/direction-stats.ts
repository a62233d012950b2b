import { isIpv6 } from '../../../shared/policy/address.ts';
import { SECOND_MS } from '../../../shared/util/time.ts';
import type { Channel } from '../../link/channel.ts';
import type { Channels } from '../../link/channels.ts';
import type { Clock, Timer } from '../../runtime/clock.ts';
import type { ReportSource } from './daily-report.ts';

const INTERVAL_MS = 10 * SECOND_MS;
const THRESHOLD_BYTES = 20 * 1024;
const ONE_WAY_FACTOR = 10;

/** In the order of the published line. */
const noCounts = () => ({ below: 0, read: 0, write: 0, both: 0 });

interface Moved {
  readonly read: number;
  readonly written: number;
}

/** Every ten seconds, counts each link that has moved anything by which way it went (dir-spec 2.1.2). */
export class DirectionStats implements ReportSource {
  readonly name = 'conn-stats';
  readonly keywords = ['conn-bi-direct', 'ipv6-conn-bi-direct'] as const;
  readonly isEachLineDated = true;
  readonly isEnabled: () => boolean;
  readonly #channels: Pick<Channels, 'all'>;
  readonly #timer: Timer;
  /** What each link had moved at the last look. Undefined while this is switched off. */
  #before: WeakMap<Channel, Moved> | undefined;
  #day = { all: noCounts(), ipv6: noCounts() };

  constructor(clock: Clock, channels: Pick<Channels, 'all'>, isEnabled: () => boolean) {
    this.#channels = channels;
    this.isEnabled = isEnabled;
    this.#timer = clock.every(INTERVAL_MS, () => this.#look());
    this.#look();
  }

  /** Counts what a link has moved since the last look. Call it when one closes. */
  note(channel: Channel): void {
    if (!this.#before) return;
    const before = this.#before.get(channel) ?? { read: 0, written: 0 };
    const now = movedBy(channel);
    const [read, written] = [now.read - before.read, now.written - before.written];
    if (read + written === 0) return;
    this.#before.set(channel, now);
    const kind = classify(read, written);
    this.#day.all[kind]++;
    if (isIpv6(channel.remote.host)) this.#day.ipv6[kind]++;
  }

  values(): string[] {
    return [this.#day.all, this.#day.ipv6].map((counts) => Object.values(counts).join(','));
  }

  reset(): void {
    this.#day = { all: noCounts(), ipv6: noCounts() };
  }

  close(): void {
    this.#timer.cancel();
  }

  #look(): void {
    if (!this.isEnabled()) this.#before = undefined;
    else if (this.#before) for (const channel of this.#channels.all) this.note(channel);
    else this.#before = new WeakMap([...this.#channels.all].map((channel) => [channel, movedBy(channel)]));
  }
}

function movedBy({ bytesRead, bytesWritten }: Channel): Moved {
  return { read: bytesRead, written: bytesWritten };
}

function classify(read: number, written: number): keyof ReturnType<typeof noCounts> {
  if (read + written < THRESHOLD_BYTES) return 'below';
  if (read >= ONE_WAY_FACTOR * written) return 'read';
  return written >= ONE_WAY_FACTOR * read ? 'write' : 'both';
}
