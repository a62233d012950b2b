import type { LabNode } from '../lab-node.ts';
import { Metrics } from '../metrics.ts';
import { residentBytes } from '../usage.ts';

const SAMPLE_MS = 200;
const ACCOUNT_METRIC = 'ramson_memory_bytes';
/** These keep what they were given after its sender has gone, as they are meant to. */
const CACHE_ACCOUNTS = ['hsdir', 'dns', 'addresses'];

export interface Sample {
  readonly seconds: number;
  readonly rss: number;
  /** C tor does not tell. */
  readonly accounted: number | undefined;
  /** The part of `accounted` that is in caches. */
  readonly cached: number | undefined;
}

/** Samples a relay's memory until it is closed. A relay too busy to answer still has its RSS read. */
export class Watch {
  readonly samples: Sample[] = [];
  readonly #relay: LabNode;
  readonly #timer: NodeJS.Timeout;
  readonly #startMs = performance.now();
  readonly #earlierPeak: number;
  #metrics: Metrics;
  #isAsking = false;

  static async start(relay: LabNode): Promise<Watch> {
    const asking = relay.metrics();
    // Another program's RSS can be read without them.
    return new Watch(relay, await (relay.daemon.isOurs ? asking : asking.catch(() => new Metrics(''))));
  }

  private constructor(relay: LabNode, metrics: Metrics) {
    this.#relay = relay;
    this.#metrics = metrics;
    this.#earlierPeak = residentBytes(relay.daemon.pid).peak;
    this.#timer = setInterval(() => this.#tick(), SAMPLE_MS);
    this.sample();
  }

  get seconds(): number {
    return (performance.now() - this.#startMs) / 1000;
  }

  /** By the system's own high-water mark, which no spike escapes, unless that dates from start-up. */
  get peakRss(): number {
    const { peak } = residentBytes(this.#relay.daemon.pid);
    return Math.max(peak > this.#earlierPeak ? peak : 0, ...this.samples.map(({ rss }) => rss));
  }

  get shedBytes(): number | undefined {
    return this.#sum('tor_relay_load_oom_bytes_total');
  }

  /** Ramson's budget for links, circuits and streams. C tor has none. */
  get connectionsLimit(): number {
    return this.#sum('ramson_connection_memory_limit_bytes') ?? 0;
  }

  sample(): Sample {
    const { daemon } = this.#relay;
    const accounted = this.#sum(ACCOUNT_METRIC);
    const sum = (labels: Record<string, string>): number => this.#sum(ACCOUNT_METRIC, labels) ?? 0;
    const sample = {
      seconds: Number(this.seconds.toFixed(2)),
      rss: residentBytes(daemon.pid).now,
      accounted,
      cached:
        accounted === undefined ? undefined : CACHE_ACCOUNTS.reduce((total, account) => total + sum({ account }), 0),
    };
    this.samples.push(sample);
    return sample;
  }

  close(): void {
    clearInterval(this.#timer);
  }

  /** Only this Ramson must have all of them. */
  #sum(name: string, labels?: Record<string, string>): number | undefined {
    try {
      return this.#metrics.sum(name, labels);
    } catch (error) {
      if (this.#relay.daemon.isOurs) throw error;
      return undefined;
    }
  }

  async #tick(): Promise<void> {
    const wasAsking = this.#isAsking;
    this.#isAsking = true;
    try {
      if (!wasAsking) this.#metrics = await this.#relay.metrics();
      this.sample();
    } catch {
      // A relay that has ended shows when the result is taken.
    }
    if (!wasAsking) this.#isAsking = false;
  }
}
