import { PeerError } from '../../../shared/errors.ts';
import { Signal } from '../../../shared/util/signal.ts';
import { formatTime } from '../../../shared/util/time.ts';
import { formatDigestList } from '../digests.ts';
import type { DescriptorStore } from '../store/descriptor-store.ts';
import type { DirWorkers } from '../store/store-deps.ts';
import { Alarm } from './alarm.ts';
import { type Attempts, Backoff } from './backoff.ts';
import { type FetchContext, reportFailure } from './context.ts';
import type { Source } from './sources.ts';

interface DescriptorFetcherDeps {
  readonly store: DescriptorStore;
  readonly workers: DirWorkers;
  /** For extra-info: the server descriptors whose keys must have signed these. */
  readonly signersOf: ((digests: readonly string[]) => Promise<Buffer>) | undefined;
}

const KINDS = {
  micro: { name: 'microdescriptor', path: '/tor/micro/d/', perRequest: 500 },
  // Fewer, since a worker checks the signatures of a whole answer in one job.
  server: { name: 'server descriptor', path: '/tor/server/d/', perRequest: 96 },
  extra: { name: 'extra-info document', path: '/tor/extra/d/', perRequest: 96 },
};
/** Keeps the URL within the 4096 bytes that HTTP proxies allow. */
const PER_DIRPORT_REQUEST = 90;
const MIN_PER_REQUEST = 32;
const MAX_REQUESTS = 4;
/** A client that lacks fewer than this, and under a hundredth of the list, waits for more to be missing. */
const WORTH_ASKING_FOR = 16;

/** Fetches the descriptors of one kind that are listed and not held, each on a back-off of its own. */
export class DescriptorFetcher {
  readonly arrived = new Signal();
  #missing = new Map<string, Backoff>();
  #listedCount = 0;
  readonly #requested = new Set<string>();
  #requestCount = 0;
  #lastRequestMs = Number.NEGATIVE_INFINITY;
  #isClosed = false;
  readonly #alarm: Alarm;
  readonly #context: FetchContext;
  readonly #deps: DescriptorFetcherDeps;

  constructor(context: FetchContext, deps: DescriptorFetcherDeps) {
    this.#context = context;
    this.#deps = deps;
    this.#alarm = new Alarm(context.clock, () => this.#step());
  }

  /** Replaces the list of what should be held. */
  want(digests: readonly string[]): void {
    const missing = digests.filter((digest) => !this.#deps.store.get(digest));
    const { descriptorDelayMs, isTesting } = this.#context.settings.current;
    const nowMs = this.#context.clock.monotonicMs();
    const backoffOf = (digest: string) => this.#missing.get(digest) ?? new Backoff(nowMs, descriptorDelayMs, isTesting);
    this.#missing = new Map(missing.map((digest) => [digest, backoffOf(digest)]));
    this.#listedCount = digests.length;
    this.#alarm.wake();
  }

  /** Undefined unless it is missing. */
  attemptsFor(digest: string): Attempts | undefined {
    return this.#missing.get(digest);
  }

  close(): void {
    this.#isClosed = true;
    this.#alarm.close();
  }

  #step(): number {
    const { clock, settings, sources } = this.#context;
    const { isFetching, isCache, kinds, maxQuietMs } = settings.current;
    if (!isFetching || !kinds.includes(this.#deps.store.kind)) return Number.POSITIVE_INFINITY;
    const nowMs = clock.monotonicMs();
    const lacksFew = !isCache && this.#missing.size < Math.min(WORTH_ASKING_FOR, this.#listedCount / 100);
    const earliestMs = lacksFew ? this.#lastRequestMs + maxQuietMs : nowMs;
    const due: string[] = [];
    let nextMs = Number.POSITIVE_INFINITY;
    for (const [digest, backoff] of this.#missing) {
      if (this.#requested.has(digest)) continue;
      const dueMs = Math.max(backoff.dueMs, earliestMs);
      if (dueMs <= nowMs) due.push(digest);
      else nextMs = Math.min(nextMs, dueMs);
    }
    const share = Math.max(MIN_PER_REQUEST, Math.ceil(due.length / MAX_REQUESTS));
    while (due.length > 0 && this.#requestCount < MAX_REQUESTS) {
      const source = sources.pick();
      if (!source) {
        this.#backOff(due);
        return 0;
      }
      const limit = source.dirPort ? PER_DIRPORT_REQUEST : KINDS[this.#deps.store.kind].perRequest;
      // Sorted, so that the order tells the server nothing.
      void this.#attempt(source, due.splice(0, Math.min(share, limit)).sort());
    }
    return nextMs - nowMs;
  }

  async #attempt(source: Source, digests: readonly string[]): Promise<void> {
    this.#requestCount++;
    this.#lastRequestMs = this.#context.clock.monotonicMs();
    for (const digest of digests) this.#requested.add(digest);
    try {
      await this.#download(source, digests);
    } catch (error) {
      if (!this.#isClosed) reportFailure(this.#context, `${KINDS[this.#deps.store.kind].name}s`, source, error);
    }
    this.#requestCount--;
    for (const digest of digests) this.#requested.delete(digest);
    this.#backOff(digests);
    this.#alarm.wake();
  }

  async #download(source: Source, digests: readonly string[]): Promise<void> {
    const { clock, onPhase, transport, unparseable } = this.#context;
    const { store, workers, signersOf } = this.#deps;
    const { kind } = store;
    const { name, path } = KINDS[kind];
    onPhase('requesting_descriptors');
    const bytes = await transport.download(source, { path: `${path}${formatDigestList(kind, digests)}.z` });
    const download = { digests, signers: await signersOf?.(digests) };
    const { descriptors, faults } = await workers.run('indexDescriptors', { kind, bytes, download });
    if (this.#isClosed) return;
    for (const { start, end, reason } of faults) unparseable.keep(name, bytes.subarray(start, end), reason);
    if (descriptors.length === 0) throw new PeerError('the answer holds none that we asked for');
    const { host = '' } = source.dirPort ?? source.target.orPorts[0] ?? {};
    const annotations = kind === 'server' ? `@downloaded-at ${formatTime(clock.wallMs())}\n@source "${host}"\n` : '';
    store.add(
      bytes,
      descriptors.map((descriptor) => ({ ...descriptor, annotations })),
      clock.wallMs(),
    );
    for (const { digest } of descriptors) this.#missing.delete(digest);
    this.arrived.emit();
  }

  /** One draw serves them all, so that those which failed together are asked for together again. */
  #backOff(digests: readonly string[]): void {
    const drawn = this.#context.random();
    for (const digest of digests) this.#missing.get(digest)?.count(this.#context.clock.monotonicMs(), () => drawn);
  }
}
