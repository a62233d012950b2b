import type { Duplex } from 'node:stream';
import { toHex } from '../../../shared/bytes/encoding.ts';
import { isConsensusDiff } from '../../../shared/documents/consensus-diff.ts';
import type { SignatureTally } from '../../../shared/documents/consensus-signatures.ts';
import { messageOf, PeerError } from '../../../shared/errors.ts';
import { HOUR_MS, MINUTE_MS } from '../../../shared/util/time.ts';
import type { NetworkParams } from '../../runtime/params.ts';
import { formatHttpDate } from '../http/message.ts';
import { isReasonablyLive, replacementTimeMs } from '../lifetime.ts';
import { trustedIdentities } from '../settings.ts';
import type { CertStore } from '../store/cert-store.ts';
import type { Candidate, ConsensusStore } from '../store/consensus-store.ts';
import { Alarm } from './alarm.ts';
import { type Attempts, Backoff } from './backoff.ts';
import { type FetchContext, reportFailure } from './context.ts';
import type { Source } from './sources.ts';
import { describeSource } from './transport.ts';

/** One series of attempts. A client that is bootstrapping runs two side by side. */
interface Lane {
  readonly wish?: 'authority' | 'fallback';
  readonly backoff: Backoff;
}

interface ConsensusFetcherDeps {
  readonly store: ConsensusStore;
  readonly certs: CertStore;
  readonly params: NetworkParams;
  /** By `IDENTITY-KEY` in hex: how often we have asked for that certificate in vain. */
  readonly certFailures: Map<string, number>;
}

const MAX_CERT_TRIES = 3;
/** A server chooses the signing keys that its consensus names. */
const MAX_CERT_FAILURES_KEPT = 64;
const MAX_CERTS_BYTES = 2 ** 20;

/** As in the URL that asks for it. */
export function certName({ identity, signingKeyDigest }: SignatureTally['missing'][number]): string {
  return `${toHex(identity)}-${toHex(signingKeyDigest)}`;
}

/** Keeps one flavour of consensus up to date, with the certificates that it needs. */
export class ConsensusFetcher {
  /** Of the latest bootstrap. */
  readonly firstAttempts: Partial<Record<NonNullable<Lane['wish']>, Attempts>> = {};
  #lanes: readonly Lane[] = [];
  /** Attempts overlap, and count against the back-off when they start rather than when they fail. */
  #isRacing = false;
  #dueWallMs = Number.NEGATIVE_INFINITY;
  #attemptCount = 0;
  #isDownloading = false;
  #lastDiffFailed = false;
  #isClosed = false;
  readonly #alarm: Alarm;
  readonly #context: FetchContext;
  readonly #store: ConsensusStore;
  readonly #certs: CertStore;
  readonly #params: NetworkParams;
  readonly #certFailures: Map<string, number>;

  constructor(context: FetchContext, deps: ConsensusFetcherDeps) {
    this.#context = context;
    this.#store = deps.store;
    this.#certs = deps.certs;
    this.#params = deps.params;
    this.#certFailures = deps.certFailures;
    this.#alarm = new Alarm(context.clock, () => this.#step());
  }

  get isBootstrapping(): boolean {
    const claims = this.#store.current?.claims;
    return !(claims && isReasonablyLive(claims, this.#context.clock.wallMs()));
  }

  /** Those made one at a time: all of a relay's, and a client's once it has a consensus. */
  get attempts(): Attempts {
    const { clock } = this.#context;
    const dueMs = clock.monotonicMs() + Math.max(0, this.#dueWallMs - clock.wallMs());
    return this.#lanes.find(({ wish }) => !wish)?.backoff ?? { dueMs, steps: 0, failures: 0, lastDelayMs: 0 };
  }

  /** Starts the schedule afresh from the consensus that is held. */
  plan(): void {
    const { random, settings } = this.#context;
    const claims = this.#store.current?.claims;
    this.#dueWallMs = claims ? replacementTimeMs(claims, settings.current.timing, random) : Number.NEGATIVE_INFINITY;
    this.#lanes = [];
    this.#alarm.wake();
  }

  close(): void {
    this.#isClosed = true;
    this.#alarm.close();
  }

  #step(): number {
    const { clock, random, settings } = this.#context;
    const { flavors, isFetching, bootstrap } = settings.current;
    if (!isFetching || !flavors.includes(this.#store.flavor) || this.#isDownloading) return Number.POSITIVE_INFINITY;
    if (clock.wallMs() < this.#dueWallMs) return this.#dueWallMs - clock.wallMs();
    if (this.#lanes.length === 0) this.#openLanes();
    const nowMs = clock.monotonicMs();
    for (const lane of this.#lanes) {
      if (this.#attemptCount >= (this.#isRacing ? bootstrap.maxAttempts : 1)) return Number.POSITIVE_INFINITY;
      if (lane.backoff.dueMs > nowMs) continue;
      const source = this.#context.sources.pick(lane.wish);
      if (this.#isRacing || !source) lane.backoff.count(nowMs, random, source ? 'attempt' : 'failure');
      if (source) void this.#attempt(source, lane);
      if (source && !this.#isRacing) return Number.POSITIVE_INFINITY;
    }
    return Math.min(...this.#lanes.map(({ backoff }) => backoff.dueMs)) - nowMs;
  }

  #openLanes(): void {
    const { clock, settings } = this.#context;
    const { bootstrap, consensusDelayMs, fallbacks, isPublicRelay, isTesting } = settings.current;
    const after = (delayMs: number): Backoff => new Backoff(clock.monotonicMs(), delayMs, isTesting);
    this.#isRacing = !isPublicRelay && this.isBootstrapping;
    if (!this.#isRacing) this.#lanes = [{ backoff: after(consensusDelayMs) }];
    else if (fallbacks.length === 0) this.#lanes = [{ wish: 'authority', backoff: after(bootstrap.authorityOnlyMs) }];
    else {
      this.#lanes = [
        { wish: 'fallback', backoff: after(bootstrap.fallbackMs) },
        { wish: 'authority', backoff: after(bootstrap.authorityMs) },
      ];
    }
    for (const { wish, backoff } of this.#lanes) if (wish) this.firstAttempts[wish] = backoff;
  }

  async #attempt(source: Source, { wish, backoff }: Lane): Promise<void> {
    const { clock, random, transport } = this.#context;
    const before = this.#store.current;
    this.#attemptCount++;
    try {
      const stream = await transport.open(source);
      // The first to connect wins the race.
      if (this.#isDownloading || this.#store.current !== before) return void stream.destroy();
      this.#isDownloading = true;
      await this.#download(source, stream).finally(() => {
        this.#isDownloading = false;
      });
      this.plan();
    } catch (error) {
      if (!this.#isClosed) reportFailure(this.#context, `a ${this.#store.flavor} consensus`, source, error);
      if (wish) backoff.failures++;
      else backoff.count(clock.monotonicMs(), random);
    } finally {
      this.#attemptCount--;
      this.#alarm.wake();
    }
  }

  async #download(source: Source, stream: Duplex): Promise<void> {
    const { log, onPhase, transport, unparseable } = this.#context;
    const base = this.#store.current?.document.bytes;
    const onStatus = (status: number) => status === 200 && onPhase('loading_status');
    onPhase('requesting_status');
    const bytes = await transport.download(source, { path: this.#path(), headers: this.#headers(), onStatus }, stream);
    const isDiff = isConsensusDiff(bytes);
    const what = `${this.#store.flavor} consensus${isDiff ? ' diff' : ''}`;
    const candidate = await this.#store.parse(bytes, isDiff ? base : undefined).catch((error: unknown) => {
      this.#lastDiffFailed = isDiff;
      if (error instanceof PeerError) unparseable.keep(what, bytes, error.message);
      throw error;
    });
    this.#lastDiffFailed = false;
    this.#store.checkIsNewer(candidate);
    await this.#fetchCertsAndAccept(candidate, source);
    log.info('dir', `Accepted a ${what} of ${bytes.length} bytes from `, describeSource(source), '.');
  }

  /** Whoever served the consensus should have its certificates, and is asked first. */
  async #fetchCertsAndAccept(candidate: Candidate, first: Source): Promise<void> {
    let tally = await this.#store.tally(candidate);
    for (let tries = 0; tries < MAX_CERT_TRIES && tally.missing.length > 0 && !this.#isClosed; tries++) {
      if (tries > 0 && tally.good.length >= tally.needed) break;
      await this.#fetchCerts(tally.missing, tries === 0 ? first : (this.#context.sources.pick() ?? first));
      tally = await this.#store.tally(candidate);
    }
    try {
      this.#store.accept(candidate, tally);
    } catch (error) {
      const parts = ['Refusing the consensus from ', describeSource(first), `: ${messageOf(error)}.`];
      if (error instanceof PeerError) this.#context.log.limited('consensus refused', 60, 'warn', 'dir', ...parts);
      throw error;
    }
  }

  async #fetchCerts(missing: SignatureTally['missing'], source: Source): Promise<void> {
    const { onPhase, transport, unparseable } = this.#context;
    const pairs = missing.map(certName);
    onPhase('loading_keys');
    try {
      const request = { path: `/tor/keys/fp-sk/${pairs.join('+')}.z`, maxBodyBytes: MAX_CERTS_BYTES };
      const bytes = await transport.download(source, request);
      for (const { start, end, reason } of await this.#certs.add(bytes)) {
        unparseable.keep('key certificate', bytes.subarray(start, end), reason);
      }
    } catch (error) {
      if (!this.#isClosed) reportFailure(this.#context, 'key certificates', source, error);
    }
    this.#countCertFailures(pairs);
  }

  #countCertFailures(asked: readonly string[]): void {
    const failures = this.#certFailures;
    for (const pair of asked) failures.set(pair, (failures.get(pair) ?? 0) + 1);
    for (const cert of this.#certs.all) failures.delete(certName(cert));
    for (const pair of failures.keys()) if (failures.size > MAX_CERT_FAILURES_KEPT) failures.delete(pair);
  }

  #path(): string {
    const prefixes = trustedIdentities(this.#context.settings.current).map((id) => toHex(id.subarray(0, 3)));
    const name = this.#store.flavor === 'ns' ? 'consensus' : 'consensus-microdesc';
    return `/tor/status-vote/current/${name}/${prefixes.sort().join('+')}.z`;
  }

  #headers(): Record<string, string | undefined> {
    const held = this.#store.current;
    if (!held) return {};
    const { validAfterMs, freshUntilMs } = held.claims;
    const maxAgeMs = this.#params.get('try-diff-for-consensus-newer-than', 72, 0, 8192) * HOUR_MS;
    const wantsDiff = !this.#lastDiffFailed && validAfterMs >= this.#context.clock.wallMs() - maxAgeMs;
    return {
      'If-Modified-Since': formatHttpDate(validAfterMs + Math.min(3 * MINUTE_MS, (freshUntilMs - validAfterMs) / 2)),
      'X-Or-Diff-From-Consensus': wantsDiff ? held.digestAsSigned : undefined,
    };
  }
}
