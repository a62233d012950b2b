import { toBase64 } from '../../../shared/bytes/encoding.ts';
import { PeerError } from '../../../shared/errors.ts';
import { parseOnionAddress } from '../../../shared/onion/address.ts';
import type { PeriodIdentity } from '../../../shared/onion/blinding.ts';
import type { DescriptorContent } from '../../../shared/onion/descriptor/inner.ts';
import { type Epoch, periodKey } from '../../../shared/onion/epochs.ts';
import { FETCH_PREFIX, maxDescriptorBytes } from '../../../shared/onion/hsdir-protocol.ts';
import type { RelayTarget } from '../../../shared/relay-target.ts';
import { type Random, shuffled } from '../../../shared/util/random.ts';
import type { Signal } from '../../../shared/util/signal.ts';
import { StreamFailure } from '../../client/streams/failure.ts';
import type { Clock } from '../../runtime/clock.ts';
import type { Account } from '../../runtime/memory.ts';
import type { NetworkParams } from '../../runtime/params.ts';
import type { WorkerPool } from '../../runtime/worker-pool.ts';
import type { OnionCircuits } from '../circuits.ts';
import type { DescriptorEvent } from '../descriptor-event.ts';
import type { HashRings, ResponsibleDir } from '../hash-rings.ts';
import type { ClientCredentials } from './credentials.ts';

const MAX_CACHED = 256;
const FAILURE_REASONS: Readonly<Record<number, DescriptorEvent['reason']>> = {
  400: 'QUERY_REJECTED',
  404: 'NOT_FOUND',
};

export interface KnownDescriptor extends DescriptorContent, PeriodIdentity {
  readonly text: Buffer;
  readonly period: string;
  readonly revision: bigint;
  readonly expiresMs: number;
}

interface Search {
  readonly address: string;
  /** A descriptor that has not worked, and that the one sought must be newer than. */
  readonly stale?: KnownDescriptor | undefined;
  /** Asks these, and not the responsible directories. */
  readonly hsDirs?: readonly RelayTarget[] | undefined;
}

interface Deps {
  readonly clock: Clock;
  readonly random: Random;
  readonly account: Account;
  readonly params: NetworkParams;
  readonly workers: Pick<WorkerPool, 'run'>;
  readonly rings: Pick<HashRings, 'epochs' | 'whenKnown' | 'responsible'>;
  readonly credentials: Pick<ClientCredentials, 'get'>;
  readonly circuits: Pick<OnionCircuits, 'askHsDir'>;
  readonly events: Signal<DescriptorEvent>;
  readonly mayFetch: () => boolean;
}

/** Fetches the descriptors of the services that we visit, and keeps the most recently used. */
export class Descriptors {
  readonly #deps: Deps;
  readonly #cache = new Map<string, KnownDescriptor>();
  readonly #searches = new Map<string, Promise<KnownDescriptor>>();
  #isClosed = false;

  constructor(deps: Deps) {
    this.#deps = deps;
  }

  cached(address: string): KnownDescriptor | undefined {
    const { clock, rings } = this.#deps;
    const descriptor = this.#cache.get(address);
    if (!descriptor) return undefined;
    const period = rings.epochs?.fetch.period;
    const isCurrent = clock.wallMs() < descriptor.expiresMs && (!period || periodKey(period) === descriptor.period);
    this.#keep(address, isCurrent ? descriptor : undefined);
    return this.#cache.get(address);
  }

  /** Shares a search that is under way. Rejects with a StreamFailure that says why there is no descriptor. */
  fetch(search: Search): Promise<KnownDescriptor> {
    const { address } = search;
    const running = search.hsDirs ? undefined : this.#searches.get(address);
    if (running) return running;
    const isWanted = (): boolean => this.#searches.get(address) === started;
    const started: Promise<KnownDescriptor> = this.#search(search)
      .then((found) => {
        const held = this.cached(address);
        // A directory may not take us back to an older revision.
        const best = held?.period === found.period && held.revision > found.revision ? held : found;
        if (isWanted()) this.#keep(address, best);
        return best;
      })
      .finally(() => isWanted() && this.#searches.delete(address));
    this.#searches.set(address, started);
    return started;
  }

  /** What a search that is under way finds is not kept either. */
  forget(address: string): void {
    this.#keep(address, undefined);
    this.#searches.delete(address);
  }

  forgetAll(): void {
    for (const address of [...this.#cache.keys(), ...this.#searches.keys()]) this.forget(address);
  }

  close(): void {
    this.#isClosed = true;
    this.forgetAll();
  }

  async #search({ address, stale, hsDirs }: Search): Promise<KnownDescriptor> {
    const { rings, random, events } = this.#deps;
    const { epoch, identity } = await this.#blind(address);
    const dirs = hsDirs?.map((hsDir) => ({ hsDir })) ?? (await rings.responsible('fetch', epoch, identity));
    const period = periodKey(epoch.period);
    let failure = new StreamFailure('onion-not-found');
    for (const dir of shuffled<ResponsibleDir>(random, dirs)) {
      if (this.#isClosed) break;
      const text = await this.#download(address, identity, dir);
      const opened = text && (await this.#open(address, identity, dir, text));
      if (text && !opened) failure = new StreamFailure('onion-bad-descriptor');
      if (!text || !opened || (stale?.period === period && opened.revision <= stale.revision)) continue;
      const { content, revision, expiresMs } = opened;
      if (content) return { ...content, ...identity, text, period, revision, expiresMs };
      throw new StreamFailure(this.#deps.credentials.get(address) ? 'onion-wrong-auth' : 'onion-needs-auth');
    }
    if (!hsDirs) events.emit({ action: 'FAILED', address, blindedKey: identity.blindedKey, reason: 'QUERY_NO_HSDIR' });
    throw failure;
  }

  async #blind(address: string): Promise<{ epoch: Epoch; identity: PeriodIdentity }> {
    const { rings, workers, mayFetch } = this.#deps;
    const key = parseOnionAddress(address);
    if (!key) throw new StreamFailure('onion-bad-address');
    if (!mayFetch()) throw new StreamFailure('onion-not-found', 'FetchHidServDescriptors is off');
    const epoch = (await rings.whenKnown())?.fetch;
    if (!epoch) throw new StreamFailure('onion-not-found');
    try {
      return { epoch, identity: await workers.run('blindOnionIdentity', { identity: key, period: epoch.period }) };
    } catch (error) {
      throw error instanceof PeerError ? new StreamFailure('onion-bad-address') : error;
    }
  }

  async #download(address: string, { blindedKey }: PeriodIdentity, dir: ResponsibleDir): Promise<Buffer | undefined> {
    const { circuits, params, events } = this.#deps;
    events.emit({ action: 'REQUESTED', address, blindedKey, ...dir });
    const request = { path: FETCH_PREFIX + toBase64(blindedKey), maxBodyBytes: maxDescriptorBytes(params) };
    const answer = await circuits.askHsDir('client-hsdir', dir.hsDir, address, request);
    if (answer?.status === 200) return answer.body;
    const reason = FAILURE_REASONS[answer?.status ?? 0] ?? 'UNEXPECTED';
    events.emit({ action: 'FAILED', address, blindedKey, hsDir: dir.hsDir, reason });
    return undefined;
  }

  async #open(address: string, identity: PeriodIdentity, { hsDir }: ResponsibleDir, text: Buffer) {
    const { workers, credentials, clock, events } = this.#deps;
    const about = { address, blindedKey: identity.blindedKey, hsDir };
    const query = { ...identity, text, clientSecret: credentials.get(address)?.secret, nowMs: clock.wallMs() };
    try {
      const opened = await workers.run('openOnionDescriptor', query);
      events.emit({ action: 'RECEIVED', ...about, text });
      return opened;
    } catch (error) {
      if (!(error instanceof PeerError)) throw error;
      events.emit({ action: 'FAILED', ...about, reason: 'BAD_DESC' });
      return undefined;
    }
  }

  /** Makes it the most recently used, or removes it. */
  #keep(address: string, descriptor: KnownDescriptor | undefined): void {
    this.#deps.account.charge((descriptor?.text.length ?? 0) - (this.#cache.get(address)?.text.length ?? 0));
    this.#cache.delete(address);
    if (descriptor) this.#cache.set(address, descriptor);
    const [oldest] = this.#cache.keys();
    if (oldest !== undefined && this.#cache.size > MAX_CACHED) this.#keep(oldest, undefined);
  }
}
