import { CELL_BODY_BYTES } from '../../../shared/cells/constants.ts';
import type { Channel } from '../../link/channel.ts';
import type { Channels } from '../../link/channels.ts';
import type { ReportSource } from './daily-report.ts';
import { roundUp } from './tally.ts';

const BIN = 10_000;

/** In the order of the published line. */
const noCounts = () => ({
  'write-drop': 0,
  'write-pad': 0,
  'write-total': 0,
  'read-drop': 0,
  'read-pad': 0,
  'read-total': 0,
  'enabled-read-pad': 0,
  'enabled-read-total': 0,
  'enabled-write-pad': 0,
  'enabled-write-total': 0,
});
type Counts = ReturnType<typeof noCounts>;

interface PaddingStatsDeps {
  readonly channels: Pick<Channels, 'all' | 'upkeep'>;
  /** DROP messages since start-up. */
  readonly drops: () => { readonly read: number; readonly written: number };
  readonly isEnabled: () => boolean;
}

/** How much of a day's cells was padding (dir-spec 2.1.2). It reads the links' own totals, so no cell pays for it. */
export class PaddingStats implements ReportSource {
  readonly name = 'padding-stats';
  readonly keywords = ['padding-counts'] as const;
  readonly isEachLineDated = true;
  readonly #deps: PaddingStatsDeps;
  readonly #ofClosedLinks = noCounts();
  #beforeToday = noCounts();

  constructor(deps: PaddingStatsDeps) {
    this.#deps = deps;
  }

  isEnabled(): boolean {
    return this.#deps.isEnabled();
  }

  noteClosed(channel: Channel): void {
    addLink(this.#ofClosedLinks, channel);
  }

  /** Nothing for a day on which no cell came or none went. */
  values(): string[] {
    const today = this.#sinceStart();
    const names = Object.keys(today) as (keyof Counts)[];
    // A link that turns padding off takes its earlier cells out of the `enabled` counts.
    for (const name of names) today[name] = Math.max(0, today[name] - this.#beforeToday[name]);
    if (today['read-total'] === 0 || today['write-total'] === 0) return [];
    const counts = names.map((name) => `${name}=${roundUp(today[name], BIN)}`);
    return [`bin-size=${BIN} ${counts.join(' ')} max-chanpad-timers=${this.#deps.channels.upkeep.mostPaddingTimers}`];
  }

  reset(): void {
    this.#beforeToday = this.#sinceStart();
    this.#deps.channels.upkeep.mostPaddingTimers = 0;
  }

  #sinceStart(): Counts {
    const { read, written } = this.#deps.drops();
    const counts = { ...this.#ofClosedLinks, 'read-drop': read, 'write-drop': written };
    for (const channel of this.#deps.channels.all) addLink(counts, channel);
    return counts;
  }
}

/** After the handshake every cell has one size, and the handshake is worth a few. */
function addLink(counts: Counts, { bytesRead, bytesWritten, idBytes, padding, version }: Channel): void {
  if (version === 0) return;
  const cellsIn = (bytes: number): number => Math.floor(bytes / (idBytes + 1 + CELL_BODY_BYTES));
  for (const prefix of padding.isEnabled ? (['', 'enabled-'] as const) : ([''] as const)) {
    counts[`${prefix}read-total`] += cellsIn(bytesRead);
    counts[`${prefix}write-total`] += cellsIn(bytesWritten);
    counts[`${prefix}read-pad`] += padding.cellsRead;
    counts[`${prefix}write-pad`] += padding.cellsWritten;
  }
}
