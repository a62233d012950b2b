import { DAY_MS, DAY_SECONDS, formatTime, parseTime, SECOND_MS } from '../../../shared/util/time.ts';

const KEPT_DAYS = 5;
const PEAK_WINDOW_MS = 10 * SECOND_MS;
const GRANULE = 1024;

interface Day {
  bytes: number;
  /** The best mean over ten seconds, in bytes a second. */
  peak: number;
}

/** The four state-file values of one history, by the ends of their keys. */
type SavedHistory = Record<'Ends' | 'Interval' | 'Values' | 'Maxima', string>;

/** One kind of traffic, day by day: the five last whole days and the present one. */
export class ByteHistory {
  #past: Day[] = [];
  #today: Day = { bytes: 0, peak: 0 };
  #dayEndsMs: number;
  /** Running totals of the last ten seconds, on the monotonic clock. */
  readonly #window: { atMs: number; total: number }[];

  constructor(wallMs: number, monotonicMs: number, total: number) {
    this.#dayEndsMs = wallMs + DAY_MS;
    this.#window = [{ atMs: monotonicMs, total }];
  }

  /** Takes the running total, about once a second. */
  sample(wallMs: number, monotonicMs: number, total: number): void {
    this.#advanceTo(wallMs);
    const window = this.#window;
    this.#today.bytes += total - (window.at(-1)?.total ?? total);
    window.push({ atMs: monotonicMs, total });
    while (window[1] && monotonicMs - window[1].atMs >= PEAK_WINDOW_MS) window.shift();
    const [oldest = { atMs: monotonicMs, total }] = window;
    const seconds = Math.max(PEAK_WINDOW_MS, monotonicMs - oldest.atMs) / SECOND_MS;
    this.#today.peak = Math.max(this.#today.peak, Math.floor((total - oldest.total) / seconds));
  }

  /** Today counts once it is `minAgeMs` old: a fresh peak would tell an observer when it happened. */
  peak(wallMs: number, minAgeMs: number): number {
    const todayCounts = wallMs - (this.#dayEndsMs - DAY_MS) >= minAgeMs;
    return Math.max(todayCounts ? this.#today.peak : 0, ...this.#past.map((day) => day.peak));
  }

  /** The arguments of an extra-info history line; undefined before the first day has ended. */
  describe(maxBytesPerSecond: number): string | undefined {
    if (this.#past.length === 0) return undefined;
    const values = this.#past.map(({ bytes }) => Math.min(roundDown(bytes), maxBytesPerSecond * DAY_SECONDS));
    return `${formatTime(this.#dayEndsMs - DAY_MS)} (${DAY_SECONDS} s) ${values.join(',')}`;
  }

  save(): SavedHistory {
    const days = [...this.#past, this.#today];
    return {
      Ends: formatTime(this.#dayEndsMs),
      Interval: String(DAY_SECONDS),
      Values: days.map(({ bytes }) => roundDown(bytes)).join(','),
      Maxima: days.map(({ peak }) => roundDown(peak)).join(','),
    };
  }

  /** Returns false, and changes nothing, if the values make no sense. */
  restore(saved: SavedHistory, wallMs: number): boolean {
    const endsMs = parseTime(saved.Ends);
    const values = parseCounts(saved.Values);
    const maxima = saved.Maxima === '' ? [] : parseCounts(saved.Maxima);
    if (endsMs === undefined || !values || !maxima || Number(saved.Interval) !== DAY_SECONDS) return false;
    const days = values.map((bytes, at) => ({ bytes, peak: maxima[at] ?? Math.floor(bytes / DAY_SECONDS) }));
    if (endsMs < wallMs - KEPT_DAYS * DAY_MS) return true;
    this.#today = days.pop() ?? this.#today;
    this.#past = days.slice(-KEPT_DAYS);
    this.#dayEndsMs = endsMs;
    this.#advanceTo(wallMs);
    return true;
  }

  #advanceTo(wallMs: number): void {
    // After the clock has been set back, today would otherwise go on until it caught up.
    this.#dayEndsMs = Math.min(this.#dayEndsMs, wallMs + DAY_MS);
    if (wallMs < this.#dayEndsMs) return;
    const ended = Math.floor((wallMs - this.#dayEndsMs) / DAY_MS) + 1;
    const empty = Array.from({ length: Math.min(ended - 1, KEPT_DAYS) }, () => ({ bytes: 0, peak: 0 }));
    this.#past = [...this.#past, this.#today, ...empty].slice(-KEPT_DAYS);
    this.#today = { bytes: 0, peak: 0 };
    this.#dayEndsMs += ended * DAY_MS;
  }
}

function roundDown(count: number): number {
  return count - (count % GRANULE);
}

function parseCounts(text: string): number[] | undefined {
  const counts = text.split(',').map((part) => (/^\s*\d+\s*$/.test(part) ? Number(part) : Number.NaN));
  return counts.every(Number.isSafeInteger) ? counts : undefined;
}
